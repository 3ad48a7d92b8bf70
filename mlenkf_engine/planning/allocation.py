"""The cheapest step, levels and members that keep the promises, by what the pilot runs so far show.

Every candidate is a step on level 0 and a top level, so arrays are (steps, levels). Members are allocated as in
multilevel Monte Carlo: in proportion to the root of a level's variance over its cost.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import WorkModel
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.convergence import Convergence
from mlenkf_engine.planning.errors import Summary, confidence_margin, sampling_room
from mlenkf_engine.planning.pilot import PilotRun
from mlenkf_engine.planning.sizing import MOST_STEP_BIAS, Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import Design

MOST_LEVELS = 13

_LEVELS = np.arange(MOST_LEVELS)
_DIVISORS = np.unique(np.ceil(np.outer(2.0 ** np.arange(-2, 50), [1, 1.25, 1.5, 1.75])))  # 1, 2, ..., 8, 10, 12, ...
_MOST_SHORTENING = 2**12  # of the last pilot run's step: a bias is foretold no further
_LEVELS_TO_TRY = 3  # for each step, from the first that is feasible: further ones only add cost
_ROUNDING = 1e-9
_LEAST_VARIANCE, _MOST_VARIANCE, _RULED_OUT = 1e-60, 1e200, 600  # the last as a logarithm, beyond the second's
_TYPICAL_BIAS = np.array(0.45)  # about half the aim; it serves only to weigh the checks against each other
_COST_OF_A_LEVEL = 0.05  # as a share of the work: in a near tie, fewer levels
_COST_OF_A_NEW_STEP = 0.4  # the same: it needs a pilot run of its own, and may fail that
_WORK_OF_LEVELS_IN_A_ROW = 4e5  # that of their sizing run and of their further calls, whatever their size
_WORTH_SORTING = 400  # members in a replica
_NO_LIMIT = 1e100  # as a factor on one
_MOST_DOUBLINGS, _BISECTIONS = 400.0, 14  # of the limits, to fit a budget; the search ends within 2%


@dataclass(frozen=True)
class Proposal:
    design: Design
    work: float
    totals: Floats  # the unsorted members that each level needs over all replicas, before rounding and floors
    sizing: Sizing
    relaxation: Floats  # (K,), the factor by which each limit was widened to fit the budget
    pilot: PilotRun  # the last
    bias: Floats  # (K,), from the time step
    unaided_bias: Floats  # (K,), the bound on it by that run alone, without the earlier ones
    coarse_share: float  # of that run's gap, by which this design's answer lies from its fine filter's
    is_checked: bool  # whether that run measured this bias, in every part of the result
    smaller: Summary | None = None  # a pilot run that can stand in for a run of this design with fewer members
    order: float = 1  # by which that bias is trusted to fall with the step
    cost: float = 0  # its work, and what that leaves out
    unsorted_work: float = math.inf  # if it sorts, that of the best which does not


class _StepBias(NamedTuple):
    """How the finest step of each candidate stands to the last pilot run. Each is (steps, levels)."""

    is_covered: Flags  # it is nowhere longer than the coarse filter's
    is_measured: Flags  # and it is no shorter than the fine filter's, so that its bias is not only foretold
    share: Floats  # its bias over that of the coarse filter
    coarse_share: Floats  # as in `Proposal`

    @classmethod
    def of(cls, candidates: Floats, piloted: float, steps: Steps, convergence: Convergence) -> "_StepBias":
        longest = steps.least_shortening(candidates, piloted)[:, None] / 2.0**_LEVELS
        typical = steps.typical(candidates)[:, None] / 2.0**_LEVELS / steps.typical(np.array([piloted]))
        is_covered = longest <= 1
        is_measured = is_covered & (typical >= 0.5 * (1 - _ROUNDING))
        measured = np.minimum(longest, 1) ** convergence.safe_order
        foretold = np.minimum(typical, 1) ** convergence.order
        coarse_share = np.interp(foretold, [0.5**convergence.order, 1], [0, 1])
        return cls(is_covered, is_measured, np.where(is_measured, measured, foretold), coarse_share)


class Allocation(ABC):
    """Proposes designs from a scheme's pilot runs."""

    def __init__(self, last: PilotRun, sizing: Sizing) -> None:
        self._last = last
        # A check over few independent rows needs a wider margin, which counts as a larger variance.
        margin = confidence_margin(last.degrees_of_freedom, last.promises, sizing.replicas)
        self._check_weights = sampling_allowance(_TYPICAL_BIAS) / sampling_room(_TYPICAL_BIAS, margin) ** 2

    @abstractmethod
    def cheapest(self, most_levels: int, of_tolerance: float = 1, of_the_rest: float = 1) -> Proposal | None:
        """The least work that keeps the promises, with their limits widened by these factors."""

    def affordable(self, budget: Budget, most_levels: int) -> Proposal | None:
        """The cheapest, or else the best that the budget allows."""
        proposal = self.cheapest(most_levels)
        wanted = proposal.work if proposal else math.inf
        if budget.allowance(wanted, for_the_tolerance=0) >= wanted:
            return proposal
        only_means = self.cheapest(most_levels, of_the_rest=_NO_LIMIT)
        for_the_tolerance = only_means.work if only_means else math.inf
        if (allowed := budget.allowance(wanted, for_the_tolerance)) >= wanted:
            return proposal
        return self._best_within(most_levels, allowed, keeping_tolerance=allowed >= for_the_tolerance)

    def _best_within(self, most_levels: int, work: float, keeping_tolerance: bool) -> Proposal | None:
        """The most accurate design that costs no more than that, or else the cheapest of all."""

        def relaxed(doublings: float) -> Proposal | None:
            return self.cheapest(most_levels, 1 if keeping_tolerance else 2**doublings, 2**doublings)

        too_few, enough = 0.0, _MOST_DOUBLINGS
        for _ in range(_BISECTIONS):
            middle = (too_few + enough) / 2
            if (proposal := relaxed(middle)) and proposal.work <= work:
                enough = middle
            else:
                too_few = middle
        return relaxed(enough)


class Allocator(Allocation):
    def __init__(
        self,
        program: Program,
        runs: list[PilotRun],
        sizing: Sizing,
        base: Design,
        steps: Steps,
        convergence: Convergence,
    ) -> None:
        """`runs` come in the order of falling steps. `base` has the longest step that may be proposed."""
        super().__init__(runs[-1], sizing)
        self._runs, self._sizing, self._base = runs, sizing, base
        self._convergence, piloted = convergence, self._last.design.step
        has_more_than_moments = program.statistics or program.problem.job.smooth
        self._covers_the_result = self._last.design.with_statistics or not has_more_than_moments

        candidates = base.step / _DIVISORS[: 1 if base.scheme == EXACT else None]
        self._steps = candidates[candidates >= piloted / _MOST_SHORTENING]
        self._step_bias = _StepBias.of(self._steps, piloted, steps, self._convergence)
        self._work_model = WorkModel(program, base.scheme, base.matched, base.guided)
        counts = steps.count(self._steps)[:, None]
        self._member_work = self._work_model.member(counts, _LEVELS)
        self._sorting_work = self._work_model.sorting(counts) * (_LEVELS == 0)
        self._work_of_having_levels = _WORK_OF_LEVELS_IN_A_ROW * len(program.series)

    def cheapest(self, most_levels: int, of_tolerance: float = 1, of_the_rest: float = 1) -> Proposal | None:
        relaxation = np.where(self._last.promises.by_tolerance, of_tolerance, of_the_rest)
        size_bias, variances = self._last.size_bias / of_tolerance, self._level_variances(relaxation)
        best_with = partial(self._cheapest_with, most_levels, relaxation, size_bias, variances)
        if self._last.promises.collapse and self._sizing.foreseen_sorting:  # particles gain at any size
            return best_with(self._sizing.with_sorting())
        replicas = self._sizing.few_replicas if self._last.is_exact else self._sizing.replicas
        unsorted = best_with(replace(self._sizing, replicas=replicas))
        if not (unsorted and self._sizing.foreseen_sorting and unsorted.design.members[0] > _WORTH_SORTING):
            return unsorted
        # Pairs are not sorted: their difference lies in the fine detail of a path, which a lattice hardly evens out.
        found = best_with(self._sizing.with_sorting())
        return replace(found, unsorted_work=unsorted.work) if found and found.cost < unsorted.cost else unsorted

    def _cheapest_with(
        self, most_levels: int, relaxation: Floats, size_bias: float, level_variances: Floats, sizing: Sizing
    ) -> Proposal | None:
        sizing = sizing.against_bias(size_bias)
        # Without the floor on members, sampling alone would ask for about as many as level 0's variance says.
        likely_worth = np.maximum(level_variances[:, :1] / sizing.replicas, sizing.worth(sizing.least_members))
        allowances = self._sampling_allowances(relaxation, size_bias / likely_worth, most_levels)

        is_feasible = allowances > 0
        step, top = np.nonzero(is_feasible & (np.cumsum(is_feasible, axis=1) <= _LEVELS_TO_TRY))
        if not len(step):
            return None
        member_work, variances = self._member_work[step], level_variances[step] * (top[:, None] >= _LEVELS)
        costs = member_work
        if sizing.sorting:  # level 0's is then that of one more unsorted member's worth
            member_work = member_work + self._sorting_work[step]
            share = sizing.members_worth(likely_worth[step]) / likely_worth[step] / (1 + sizing.sorting)
            costs = member_work * np.where(_LEVELS, 1, share)
        totals = optimal_members(variances, costs, allowances[step, top])
        members, replicas = sizing.split(totals)
        work = replicas * self._work_model.replica(member_work, members)

        cost = self._cost(work, top, self._step_bias.is_measured[step, top])
        best = int(np.argmin(cost))
        chosen, levels, bias = (step[best], top[best]), top[best] + 1, self._step_bias
        design = self._base.with_step(float(self._steps[step[best]]))
        return Proposal(
            design=replace(design, members=tuple(map(int, members[best, :levels])), replicas=int(replicas[best])),
            work=float(work[best]),
            totals=totals[best, :levels],
            sizing=sizing,
            relaxation=relaxation,
            pilot=self._last,
            bias=bias.share[chosen] * self._convergence.bias,
            unaided_bias=bias.share[chosen] * self._convergence.unaided_bias,
            coarse_share=float(bias.coarse_share[chosen]),
            is_checked=bool(bias.is_measured[chosen] and self._covers_the_result and self._convergence.is_trusted),
            order=self._convergence.safe_order,
            cost=float(cost[best]),
        )

    def _sampling_allowances(self, relaxation: Floats, size_bias: Floats, most_levels: int) -> Floats:
        """The sampling variance that each candidate's bias leaves room for. It is 0 for those that are ruled out."""
        step_bias = self._step_bias.share * np.max(self._convergence.bias / relaxation)
        allowances = sampling_allowance(joint_bias(step_bias, size_bias)) * self._step_bias.is_covered
        allowances[step_bias > MOST_STEP_BIAS] = 0
        allowances[:, most_levels:] = 0
        return allowances

    def _level_variances(self, relaxation: Floats) -> Floats:
        """What each level adds to the worst check's variance, times its members.

        The logarithm of a variance is interpolated over the number of times that the base step is halved.
        """
        weights = self._check_weights / relaxation**2
        worst = partial(log_of_worst, weights=weights)
        piloted = np.log2(self._base.step / np.array([run.design.step for run in self._runs]))
        of_level_zero = np.log2(self._base.step / self._steps)
        of_coarse_members = of_level_zero[:, None] + _LEVELS - 1

        # A level of pairs has the variance of the gap, which past the last run falls as it did before.
        gaps = [worst(run.gap_variance) for run in self._runs]
        decay = (gaps[-2] - gaps[-1]) / (piloted[-1] - piloted[-2]) if len(gaps) > 1 else 0
        decay = min(max(decay, 0), 2 * self._convergence.orders.strong)
        beyond_the_last = np.maximum(of_coarse_members - piloted[-1], 0)
        logarithms = np.interp(of_coarse_members, piloted, gaps) - decay * beyond_the_last

        # Level 0 has that of a whole filter.
        filters = [*(worst(run.coarse_variance) for run in self._runs), worst(self._last.fine_variance)]
        logarithms[:, 0] = np.interp(of_level_zero, [*piloted, piloted[-1] + 1], filters)
        logarithms[of_level_zero < piloted[0] - _ROUNDING] = _RULED_OUT  # no pilot has run such long steps
        return np.asarray(2**logarithms)

    def _cost(self, work: Floats, top: Integers, is_measured: Flags) -> Floats:
        """The candidates' counted work, with what that leaves out."""
        surcharge = 1 + _COST_OF_A_LEVEL * top + _COST_OF_A_NEW_STEP * ~is_measured
        return np.asarray(np.fmin(work * surcharge + self._work_of_having_levels * (top > 0), np.inf))


def log_of_worst(variance: Floats, weights: Floats) -> float:
    """To base 2, of the largest weighted variance among the checks."""
    checks = min(len(variance), len(weights))  # only some runs take the statistics
    return math.log2(min(np.max(variance[:checks] * weights[:checks]), _MOST_VARIANCE) + _LEAST_VARIANCE)


def optimal_members(variances: Floats, costs: Floats, allowance: Floats) -> Floats:
    """The M (candidates, levels) of least total cost for which the sum of variance / M over levels is the allowance."""
    scale = np.sqrt(variances * costs).sum(axis=1) / allowance
    return np.asarray(np.sqrt(variances / costs) * scale[:, None])
