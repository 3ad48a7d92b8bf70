"""What twins at successive steps say about any design: its bias, its variance and its work."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design, count_steps
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.work import WorkModel
from mlenkf_engine.equations.schemes import SCHEMES
from mlenkf_engine.planning.sizing import Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.twins import Twins

_LEVELS = np.arange(13)
_DIVISORS = np.unique(np.ceil(np.outer(2.0 ** np.arange(-2, 30), [1, 1.25, 1.5, 1.75])))  # 1, 2, ..., 8, 10, 12, ...
_ERRATIC_RUNGS = 4
_TRUSTED_STIFFNESS = 1.25
_STEEPEST_FALL = 32  # of the gap in one halving; beyond it, errors have cancelled by accident
_LOWEST_ORDER = 0.5


@dataclass(frozen=True)
class Proposal:
    design: Design
    work: float
    bias: Floats  # (d,), from the time step
    size_bias: Floats  # (d,), times the members
    totals: Floats  # the members that each level needs over all replicas, before rounding and floors
    sizing: Sizing
    slack: float  # the factor by which the tolerance was relaxed to fit the budget

    @property
    def finest_step(self) -> float:
        return float(self.design.step / 2 ** (len(self.design.members) - 1))


class Outlook:
    """Errors are in units of the tolerance, for the state that is worst off."""

    def __init__(self, program: Program, rungs: list[Twins], sizing: Sizing, base: Design, erratic: bool) -> None:
        """`rungs` halve the step in turn. `base` has the longest step that may be proposed.

        `erratic` means that a coefficient jumps inside steps, which leaves an uneven error of first order.
        """
        self._rungs, self._tolerance, self._sizing, self._base = rungs, rungs[-1].tolerance, sizing, base
        self._orders = SCHEMES[base.scheme].orders[program.problem.system.equation.noise]
        self._model = WorkModel(program, base.scheme, base.matched)
        last, series = rungs[-1], program.problem.series
        self._gap = self._believed_gap(erratic)
        self.order, self.reach = self._order_and_reach(program.problem.system.equation.is_smooth, erratic)

        steps = rungs[0].design.step / _DIVISORS
        self._steps = steps[(steps <= base.step * (1 + 1e-9)) & (steps >= min(last.design.step, base.step) / 2**12)]
        intervals, repeats = series.typical_intervals
        counts = count_steps(intervals, self._steps[:, None])
        first = series.intervals[series.first_interval]
        first_counts = count_steps(first, self._steps * (base.first_step or base.step) / base.step)
        self._member_work = self._model.member((counts @ repeats + first_counts)[:, None], _LEVELS)

        # Bias shrinks at least as much as the step does in the interval where that shrinks least.
        every = np.append(intervals, first)
        ratios = count_steps(every, np.array(last.design.step)) / count_steps(every, self._steps[:, None]).clip(1)
        self._shrinkage = (ratios.max(axis=1, keepdims=True) / 2.0**_LEVELS) ** self.order / (1 - 2**-self.order)
        self._variances = self._level_variances(np.log2(rungs[0].design.step / self._steps))

    def _worst(self, errors: Floats) -> float:
        return float(np.nan_to_num(np.max(errors / self._tolerance), nan=1e100, posinf=1e100))

    @property
    def drowns_in_noise(self) -> bool:
        gap = self._rungs[-1].gap
        return self._worst(gap.low) < 0.3 * self._worst(gap.high)

    def _believed_gap(self, erratic: bool) -> Floats:
        """The last twins' gap, unless earlier ones suggest that errors cancelled in it by accident."""
        if erratic:
            recent = self._rungs[::-1][:_ERRATIC_RUNGS]
            return np.asarray(np.max([rung.gap.high / 2**age for age, rung in enumerate(recent)], axis=0))
        before = self._rungs[-2].gap.low if len(self._rungs) > 1 else 0.0
        return np.maximum(self._rungs[-1].gap.high, before / _STEEPEST_FALL)

    def _order_and_reach(self, smooth: bool, erratic: bool) -> tuple[float, float]:
        """The order of the bias, and by what factor a step may be shorter than the finest one measured."""
        declared, last = self._orders.weak, self._rungs[-1]
        if erratic:
            return 1, 8 if len(self._rungs) >= _ERRATIC_RUNGS else 0
        if last.stiffness > _TRUSTED_STIFFNESS:
            return declared, 0
        if self._worst(last.gap.high) < 0.05 or self.drowns_in_noise:
            # The gap is too small to show its order.
            return (declared, 4) if len(self._rungs) > 1 else (0.75 * declared, 2 if smooth else 1)
        if len(self._rungs) == 1:
            return declared, 0
        measured = math.log2(max(self._worst(self._rungs[-2].gap.high) / self._worst(last.gap.low), 1))
        lowest = math.log2(max(self._worst(self._rungs[-2].gap.low) / self._worst(last.gap.high), 1))
        if lowest > declared + 0.75:  # the leading term of the bias does not lead yet
            return declared, 2
        return min(max(measured, _LOWEST_ORDER), declared), 8 if measured > 0.8 * declared else 2

    def _level_variances(self, halvings: Floats) -> Floats:
        """(steps, levels), times the members."""

        def logarithms(variances: list[Floats]) -> Floats:
            return np.array([2 * math.log2(self._worst(np.sqrt(variance)) + 1e-30) for variance in variances])

        rungs = self._rungs
        own = logarithms([*(rung.coarse_variance for rung in rungs), rungs[-1].fine_variance])
        gaps = logarithms([rung.gap_variance for rung in rungs])
        decay = np.clip(gaps[-2] - gaps[-1], 0, 2 * self._orders.strong) if len(rungs) > 1 else 0
        coarse = halvings[:, None] + _LEVELS - 1
        found = np.interp(coarse, np.arange(len(gaps)), gaps) - decay * np.maximum(coarse - len(gaps) + 1, 0)
        found[:, 0] = np.interp(halvings, np.arange(len(own)), own)
        return np.asarray(2**found)

    def cheapest(self, most_levels: int, slack: float = 1.0) -> Proposal | None:
        """The least work that meets `slack` times the tolerance."""
        last = self._rungs[-1]
        size_bias = self._worst(last.size_bias) / slack
        sizing = self._sizing.against_bias(size_bias)
        # Without the floor on members, sampling alone would ask for about as many as the variance says.
        likely_members = np.maximum(self._variances[:, :1] / slack**2 / sizing.replicas, sizing.least_members)
        bias = joint_bias(self._shrinkage * self._worst(self._gap) / slack, size_bias / likely_members)
        allowance = slack**2 * sampling_allowance(bias)
        allowance[self._shrinkage * last.side_gap > slack] = 0
        allowance[:, most_levels:] = 0
        allowance[self._shrinkage * (1 - 2**-self.order) > 1 + 1e-9] = 0  # longer steps than the last twins vouch for
        # Only the first few feasible levels of each step can be cheapest.
        step, top = np.nonzero((allowance > 0) & (np.cumsum(allowance > 0, axis=1) <= 3))
        if not len(step):
            return None
        work, variances = self._member_work[step], self._variances[step] * (top[:, None] >= _LEVELS)
        totals = np.sqrt(variances / work) * (np.sqrt(variances * work).sum(axis=1) / allowance[step, top])[:, None]
        members, replicas = sizing.split(totals)
        whole = replicas * self._model.replica(work, members)
        best = int(np.argmin(np.nan_to_num(whole * (1 + 0.03 * top), nan=np.inf)))  # in a near tie, fewer levels
        levels, chosen = top[best] + 1, float(self._steps[step[best]])
        design = replace(
            self._base,
            step=chosen,
            first_step=self._base.first_step and self._base.first_step * chosen / self._base.step,
            members=tuple(map(int, members[best, :levels])),
            replicas=int(replicas[best]),
        )
        step_bias = self._shrinkage[step[best], top[best]] * self._gap
        return Proposal(design, float(whole[best]), step_bias, last.size_bias, totals[best, :levels], sizing, slack)

    def best_within(self, most_levels: int, work: float) -> Proposal | None:
        """The most accurate design that costs no more than that, or else the cheapest of all."""
        low, high = 0.0, 400.0
        for _ in range(14):
            proposal = self.cheapest(most_levels, 2 ** ((low + high) / 2))
            low, high = (low, (low + high) / 2) if proposal and proposal.work <= work else ((low + high) / 2, high)
        return self.cheapest(most_levels, 2**high)
