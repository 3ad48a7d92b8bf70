"""What the update takes from a problem: each row's readings, and how the job tunes the gain."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.job import Method
from mlenkf_engine.problem.reading_noise import ReadingNoise
from mlenkf_engine.problem.series import Series


class Reading(NamedTuple):
    """One row's m readings."""

    value: Floats  # y (m,), NaN where one is missing
    noise: Floats  # R (m, m)
    noise_root: Floats  # (m, m), a square root of R
    is_missing: bool  # all of it


class Tuning(NamedTuple):
    taper: Floats | None  # (m + d, m), for localisation
    outlier_sigma: float  # infinite if no reading is to be left out
    inflation: float


def readings_of(series: Series, noise: ReadingNoise) -> Iterator[Reading]:
    for row, is_missing in enumerate(np.all(np.isnan(series.values), axis=1)):
        covariance, root = noise.at(row)
        yield Reading(series.values[row], covariance, root, is_missing)


def tuning_of(method: Method, taper: Floats | None) -> Tuning:
    return Tuning(taper, method.outlier_sigma or np.inf, method.inflation)
