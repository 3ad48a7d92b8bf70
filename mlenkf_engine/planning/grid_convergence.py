"""What halving a field's cells, or else its step, has shown: each check's bias, and the variance of pairs.

A resolution counts the halvings since the first pilot run. Each check has an order of its own, since one field may
converge smoothly while another carries a jump, and a deviation near a wall may be slower than the mean.
"""

import math

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import Orders
from mlenkf_engine.planning.allocation import log_of_worst
from mlenkf_engine.planning.gap import NO_GAP
from mlenkf_engine.planning.pilot import PilotRun

_LOWEST_ORDER = 0.5  # that of a jump which travels, and of clipping at a bound
_ASSUMED_ORDER = 1.0  # of a smooth equation, until a gap has been seen to fall
_STEEPEST_EXCESS = 1.5  # over the declared order: if a gap falls faster, errors have cancelled by accident
_LEAST_HALVINGS = 0.4  # between two runs whose gaps give an order
_CREDITED_ALONE, _CREDITED_WITH_AN_ORDER = 1, 2  # halvings beyond the last coarse filter, for which a bias is let fall
_GROSS_GAP = 8  # of what a promise besides the tolerance allows: 40% of a deviation


class Direction:
    def __init__(self, runs: dict[float, PilotRun], orders: Orders, is_smooth: bool) -> None:
        """`runs` are by their coarse filter's resolution, in rising order."""
        self._runs, self._orders, self.resolution = runs, orders, max(runs)
        self.last = last = runs[self.resolution]
        self._gap = last.gap.high + NO_GAP  # (K,)
        self._order = np.full(len(self._gap), _ASSUMED_ORDER if is_smooth else _LOWEST_ORDER)
        self._credited = _CREDITED_ALONE
        # With so large a gap, the filters are too far from the limit to show anything about the other direction.
        self.is_gross = bool(np.any(last.gap.high[~last.promises.by_tolerance] > _GROSS_GAP))
        self.has_stalled = False

        if earlier := [each for each in runs if each <= self.resolution - _LEAST_HALVINGS]:
            old, new, halvings = runs[earlier[-1]].gap, last.gap, self.resolution - earlier[-1]
            fall = np.log2((old.low + old.high + NO_GAP) / (new.low + new.high + NO_GAP)) / halvings
            shown = np.where(old.is_clear & new.is_clear, fall, orders.weak if is_smooth else _ASSUMED_ORDER)
            self._order, self._credited = np.clip(shown, _LOWEST_ORDER, orders.weak), _CREDITED_WITH_AN_ORDER
            after_steepest_fall = np.minimum(old.low / 2 ** ((orders.weak + _STEEPEST_EXCESS) * halvings), 1)
            self._gap = np.maximum(self._gap, after_steepest_fall)
            self.has_stalled = bool(new.high.max() > old.low.max() / 2 ** (_LOWEST_ORDER * halvings))

    @property
    def order_of_means(self) -> float:
        """The lowest order by which the bias of a field's mean is trusted to fall."""
        return float(self._order[: len(self.last.state_variance)].min())

    def bias(self, resolution: Floats, hopeful: bool) -> Floats:
        """(..., K). It is what the runs vouch for or, if `hopeful`, what the declared order would give."""
        order, beyond = self._orders.weak if hopeful else self._order, resolution[..., None] - self.resolution
        at_the_last = self._gap / (1 - 2.0**-order)  # the gaps of all further halvings are a geometric series
        bias = at_the_last * 2.0 ** (-order * np.clip(beyond, 0, math.inf if hopeful else self._credited))
        return np.asarray(np.where(beyond < -1e-9, np.inf, bias))

    def pair_variance(self, resolution: Floats, weights: Floats) -> Floats:
        """That of pairs whose coarse members have this resolution. Past the last run it falls as it did before."""
        piloted, gaps = [*self._runs], [log_of_worst(run.gap_variance, weights) for run in self._runs.values()]
        decay = (gaps[-2] - gaps[-1]) / (piloted[-1] - piloted[-2]) if len(gaps) > 1 else math.inf
        decay = min(max(decay, 0), 2 * self._orders.strong)
        return np.asarray(2 ** (np.interp(resolution, piloted, gaps) - decay * np.maximum(resolution - piloted[-1], 0)))
