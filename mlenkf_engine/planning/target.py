"""The accuracy that a job asks for, in the states' own units."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.errors import FilterError
from mlenkf_engine.result import Accuracy

_DEFAULT_SHARE = 0.02


def rms(values: Floats) -> Floats:
    """Over rows."""
    return np.asarray(np.sqrt(np.mean(np.square(values), axis=0)))


class Target:
    """It concerns the rows with readings, not the forecasts."""

    def __init__(self, problem: Problem) -> None:
        method, self._rows = problem.job.method, slice(problem.series.observed)
        self._absolute, self._share = method.tolerance, method.relative_tolerance or _DEFAULT_SHARE

    def over_rows(self, values: Floats) -> Floats:
        return rms(values[self._rows])

    def tolerance(self, mean: Floats, variance: Floats) -> Floats:
        """(d,), given a run's means and variances (N, d)."""
        if self._absolute is not None:
            return np.zeros(mean.shape[1]) + self._absolute
        deviation, size = np.sqrt(np.maximum(variance[self._rows].mean(axis=0), 0)), self.over_rows(mean)
        # A state that is known exactly has no deviation to take a share of.
        scale = np.where(deviation > 1e-13 * size, deviation, 1e-3 * size)
        return np.maximum(scale * self._share, 1e-100)

    def judge(self, mean: Floats, variance: Floats, bias: Floats, sampling: Floats) -> Accuracy:
        tolerance, error = self.tolerance(mean, variance), np.hypot(bias, sampling)
        if not np.isfinite(error + tolerance).all():
            raise FilterError("non_finite", "the error of the states overflows; choose units that keep them nearer 1")
        return Accuracy(tolerance=tolerance, estimated_error=error, bias=bias, met=bool(np.all(error <= tolerance)))
