"""An inflation that follows the innovations, in the manner of Anderson (2007) and Miyoshi (2011).

After each row, the logarithm of the factor on the variance takes a step up the slope of the readings' likelihood, as
a scalar Kalman filter would. The constants were chosen on Lorenz-63 and Lorenz-96, with and without a wrong forcing.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.filters.estimates import ReadingScores

FIRST_FACTOR = 1.02
_MOST_FACTOR = 2.0
_UNCERTAINTY = 0.01  # the variance of that logarithm before each row
_FARTHEST = 4  # deviations: a reading further out counts as if it lay there, so that one outlier does not linger


def adapted(factors: Floats, reading: Reading, scores: ReadingScores) -> Floats:
    """(replicas,): the factors on the deviations, after these scores (replicas, m)."""
    used = scores.log_likelihood != 0
    variance = np.where(used, scores.variance, 1)
    share = np.where(used, 1 - reading.variances / variance, 0)  # of that variance, which inflation would scale
    excess = np.where(used, np.minimum((reading.value - scores.prediction) ** 2 / variance, _FARTHEST**2) - 1, 0)
    slope, information = np.sum(share * excess, axis=1) / 2, np.sum(share**2, axis=1) / 2
    # At most half of Newton's step, since a factor goes on acting in the rows after it.
    logarithms = 2 * np.log(factors) + slope / (1 / _UNCERTAINTY + 2 * information)
    return np.where(used.any(axis=1), np.clip(np.exp(logarithms / 2), 1, _MOST_FACTOR), factors)
