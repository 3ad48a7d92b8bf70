"""What twins at ever shorter steps show of the bias: its size at the last step, and how fast it falls."""

import math
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design, count_steps
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.equations.schemes import EXACT, SCHEMES, Orders
from mlenkf_engine.planning.twins import Twins

_TRUSTED_STIFFNESS = 1.25
_STIFFNESS_TRUSTED_ALONE = 0.75  # without earlier twins to show that the gap shrinks
_LOWEST_ORDER = 0.5  # that of clipping at a bound, and what is assumed of a rough equation until more is shown
_ROUGH_ORDER = 1.0  # the most that is believed of one: a term of first order may hide behind one of second
_STEEPEST_ORDER = 5.0  # if the gap falls faster, errors have cancelled by accident
_LEAST_RATIO = 1.4  # between two steps whose gaps give an order
_CLEAR = 0.3  # a gap stands out of its noise if its lower bound is this share of its upper one


class Steps:
    """The steps of a design as a function of its `step`, from a few spans that stand for all pieces."""

    def __init__(self, program: Program, design: Design) -> None:
        mesh = program.mesh(design.scheme)
        spans, repeats = np.unique(design.spans(mesh), return_counts=True)
        ends = np.unique(np.linspace(0, len(spans) - 1, min(len(spans), 64)).round().astype(int))
        self._spans, self._repeats = spans[ends], np.diff(np.cumsum(repeats)[ends], prepend=0).astype(float)

    def count(self, steps: Floats) -> Floats:
        return np.asarray(count_steps(self._spans, steps[:, None]) @ self._repeats)

    def least_shortening(self, steps: Floats, than: float) -> Floats:
        """The ratio of their lengths to those of another `step`, in the piece where it is largest."""
        ratios = count_steps(self._spans, than) / count_steps(self._spans, steps[:, None])
        return np.asarray(ratios.max(axis=1) if self._spans.any() else steps / than)

    def typical(self, steps: Floats) -> Floats:
        """The mean over time of the steps that are taken. Short pieces keep theirs as `step` falls."""
        weights = self._spans * self._repeats
        if not weights.any():
            return steps
        return np.asarray((self._spans / count_steps(self._spans, steps[:, None])) @ weights / weights.sum())


class Convergence:
    def __init__(self, program: Program, rungs: list[Twins], steps: Steps) -> None:
        """`rungs` come in the order of falling steps."""
        scheme, equation = rungs[0].design.scheme, program.problem.system.equation
        self.orders = Orders(math.inf, 1) if scheme == EXACT else SCHEMES[scheme].orders_for(equation)
        self._is_smooth, self._last = equation.is_smooth or scheme == EXACT, rungs[-1]
        self._is_alone = len(rungs) == 1 and scheme != EXACT
        typical = steps.typical(np.array([rung.design.step for rung in rungs]))
        # Each with the factor by which its steps were longer.
        self._earlier = [
            (rung, float(step / typical[-1]))
            for rung, step in zip(rungs, typical, strict=True)
            if step >= _LEAST_RATIO * typical[-1] and rung.stiffness <= _TRUSTED_STIFFNESS
        ]

    @property
    def is_trusted(self) -> bool:
        return self._last.stiffness <= (_STIFFNESS_TRUSTED_ALONE if self._is_alone else _TRUSTED_STIFFNESS)

    @property
    def drowns_in_noise(self) -> bool:
        return bool(self._last.gap.low.max() < _CLEAR * self._last.gap.high.max())

    @property
    def least_bias(self) -> Floats:
        """(K,): what the last twins prove."""
        return self._bias_over_gap * self._last.gap.low

    @property
    def pairs_close_fast(self) -> bool:
        """Whether shorter steps lessen the twins' noise by more than they cost."""
        return self._is_smooth and self.orders.strong >= 1

    @cached_property
    def _measured_order(self) -> tuple[float, float] | None:
        """Its lowest and highest likely value, from the latest gap that stood out of its noise."""
        for rung, ratio in reversed(self._earlier):
            checks = min(len(rung.gap.low), len(self._last.gap.low))
            (old_low, old_high), (low, high) = (np.array(twins.gap)[:, :checks] for twins in (rung, self._last))
            clear = np.flatnonzero(old_low > _CLEAR * old_high)
            if len(clear) and old_high[clear].max() > _CLEAR * old_high.max():
                worst = clear[np.argmax(low[clear] + old_low[clear] / ratio**self.orders.weak)]
                falls = np.array([old_low[worst] / (high[worst] + 1e-30), old_high[worst] / (low[worst] + 1e-30)])
                lowest, highest = np.log(np.maximum(falls, 1)) / math.log(ratio)
                return lowest, highest
        return None

    @cached_property
    def order(self) -> float:
        """By which to predict the bias at shorter steps, where twins will then check it."""
        declared = self.orders.weak
        if not self._measured_order:
            return _LOWEST_ORDER if self.drowns_in_noise and not self._is_smooth else declared
        lowest, highest = self._measured_order
        return min(max(highest if self._is_smooth else min(highest, 2 * lowest), _LOWEST_ORDER), declared)

    @cached_property
    def safe_order(self) -> float:
        """By which the bias is trusted to go on falling."""
        if self._is_smooth:
            return min(self.order, _ROUGH_ORDER) if self._is_alone else self.order
        return min(max(self._measured_order[0], _LOWEST_ORDER), _ROUGH_ORDER) if self._measured_order else _LOWEST_ORDER

    @property
    def _bias_over_gap(self) -> float:
        """The gaps of all further halvings add up to the bias."""
        return float(1 / (1 - 2**-self.safe_order))

    @property
    def measured_bias(self) -> Floats:
        """(K,): the bound that the last twins alone put on it, at their coarse step."""
        return self._bias_over_gap * self._last.gap.high

    @cached_property
    def bias(self) -> Floats:
        """(K,): the same, sharpened by earlier twins, whose longer steps stand further out of the noise."""
        low, high = self._last.gap
        gap = high.copy()
        for rung, ratio in self._earlier:
            shared = slice(min(len(gap), len(rung.gap.high)))
            gap[shared] = np.minimum(gap[shared], rung.gap.high[shared] / ratio**self.safe_order)
        gap = np.maximum(gap, np.where(low > _CLEAR * high, (low + high) / 2, low))
        for rung, ratio in self._earlier[-1:]:
            shared = slice(min(len(gap), len(rung.gap.low)))
            # A gap of 1 is enough to call for further twins, which show whether so steep a fall was an accident.
            gap[shared] = np.maximum(gap[shared], np.minimum(rung.gap.low[shared] / ratio**_STEEPEST_ORDER, 1))
        return self._bias_over_gap * gap

    @property
    def reach(self) -> float:
        """By what factor the next twins' step may be shorter."""
        if not self.is_trusted:
            return float(2 ** min(max(math.floor(math.log2(max(self._last.stiffness / _TRUSTED_STIFFNESS, 1))), 1), 4))
        if not self._measured_order or self._measured_order[0] > self.orders.weak + 0.75:
            return 3  # the leading term of the bias may not lead yet
        return 16 if self.order > 0.8 * self.orders.weak else 4
