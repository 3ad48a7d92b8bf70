"""Whether a run keeps its promises, and the words for it when it does not."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.cut_off import check_cut_off
from mlenkf_engine.filters.target import Target
from mlenkf_engine.planning.errors import Errors, Summary
from mlenkf_engine.planning.pilot import PilotRun
from mlenkf_engine.planning.promises import Promises
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Accuracy, Notice

_MOST_NAMED = 6
_DRIFTED_SHARE = 1 / 4  # of a state's variance: a gap that varies more shows that pairs have drifted apart


@dataclass(frozen=True)
class Verdict:
    problem: Problem
    run: Summary
    promises: Promises
    errors: Errors
    relaxation: Floats  # (K,), the factor by which each limit was widened to fit the budget
    collapsed: Flags  # (K,), as `Promises.collapsed`, in this run or in its pilot
    is_checked: bool  # whether a pilot run measured the bias at the run's own steps
    doubt: str | None  # says where the posterior may lie beyond all particles

    @property
    def _missed(self) -> Flags:
        return ~(self.errors.total <= 1) | self.collapsed

    @property
    def is_vouched_for(self) -> bool:
        return self.is_checked and self.problem.forcing.is_resolved and not (self.doubt or self._is_cut_off)

    @cached_property
    def _is_cut_off(self) -> bool:
        return any(check_cut_off(self.problem, self.run.averages))

    @property
    def has_lost_particles(self) -> bool:
        """Tells whether they have collapsed, or may have missed a shift."""
        collapse = self.promises.collapse
        return bool(self.doubt or (collapse and collapse.shortfall > 1))

    def accuracy(self) -> Accuracy:
        tolerance, found = self.promises.tolerance, self.run.averages
        parts = self.errors.bias, self.errors.sampling
        bias, sampling = (errors.repeat(self.promises.points)[: len(tolerance)] * tolerance for errors in parts)
        rest_met = self.is_vouched_for and not self._missed.any()
        return Target(self.problem).judge(found["mean"], found["variance"], bias, sampling, rest_met)

    def with_likelihood_bias(self, standard_error: float | None) -> float | None:
        if standard_error is None:
            return None
        bias = self.errors.step_bias[self.promises.check_of("log_likelihood")] * self.promises.allowed_in_likelihood
        return float(np.hypot(standard_error, bias))

    def notices(self) -> list[Notice]:
        sentences = " ".join(self._reasons())
        if sentences and self.problem.context.parent:
            sentences += (
                " A continued job has its parent's method and inherits its errors, which fade as the filter forgets. "
                "To be rid of them at once, or to change the method, run all rows in one job."
            )
        return [Notice(code="tolerance_not_met", message=sentences)] if sentences else []

    def _reasons(self) -> Iterator[str]:
        limit = "method.max_seconds" if self.problem.job.method.max_seconds else "the work allowed for one job"
        missed, collapsed = self._missed, self.collapsed
        if self.doubt:
            yield self.doubt
            return
        if (collapse := self.promises.collapse) and collapse.shortfall > 1:
            yield (
                f"{collapse.describe(self.problem)} Enough of them are out of reach within {limit}, so the result and "
                "its error bars may be far off. Check the model there, narrow a wide prior, add noise, or use mlenkf."
            )
            return
        if not self.problem.forcing.is_resolved:
            yield "The steps may have missed some of the coefficients' changes with t."
        elif not self.is_checked:
            cause = "the grid and the time step" if self.problem.system.field else "the time step"
            yield f"The bias of {cause} could not be measured within {limit}. Raise that limit."
        if self._is_cut_off:
            yield "Cutting a field off at its bounds has moved its mean by more than the estimated error allows for."
        if not missed.any():
            return
        if collapsed.any():
            yield (
                f"Every member ran onto a bound, so nothing shows {self._named(collapsed)}, "
                "which rests on paths too rare to be drawn."
            )
        if (heavy := missed & ~collapsed & self.run.has_heavy_tails(self.promises)).any():
            yield (
                f"The tails are too heavy to estimate {self._named(heavy)} within {limit}: rare members, or rare "
                "runs, weigh too much. Quantiles describe such a state better, and so does its logarithm."
            )
        if (rest := missed & ~collapsed & ~heavy).any():
            remedy = "the tolerance or that limit" if self.promises.by_tolerance[rest].all() else "that limit"
            yield (
                f"The estimated error of {self._named(rest)} is up to {self.errors.total[rest].max():.3g} times what "
                f"is allowed, which is out of reach within {limit}. Raise {remedy}."
            )
            if self.promises.collapse and self.problem.job.smooth is True and "smoothed" in self._named(rest):
                yield 'Few particles of early rows have descendants at the last; "smooth": {"lag": 20} needs fewer.'

    def _named(self, checks: Flags) -> str:
        subjects = list(dict.fromkeys(compress(self.promises.subjects(), checks)))
        if len(subjects) > _MOST_NAMED:
            subjects[_MOST_NAMED - 1 :] = [f"{len(subjects) - _MOST_NAMED + 1} more"]
        return " and ".join(filter(None, [", ".join(subjects[:-1]), subjects[-1]]))


def may_choose_levels(problem: Problem) -> bool:
    """A continued job has its parent's levels. Where they differ only in their step, they would bind it for little."""
    job = problem.job
    binds_later_steps = job.keep_state and not problem.system.field
    return job.method.name == "mlenkf" and not (problem.context.parent or binds_later_steps)


def explain_levels(problem: Problem, pilot: PilotRun, design: Design) -> tuple[str | None, list[Notice]]:
    """The result's `plan.note`, and a warning where levels cannot help."""
    if problem.job.method.name != "mlenkf":
        return None, []
    if problem.context.parent:
        return "The levels are those of the job that this one continues.", []
    if not may_choose_levels(problem):
        return "One level is used, so that the jobs which continue this one can choose their own steps.", []
    if len(design.members) > 1:
        return f"The pilot found {len(design.members)} levels cheapest.", []
    if design.scheme == EXACT:
        return "One level is used: the equation is linear, so its steps are exact.", []
    spread = pilot.state_variance
    of_gap, of_fine = pilot.gap_variance[: len(spread)], pilot.fine_variance[: len(spread)]
    if np.any((of_gap > of_fine) & (of_gap > _DRIFTED_SHARE * spread) & (spread > 0)):
        note = "One level is used: fine and coarse members drift apart in this model, so levels would add error."
        return note, [Notice(code="pairs_part", message=f'{note} The result holds; "name": "enkf" does the same.')]
    return "One level is used: at this accuracy further levels would cost more than they save.", []
