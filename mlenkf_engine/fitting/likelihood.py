"""The log-likelihood that a fit maximises, from how a filter met the readings."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.estimates import ReadingScores

_ROUNDING = 1e-9  # of a prediction


def log_likelihood(readings: Floats, scores: ReadingScores, outlier_sigma: float | None) -> Floats:
    """Its terms (N,): minus infinity where the readings (N, m) are impossible."""
    # An outlier counts as if it lay on the threshold, or the likeliest model would be one that rejects everything.
    on_threshold = np.log(2 * np.pi * scores.variance) + (outlier_sigma or 0) ** 2
    penalties = np.where(scores.share_rejected > 0, scores.share_rejected * on_threshold / 2, 0)
    terms = np.sum(scores.log_likelihood - penalties, axis=1)
    is_missed = np.abs(readings - scores.prediction) > _ROUNDING * np.abs(scores.prediction)
    is_impossible = (is_missed & (scores.variance == 0)).any(axis=1)
    return np.where(np.isfinite(terms) & ~is_impossible, terms, -np.inf)
