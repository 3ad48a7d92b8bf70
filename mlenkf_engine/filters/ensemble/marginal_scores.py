"""How an ensemble meets each reading on its own, for the updates that never hold the readings' whole covariance."""

import numpy as np

from mlenkf_engine.arrays import Flags
from mlenkf_engine.filters.ensemble.failures import update_failure
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.kernels.scores import CHANNELS

_ROUNDING = 1e-14  # of a prediction: an exact reading of something known so well tells nothing


def marginal_scores(
    ensemble: Ensemble, row: int, reading: Reading, outlier_sigma: float
) -> tuple[ReadingScores, Flags]:
    """All but the likelihood, and which readings (replicas, m) are used."""
    mean, variance = ensemble.marginals_of_rows(0, ensemble.rows.first_draw)
    if not np.isfinite(mean + variance).all():
        raise update_failure(ensemble, row)
    m = ensemble.rows.readings
    scores = ReadingScores(np.zeros((ensemble.replicas, CHANNELS, m)))
    scores.prediction[:], scores.variance[:] = mean[:, :m], np.maximum(variance[:, :m], 0) + reading.variances
    scores.share_rejected[:] = np.abs(reading.value - scores.prediction) > outlier_sigma * np.sqrt(scores.variance)
    is_only_rounding = (reading.variances == 0) & (scores.variance <= (_ROUNDING * scores.prediction) ** 2)
    return scores, ~(scores.rejected | np.isnan(reading.value) | is_only_rounding)
