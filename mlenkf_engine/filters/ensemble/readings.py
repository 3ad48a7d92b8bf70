"""What an update takes from a problem: each row's readings, and how the job tunes it."""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.reading_noise import ReadingNoise
from mlenkf_engine.problem.series import Series


class Reading(NamedTuple):
    """One row's m readings. Those that stand in for others differ by replica, and have the shapes of `by_replica`."""

    value: Floats  # y (m,), NaN where one is missing
    noise: Floats  # R (m, m), or its diagonal (m,) if it has nothing else
    noise_root: Floats  # a square root of R, in the same shape
    is_missing: bool  # all of it

    def by_replica(self) -> tuple[Floats, Floats, Floats]:
        """The first three fields as (1 or replicas, m) and twice (1 or replicas, m, m or 1)."""
        values = np.atleast_2d(self.value)
        return values, self.noise.reshape(*values.shape, -1), self.noise_root.reshape(*values.shape, -1)

    @property
    def variances(self) -> Floats:
        return self.noise if self.noise.ndim == 1 else np.diagonal(self.noise)

    @property
    def covariance(self) -> Floats:
        return np.diag(self.noise) if self.noise.ndim == 1 else self.noise


class Tuning(NamedTuple):
    is_square_root: bool
    is_sparse: bool  # whether a tapered gain is left in its factors
    outlier_sigma: float  # infinite if no reading is to be left out
    inflation: float | None  # None if it adapts


def reading_at(series: Series, noise: ReadingNoise, row: int) -> Reading:
    values = series.values[row]
    return Reading(values, *noise.at(row), bool(np.isnan(values).all()))


def tuning_of(problem: Problem) -> Tuning:
    is_square_root = problem.job.method.update == "square_root"
    return Tuning(is_square_root, problem.has_sparse_gain, problem.outlier_sigma, problem.inflation)
