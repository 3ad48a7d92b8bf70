"""What the twins so far say about any design: its bias, its variance and its work."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.work import WorkModel
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.planning.convergence import Convergence, Steps
from mlenkf_engine.planning.errors import luck, sampling_room
from mlenkf_engine.planning.sizing import MOST_STEP_BIAS, Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.twins import Twins

_LEVELS = np.arange(13)
_DIVISORS = np.unique(np.ceil(np.outer(2.0 ** np.arange(-2, 50), [1, 1.25, 1.5, 1.75])))  # 1, 2, ..., 8, 10, 12, ...
_RULED_OUT = 600  # as the logarithm of a variance
_TYPICAL_BIAS = np.array(0.45)
_COST_OF_A_LEVEL = 0.03  # in a near tie, fewer levels
_LEVELS_IN_A_ROW = 3e5  # the work of their rehearsal and of their further calls, whatever their size
_COST_OF_A_NEW_STEP = 0.4  # it needs twins of its own, and may fail them


@dataclass(frozen=True)
class Proposal:
    design: Design
    work: float
    totals: Floats  # the members that each level needs over all replicas, before rounding and floors
    sizing: Sizing
    slack: Floats  # (K,), the factor by which each limit was relaxed to fit the budget
    twins: Twins  # the last that were run
    bias: Floats  # (K,), from the time step
    unaided_bias: Floats  # (K,), the bound on it by those twins alone, without the earlier ones
    coarse_share: float  # of the gap between them, by which its answer lies from the fine twin's
    is_checked: bool  # whether those twins measured that bias, in every part of the result


class Outlook:
    """Errors are in units of what is allowed, for the check that is worst off."""

    def __init__(self, program: Program, rungs: list[Twins], sizing: Sizing, base: Design) -> None:
        """`rungs` come in the order of falling steps. `base` has the longest step that may be proposed."""
        self._rungs, self._last, self._sizing, self._base = rungs, rungs[-1], sizing, base
        self._model, steps = WorkModel(program, base.scheme, base.matched), Steps(program, base)
        self.convergence = Convergence(program, rungs, steps)
        self._is_complete = self._last.design.statistics or not program.problem.wants_more_than_moments
        self._work_of_having_levels = _LEVELS_IN_A_ROW * len(program.problem.series)

        last_step = self._last.design.step
        self._steps = base.step / _DIVISORS[: 1 if base.scheme == EXACT else None]
        self._steps = self._steps[(self._steps >= last_step / 2**12) & (self._steps <= last_step * 2 ** _LEVELS[-1])]
        self._member_work = self._model.member(steps.count(self._steps)[:, None], _LEVELS)
        # Steps between those of the two twins have a measured bias. For shorter ones it is only foretold.
        worst = steps.least_shortening(self._steps, last_step)[:, None] / 2.0**_LEVELS
        typical = steps.typical(self._steps)[:, None] / 2.0**_LEVELS / steps.typical(np.array([last_step]))
        self._is_vouched_for = worst <= 1
        self._is_measured = self._is_vouched_for & (typical >= 0.5 * (1 - 1e-9))
        foretold = np.minimum(typical, 1) ** self.convergence.order
        self._coarse_share = np.interp(foretold, [0.5**self.convergence.order, 1], [0, 1])
        self._shrinkage = np.where(self._is_measured, np.minimum(worst, 1) ** self.convergence.safe_order, foretold)

        # A check over few independent rows needs more room against bad luck, which counts as a larger variance.
        bad_luck = luck(self._last.freedom, self._last.promises, sizing.replicas)
        self._weights = sampling_allowance(_TYPICAL_BIAS) / sampling_room(_TYPICAL_BIAS, bad_luck) ** 2

    def _level_variances(self, slack: Floats) -> Floats:
        """(steps, levels), times the members."""
        rungs, weights = self._rungs, self._weights / slack**2

        def worst(variance: Floats) -> float:
            checks = min(len(variance), len(weights))
            return math.log2(min(np.max(variance[:checks] * weights[:checks]), 1e200) + 1e-60)

        places = np.log2(self._base.step / np.array([rung.design.step for rung in rungs]))
        own = [*(worst(rung.coarse_variance) for rung in rungs), worst(self._last.fine_variance)]
        gaps = [worst(rung.gap_variance) for rung in rungs]
        decay = (gaps[-2] - gaps[-1]) / (places[-1] - places[-2]) if len(rungs) > 1 else 0
        decay = min(max(decay, 0), 2 * self.convergence.orders.strong)
        halvings = np.log2(self._base.step / self._steps)
        coarse = halvings[:, None] + _LEVELS - 1
        found = np.interp(coarse, places, gaps) - decay * np.maximum(coarse - places[-1], 0)
        found[:, 0] = np.interp(halvings, [*places, places[-1] + 1], own)
        found[halvings < places[0] - 1e-9] = _RULED_OUT  # no twins have run such long steps
        return np.asarray(2**found)

    def cheapest(self, most_levels: int, of_tolerance: float = 1, of_the_rest: float = 1) -> Proposal | None:
        """The least work that keeps the promises, each relaxed by its factor."""
        last, slack = self._last, np.where(self._last.promises.by_tolerance, of_tolerance, of_the_rest)
        size_bias, all_variances = last.size_bias / of_tolerance, self._level_variances(slack)
        sizing = self._sizing.against_bias(size_bias)
        # Without the floor on members, sampling alone would ask for about as many as the variance says.
        likely_members = np.maximum(all_variances[:, :1] / sizing.replicas, sizing.least_members)
        step_bias = self._shrinkage * np.max(self.convergence.bias / slack)
        allowance = sampling_allowance(joint_bias(step_bias, size_bias / likely_members)) * self._is_vouched_for
        allowance[step_bias > MOST_STEP_BIAS] = allowance[:, most_levels:] = 0
        # Only the first few feasible levels of each step can be cheapest.
        step, top = np.nonzero((allowance > 0) & (np.cumsum(allowance > 0, axis=1) <= 3))
        if not len(step):
            return None
        work, variances = self._member_work[step], all_variances[step] * (top[:, None] >= _LEVELS)
        totals = np.sqrt(variances / work) * (np.sqrt(variances * work).sum(axis=1) / allowance[step, top])[:, None]
        members, replicas = sizing.split(totals)
        whole, is_measured = replicas * self._model.replica(work, members), self._is_measured[step, top]
        penalties = 1 + _COST_OF_A_LEVEL * top + _COST_OF_A_NEW_STEP * ~is_measured
        best = int(np.argmin(np.nan_to_num(whole * penalties + self._work_of_having_levels * (top > 0), nan=np.inf)))
        levels = top[best] + 1
        design = self._base.with_step(float(self._steps[step[best]]))
        return Proposal(
            design=replace(design, members=tuple(map(int, members[best, :levels])), replicas=int(replicas[best])),
            work=float(whole[best]),
            totals=totals[best, :levels],
            sizing=sizing,
            slack=slack,
            twins=last,
            bias=self._shrinkage[step[best], top[best]] * self.convergence.bias,
            unaided_bias=self._shrinkage[step[best], top[best]] * self.convergence.measured_bias,
            coarse_share=float(self._coarse_share[step[best], top[best]]),
            is_checked=bool(is_measured[best] and self._is_complete and self.convergence.is_trusted),
        )

    def best_within(self, most_levels: int, work: float, keeping_tolerance: bool) -> Proposal | None:
        """The most accurate design that costs no more than that, or else the cheapest of all."""

        def relaxed(doublings: float) -> Proposal | None:
            return self.cheapest(most_levels, 1 if keeping_tolerance else 2**doublings, 2**doublings)

        low, high = 0.0, 400.0
        for _ in range(14):
            proposal = relaxed((low + high) / 2)
            low, high = (low, (low + high) / 2) if proposal and proposal.work <= work else ((low + high) / 2, high)
        return relaxed(high)
