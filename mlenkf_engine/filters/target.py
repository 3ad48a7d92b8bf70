"""The accuracy that a job asks of its means, in the states' own units."""

from functools import partial

import numpy as np

from mlenkf_engine.arrays import TINY, Floats
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.promise import over_points
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Accuracy

_DEFAULT_SHARE = 0.02  # of a deviation
_LOOSE_FACTOR = 2.5  # for means that the tolerance is not about, such as predictions
VANISHED = 1e-14  # of a state's size in the prior: what has decayed further is not followed digit by digit
_ROUNDED_DEVIATION = 1e-13  # of a state's size: a smaller deviation is only rounding
NO_SPREAD = 1e-3  # of a state's size: what stands in for its deviation when it is known exactly


def rms(values: Floats) -> Floats:
    """Over rows."""
    return np.asarray(np.sqrt(np.einsum("i...,i...", values, values) / len(values)))


class Target:
    def __init__(self, problem: Problem) -> None:
        method, self._rows = problem.job.method, problem.series.observed_rows
        self._points = problem.system.points
        self._pooled = partial(over_points, points=self._points)
        self._absolute = None if method.tolerance is None else self._for_each_point(method.tolerance)
        self._share = self._for_each_point(method.relative_tolerance or _DEFAULT_SHARE)
        mean, variance = problem.prior_marginals
        self._least = VANISHED * self._pooled(np.max(np.abs(mean) + np.sqrt(variance), axis=0)) + TINY
        self.loose_share = _LOOSE_FACTOR * np.maximum(np.max(self._share), _DEFAULT_SHARE)

    def _for_each_point(self, given: float | list[float]) -> Floats:
        return np.repeat(given, self._points) if isinstance(given, list) else np.array(given)

    def _size(self, mean: Floats) -> Floats:
        return rms(mean) if self._points == 1 else np.sqrt(self._pooled(rms(mean) ** 2))

    def tolerance(self, mean: Floats, variance: Floats) -> Floats:
        """(..., d), for the root-mean-square over the rows of these means and variances (rows, ..., d)."""
        if self._absolute is not None:
            return np.zeros(mean.shape[1:]) + self._absolute
        deviation, size = np.sqrt(np.maximum(self._pooled(variance.mean(axis=0)), 0)), self._size(mean)
        scale = np.where(deviation > _ROUNDED_DEVIATION * size, deviation, NO_SPREAD * size)
        return np.asarray(np.maximum(scale * self._share, self._least))

    def loosely(self, mean: Floats, variance: Floats) -> Floats:
        """(rows, d): a share of each row's own deviation, or of the usual one where that is larger."""
        variance = self._pooled(variance)
        median = np.sort(variance, axis=0)[(len(variance) - 1) // 2]
        usual = np.maximum(median, (NO_SPREAD * self._size(mean) + self._least) ** 2)
        allowed = self.loose_share * np.sqrt(np.maximum(variance, usual))
        return np.asarray(allowed if self._absolute is None else np.maximum(allowed, self._absolute))

    def judge(self, mean: Floats, variance: Floats, bias: Floats, sampling: Floats, rest_met: bool = True) -> Accuracy:
        """Of the filtered means. `rest_met` speaks for the other parts of the result."""
        tolerance, error = self.tolerance(mean[self._rows], variance[self._rows]), np.hypot(bias, sampling)
        if not np.isfinite(error + tolerance).all():
            raise FilterError("non_finite", "the error of the states overflows; choose units that keep them nearer 1")
        met = rest_met and bool(np.all(error <= tolerance))
        return Accuracy(tolerance=tolerance, estimated_error=error, bias=bias, met=met)
