"""The distributions that a reading may have, given the states."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import scipy  # which loads `special` on its first use, and so never in the API process

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import Expr, add_up, apply

_LEAST_SCALE, _LEAST_FACTOR = 1e-150, 1e-290
_IMAGES = range(-3, 4)  # of an angle's error: enough for a deviation of half the period


def _log(value: Expr) -> Expr:
    return apply(Op.LOG, value)


def _plain_logarithm(value: Expr) -> Expr | None:
    """Of a positive number times an exponential, as a rate or a volatility is often written."""
    if value.op is Op.EXP:
        return value.arguments[0]
    if value.op is Op.MULTIPLY and (factor := value.arguments[0]).op is Op.CONSTANT and factor.value > 0:
        return (rest := _plain_logarithm(value.arguments[1])) and rest + math.log(factor.value)
    return None


def _log_gamma(value: Expr) -> Expr:
    return apply(Op.LOG_GAMMA, value)


def _log_power(base: Expr, count: Expr) -> Expr:
    """With 0^0 = 1."""
    if logarithm := _plain_logarithm(base):
        return count * logarithm
    of_zero = apply(Op.WHERE, apply(Op.LESS, 0, count), -math.inf, 0)
    return apply(Op.WHERE, apply(Op.LESS_EQUAL, base, 0), of_zero, count * _log(apply(Op.MAX, base, _LEAST_FACTOR)))


@dataclass(frozen=True)
class Distribution(ABC):
    """Its fields after the first are those of the job's `observation_noise`."""

    centre: Expr  # the job's `observe`

    is_of_counts: ClassVar[bool] = False

    @property
    def parameters(self) -> dict[str, Expr]:
        return {name: value for name, value in vars(self).items() if name != "centre"}

    @property
    def mean(self) -> Expr:
        return self.centre

    @property
    @abstractmethod
    def variance(self) -> Expr: ...

    @abstractmethod
    def log_density(self, y: Expr) -> Expr: ...

    @staticmethod
    @abstractmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        """Of lying below (-1) or above (1) the limit, which for counts lies between two whole numbers."""

    def log_density_on_a_circle(self, y: Expr, period: float) -> Expr:
        """An error may carry an angle round to the reading from either side, and more than once."""
        nearest = y - period * apply(Op.FLOOR, (y - self.centre) / period + 0.5)
        largest = self.log_density(nearest)
        others = (apply(Op.EXP, apply(Op.MAX, self.log_density(nearest + k * period) - largest, -600)) for k in _IMAGES)
        return largest + _log(add_up(others))


@dataclass(frozen=True)
class Normal(Distribution):
    sd: Expr

    @property
    def variance(self) -> Expr:
        return self.sd * self.sd

    def log_density(self, y: Expr) -> Expr:
        sd = apply(Op.MAX, apply(Op.ABS, self.sd), _LEAST_SCALE)
        score = (y - self.centre) * (1 / sd)
        return -0.5 * (score * score) - ((_plain_logarithm(self.sd) or _log(sd)) + math.log(2 * math.pi) / 2)

    @staticmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        [sd] = parameters
        return np.asarray(scipy.special.log_ndtr(side * (centre - limit) / np.maximum(np.abs(sd), _LEAST_SCALE)))


@dataclass(frozen=True)
class StudentT(Distribution):
    scale: Expr
    df: Expr

    @property
    def variance(self) -> Expr:
        """With 2 degrees of freedom or fewer it has none, and the scale's square stands in."""
        return self.scale * self.scale * apply(Op.WHERE, apply(Op.LESS, 2, self.df), self.df / (self.df - 2), 1)

    def log_density(self, y: Expr) -> Expr:
        df, scale = self.df, apply(Op.MAX, apply(Op.ABS, self.scale), _LEAST_SCALE)
        score = (y - self.centre) * (1 / scale)
        constant = _log_gamma((df + 1) / 2) - _log_gamma(df / 2) - _log(math.pi * df) / 2 - _log(scale)
        return constant - (df + 1) / 2 * _log(1 + score * score * (1 / df))

    @staticmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        scale, df = parameters
        return np.asarray(
            np.log(scipy.special.stdtr(df, side * (centre - limit) / np.maximum(np.abs(scale), _LEAST_SCALE)))
        )


@dataclass(frozen=True)
class Poisson(Distribution):
    """Here and in the other distributions of counts, a mean below 0 counts as 0."""

    is_of_counts = True

    @property
    def variance(self) -> Expr:
        return apply(Op.MAX, self.centre, 0)

    def log_density(self, y: Expr) -> Expr:
        return _log_power(self.centre, y) - self.variance - _log_gamma(y + 1)

    @staticmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        tail = scipy.special.gammainc if side > 0 else scipy.special.gammaincc
        return np.asarray(np.log(tail(math.ceil(limit), np.maximum(centre, 0))))


@dataclass(frozen=True)
class NegativeBinomial(Distribution):
    size: Expr

    is_of_counts = True

    @property
    def variance(self) -> Expr:
        mean = apply(Op.MAX, self.centre, 0)
        return mean + mean * mean / apply(Op.MAX, self.size, _LEAST_SCALE)

    def log_density(self, y: Expr) -> Expr:
        size = apply(Op.MAX, self.size, _LEAST_SCALE)
        odds = apply(Op.MAX, self.centre, 0) * (1 / size)
        ways = _log_gamma(y + size) - _log_gamma(size) - _log_gamma(y + 1)
        return ways + _log_power(odds, y) - (y + size) * _log(1 + odds)

    @staticmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        mean, size, first_above = np.maximum(centre, 0), np.maximum(parameters[0], _LEAST_SCALE), math.ceil(limit)
        if side > 0:
            return np.asarray(np.log(scipy.special.betainc(first_above, size, mean / (mean + size))))
        return np.asarray(np.log(scipy.special.betainc(size, first_above, size / (mean + size))))


@dataclass(frozen=True)
class Binomial(Distribution):
    trials: Expr

    is_of_counts = True

    @property
    def _probability(self) -> Expr:
        return apply(Op.MIN, apply(Op.MAX, self.centre, 0), 1)

    @property
    def mean(self) -> Expr:
        return self.trials * self.centre

    @property
    def variance(self) -> Expr:
        return apply(Op.MAX, self.trials, 0) * self._probability * (1 - self._probability)

    def log_density(self, y: Expr) -> Expr:
        failures = apply(Op.MAX, self.trials - y, 0)
        ways = _log_gamma(y + failures + 1) - _log_gamma(y + 1) - _log_gamma(failures + 1)
        possible = ways + _log_power(self._probability, y) + _log_power(1 - self._probability, failures)
        return apply(Op.WHERE, apply(Op.LESS, self.trials, y), -math.inf, possible)

    @staticmethod
    def log_tail(limit: float, side: int, centre: Floats, *parameters: Any) -> Floats:
        chance, first_above = np.clip(centre, 0, 1), math.ceil(limit)
        rest = parameters[0] - first_above + 1
        if side > 0:
            return np.asarray(np.log(np.where(rest >= 1, scipy.special.betainc(first_above, rest, chance), 0)))
        return np.asarray(np.log(np.where(rest >= 1, scipy.special.betainc(rest, first_above, 1 - chance), 1)))


DISTRIBUTIONS: dict[str, type[Distribution]] = {
    "normal": Normal,
    "student_t": StudentT,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}
