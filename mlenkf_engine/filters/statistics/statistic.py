"""What a statistic must say of itself, and what each kind of filter shows it. There are d states and N rows."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.filters.promise import Promise
from mlenkf_engine.filters.target import Target
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.schema.statistics import Statistics
from mlenkf_engine.symbolic.graph import Expr


class Sample(Protocol):
    """The members of a batch of replicas after one row's update, as a signed empirical measure."""

    @property
    def values(self) -> Floats:
        """(replicas, d, members)."""

    @property
    def weights(self) -> Floats:
        """(members,). Those of level 0 come first, and a pair's coarse member has a negative one."""

    @property
    def is_coupled(self) -> bool:
        """Whether the second half of the replicas repeats the first with half the step, as in a pilot run."""

    def moments_of(self, integrands: tuple[Expr, ...]) -> tuple[Floats, Floats]:
        """The mean and variance (replicas, k) of a statistic's `integrands`."""


class Gaussians(NamedTuple):
    """The exact filter's beliefs on n rows. Transformed states are logarithms here."""

    mean: Floats  # (n, d)
    root: Floats  # (n, d, d)
    log_states: list[int]
    times: Floats  # (n,)
    inputs: Floats  # (n, inputs)

    @property
    def deviation(self) -> Floats:
        return np.asarray(np.linalg.norm(self.root, axis=2))

    def at_scores(self, scores: Floats) -> Floats:
        """(n, k, d): the states themselves at k distances from the mean, counted in deviations."""
        values: Floats = self.mean[:, None] + scores[:, None] * self.deviation[:, None]
        values[..., self.log_states] = np.exp(values[..., self.log_states])
        return values


class Statistic(ABC):
    """Its values are named arrays (N, ...). Those of replicas are averaged, and their spread gives standard errors."""

    field: ClassVar[str]  # of `ReportedStatistics`
    when_absent: ClassVar[object] = None  # that field's value if the job does not ask
    reported: ClassVar[tuple[str, ...]]  # the arrays that `report` reads; any others serve only `promises`
    work_for_a_value: ClassVar[float] = 0  # counted for each member, state and row, if it reads `Sample.values`
    needs_range: ClassVar[bool] = False  # whether one replica must go ahead, for `shared_by_replicas`
    integrands: tuple[Expr, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem, self.asked = problem, problem.job.statistics
        self.states = problem.system.states

    @staticmethod
    @abstractmethod
    def is_asked_for(asked: Statistics) -> bool: ...

    @property
    @abstractmethod
    def recorded_numbers(self) -> int:
        """How many `of_sample` gives for a replica."""

    @property
    @abstractmethod
    def reported_numbers(self) -> int:
        """How many the result holds for a row."""

    @abstractmethod
    def of_sample(self, sample: Sample, shared: Arrays) -> Arrays:
        """Arrays (replicas, ...) for one row. `shared` holds that row of `shared_by_replicas`."""

    @abstractmethod
    def of_gaussians(self, beliefs: Gaussians) -> tuple[Arrays, Arrays]:
        """Arrays (n, ...), and their standard errors."""

    @abstractmethod
    def promises(self, found: Arrays, target: Target, no_spread: Flags) -> Iterator[Promise]:
        """How accurate it must be, given a run's averages. `no_spread` (N, d) marks the states that are known."""

    @abstractmethod
    def report(self, values: Arrays, errors: Arrays) -> object:
        """The value of its field in the result. A single replica has no errors."""

    def shared_by_replicas(self, low: Floats, high: Floats) -> Arrays:
        """Arrays (N, ...) on which all replicas must agree, from the range (N, d) of one replica's members."""
        return {}

    def for_promises(self, arrays: Arrays) -> Arrays:
        """Those of its arrays that `promises` needs in another form, which has the checks on the last axis."""
        return {}

    def expect_finite(self, values: Arrays) -> None:
        """May raise a `FilterError` that says more than the general one."""
        return
