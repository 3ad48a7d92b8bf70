"""What every filter answers, so that fitting, reporting and keeping need not ask which one ran."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypedDict

from mlenkf_engine.arrays import Arrays
from mlenkf_engine.continuation import KeptEnsemble
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.estimates import Estimates, ReadingScores
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Accuracy, Level, Notice


class PlanFields(TypedDict, total=False):
    """The fields of the result's `Plan` that only a filter knows."""

    scheme: str
    step: float
    first_step: float | None
    grid: int | list[int] | None
    members: list[int]
    replicas: int
    proposal: str
    levels: list[Level]
    note: str | None


@dataclass(frozen=True)
class FinalState:
    """What the same filter needs to go on from the last row of readings."""

    arrays: Arrays  # which a later problem gets back as `parent_arrays`
    method: dict[str, Any] = field(default_factory=dict)  # the fields of `method` that decide its accuracy
    ensemble: KeptEnsemble | None = None  # if those fields leave the members to a planner
    subdivisions: int | None = None  # of each step that the adaptive scheme lays out


@dataclass(frozen=True)
class Filtered:
    estimates: Estimates
    final_state: FinalState | None  # if the job keeps it
    plan: PlanFields = field(default_factory=PlanFields)
    accuracy: Accuracy | None = None
    notices: Sequence[Notice] = ()
    log_likelihood_error: float | None = None


class Filter(Protocol):
    scoring_work: float
    """What all scores have cost, in counted work."""

    has_rough_scores: bool
    """Whether it offers cheaper ones, which are good enough far from an optimum."""

    def run(self, problem: Problem) -> Filtered:
        """All that the job asks for, as accurately as it asks."""

    def score_readings(self, problems: Sequence[Problem], roughly: bool = False) -> list[ReadingScores | FilterError]:
        """Only the likelihood's terms. All calls share their random numbers.

        So the terms are smooth in the parameters, except for those of particles, which say by how much they may jump.
        """

    def refine(self, problem: Problem, breaks_down_nearby: Callable[[], bool], afresh: bool) -> bool:
        """Make the scores accurate enough at this problem's parameters. Returns whether they changed.

        `breaks_down_nearby` tells, at a cost, whether scoring ends in a `BreakdownError` for slightly other values.
        Afresh, it forgets what earlier parameters needed.
        """

    def sharpen(self, factor: float) -> bool:
        """Make the scores' jumps about so many times smaller, as far as it can. Returns whether they changed."""
