"""The Gaussian reading that stands in for one of another kind, since an ensemble's update can take no other.

Noise that depends on the states counts with its average variance. A censored reading becomes the one that would leave
the predicted reading with the mean and variance that it has beyond the limit.
"""

from typing import NamedTuple

import numpy as np
import scipy  # which loads `special` on its first use, and so never in the API process

from mlenkf_engine.arrays import TINY_SQUARE, Floats
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.filters.estimates import ReadingScores

_LEAST_NARROWING = 1e-9  # of a variance: a limit that does less is left out
_FARTHEST = 1e3  # deviations: from here on the moments beyond a limit lose their digits


class StandIn(NamedTuple):
    """Arrays are (replicas, m)."""

    values: Floats
    noises: Floats  # variances
    variances: Floats  # of the true readings, as they are predicted
    corrections: Floats  # from the stand-in's log-likelihood to the true reading's

    @classmethod
    def of(cls, ensemble: Ensemble, row: int, reading: Reading) -> "StandIn":
        rows, sides = ensemble.rows, ensemble.series.censoring[row]
        mean, spread = ensemble.marginals_of_rows(rows.first_reading, rows.readings)
        spread, noises = np.maximum(spread, 0), np.broadcast_to(reading.variances, mean.shape)
        if ensemble.system.varying_variances:
            noises = np.maximum(ensemble.marginals_of_rows(rows.first_draw, rows.readings)[0], 0)
        variances = spread + noises
        deviations = np.sqrt(variances + TINY_SQUARE)

        # The standardised prediction, cut off below `cut`, has the mean `shift` and the variance 1 - `narrowing`.
        cut = np.minimum(sides * (reading.value - mean) / deviations, _FARTHEST)
        log_probability = scipy.special.log_ndtr(-cut)
        shift = np.sqrt(2 / np.pi) / scipy.special.erfcx(cut / np.sqrt(2))
        narrowing = np.minimum(shift * (shift - cut), 1)
        tells = (narrowing > _LEAST_NARROWING) & (variances > 0)
        values = np.where(tells, mean + sides * deviations * shift / narrowing, np.nan)
        log_density = -(np.log(2 * np.pi * variances / narrowing) + shift**2 / narrowing) / 2
        return cls(
            values=np.where(sides, values, reading.value),
            noises=np.where((sides != 0) & tells, variances / narrowing - spread, noises),
            variances=variances,
            corrections=np.where(sides, log_probability - np.where(tells, log_density, 0), 0),
        )

    def as_reading(self, reading: Reading) -> Reading:
        return Reading(self.values, self.noises[..., None], np.sqrt(self.noises[..., None]), reading.is_missing)

    def correct(self, scores: ReadingScores) -> None:
        scores.variance[:] = self.variances
        scores.log_likelihood[:] += np.where(scores.rejected, 0, self.corrections)
