"""What pilot runs at ever shorter steps show of the bias: its size at the last step, and its order."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.equations.schemes import EXACT, SCHEMES, Orders
from mlenkf_engine.planning.gap import CLEAR_SHARE, NO_GAP, Gap
from mlenkf_engine.planning.pilot import PilotRun
from mlenkf_engine.planning.steps import Steps

TRUSTED_STIFFNESS = 1.25  # time scales in a step; beyond it the error need not fall with the step
_STIFFNESS_TRUSTED_ALONE = 0.75  # without an earlier run to show that the gap shrinks
_LOWEST_ORDER = 0.5  # that of clipping at a bound, and what is assumed of a rough equation until more is shown
_ROUGH_ORDER = 1.0  # the most that is believed of one: a term of first order may hide behind one of second
_ROUGH_OPTIMISM = 2  # and no step is proposed by an order above so many times its lowest likely value
_STEEPEST_ORDER = 5.0  # if the gap falls faster, errors have cancelled by accident
_CANCELLED = 1.5  # the factor by which a term of higher order may have lessened the gap at a longer step
_LEAST_RATIO = 1.4  # between two steps whose gaps give an order

# By what factor the next pilot run's step may be shorter. The better the order is known, the further it carries.
_REACH_OF_A_GUESS, _REACH_OF_A_LOW_ORDER, _REACH_OF_A_CONFIRMED_ORDER = 3, 4, 16
_AIMED_STIFFNESS, _MOST_SHORTENING_TO_TRUST = 1.2, 16
_CONFIRMING_SHARE = 0.8  # of the scheme's declared order
_SUSPECT_EXCESS = 0.75  # over the declared order: then the leading term of the bias may not lead yet


class _Earlier(NamedTuple):
    gap: Gap
    ratio: float  # of its steps to those of the last run


class _Range(NamedTuple):
    lowest: float
    highest: float


class Convergence:
    def __init__(self, equation: Equation, runs: list[PilotRun], steps: Steps) -> None:
        """`runs` come in the order of falling steps."""
        scheme = runs[0].design.scheme
        self.orders = Orders(math.inf, 1) if scheme == EXACT else SCHEMES[scheme].orders_for(equation)
        self._is_smooth = equation.is_smooth or scheme == EXACT
        self._is_alone = len(runs) == 1 and scheme != EXACT
        self._gap, self._stiffness = runs[-1].gap, runs[-1].stiffness
        typical = steps.typical(np.array([run.design.step for run in runs]))
        self._earlier = [
            _Earlier(run.gap, float(step / typical[-1]))
            for run, step in zip(runs, typical, strict=True)
            if step >= _LEAST_RATIO * typical[-1] and run.stiffness <= TRUSTED_STIFFNESS
        ]

    @property
    def is_trusted(self) -> bool:
        return self._stiffness <= (_STIFFNESS_TRUSTED_ALONE if self._is_alone else TRUSTED_STIFFNESS)

    @property
    def is_mostly_noise(self) -> bool:
        return bool(self._gap.low.max() < CLEAR_SHARE * self._gap.high.max())

    @property
    def has_tight_coupling(self) -> bool:
        """Whether shorter steps lessen the gap's noise by more than they cost."""
        return self._is_smooth and self.orders.strong >= 1

    @cached_property
    def _measured_order(self) -> _Range | None:
        """Its likely range, from the latest earlier gap that stood out of its noise."""
        for earlier, ratio in reversed(self._earlier):
            checks = min(len(earlier), len(self._gap))  # only some runs take the statistics
            old, new = earlier[:checks], self._gap[:checks]
            clear = np.flatnonzero(old.is_clear)
            if len(clear) and old.high[clear].max() > CLEAR_SHARE * old.high.max():  # and is among those that matter
                foretold = old.low[clear] / ratio**self.orders.weak
                worst = clear[np.argmax(new.low[clear] + foretold)]
                least_fall = old.low[worst] / (new.high[worst] + NO_GAP)
                most_fall = old.high[worst] / (new.low[worst] + NO_GAP)
                return _Range(*np.log(np.maximum([least_fall, most_fall], 1)) / math.log(ratio))
        return None

    @cached_property
    def order(self) -> float:
        """By which to foretell the bias at shorter steps. It may be hopeful, since a pilot run will check it."""
        if not (measured := self._measured_order):
            return _LOWEST_ORDER if self.is_mostly_noise and not self._is_smooth else self.orders.weak
        hoped = measured.highest if self._is_smooth else min(measured.highest, _ROUGH_OPTIMISM * measured.lowest)
        return min(max(hoped, _LOWEST_ORDER), self.orders.weak)

    @cached_property
    def safe_order(self) -> float:
        """By which the bias is trusted to go on falling."""
        if self._is_smooth:
            return min(self.order, _ROUGH_ORDER) if self._is_alone else self.order
        shown = self._measured_order.lowest if self._measured_order else _LOWEST_ORDER
        return min(max(shown, _LOWEST_ORDER), _ROUGH_ORDER)

    @property
    def _bias_over_gap(self) -> float:
        """The gaps of all further halvings are a geometric series, whose sum is the bias."""
        return float(1 / (1 - 2**-self.safe_order))

    @property
    def least_bias(self) -> Floats:
        """(K,): what the last run proves, at its coarse step."""
        return self._bias_over_gap * self._gap.low

    @property
    def unaided_bias(self) -> Floats:
        """(K,): the bound that the last run alone puts on it."""
        return self._bias_over_gap * self._gap.high

    @cached_property
    def bias(self) -> Floats:
        """(K,): that bound, sharpened by earlier runs, whose longer steps stand further out of the noise."""
        last, bound, margin = self._gap, self._gap.high.copy(), _CANCELLED if self._is_smooth else 1
        for earlier, ratio in self._earlier:
            checks = slice(min(len(last), len(earlier)))
            bound[checks] = np.minimum(bound[checks], margin * earlier.high[checks] / ratio**self.safe_order)
        seen = np.where(last.is_clear, (last.low + last.high) / 2, last.low)
        bound = np.maximum(bound, seen)  # earlier runs cannot argue away what the last one shows
        for earlier, ratio in self._earlier[-1:]:
            checks = slice(min(len(last), len(earlier)))
            # A gap of 1 is enough to call for a further run, which shows whether so steep a fall was an accident.
            after_steepest_fall = np.minimum(earlier.low[checks] / ratio**_STEEPEST_ORDER, 1)
            bound[checks] = np.maximum(bound[checks], after_steepest_fall)
        return self._bias_over_gap * bound

    @property
    def reach(self) -> float:
        """By what factor the next pilot run's step may be shorter."""
        if not self.is_trusted:
            return float(math.ceil(min(max(self._stiffness / _AIMED_STIFFNESS, 2), _MOST_SHORTENING_TO_TRUST)))
        if not self._measured_order or self._measured_order.lowest > self.orders.weak + _SUSPECT_EXCESS:
            return _REACH_OF_A_GUESS
        is_confirmed = self.order > _CONFIRMING_SHARE * self.orders.weak
        return _REACH_OF_A_CONFIRMED_ORDER if is_confirmed else _REACH_OF_A_LOW_ORDER
