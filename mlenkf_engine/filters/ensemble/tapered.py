"""The localised update with perturbed readings, where each reading reaches only a few of many states.

It is the update of `filter.py` with the gain left in its factors, C_vh S^-1. Both are sparse, and S is banded once the
readings are put in order. On a line or a ring the work therefore grows only as the number of states.
"""

from typing import NamedTuple

import numpy as np
import scipy

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.ensemble.marginal_scores import marginal_scores
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.kernels.local import tapered_products
from mlenkf_engine.problem.taper import Taper

# Shares of its own diagonal that are added to C_hh in turn, until S is positive definite.
_RIDGES = (0, 1e-12, 1e-6, *2.0 ** np.arange(-7, 60))


class Factored(NamedTuple):
    scores: ReadingScores  # (replicas, m)
    used: Flags  # (replicas, m)
    factors: list[Floats]  # each replica's Cholesky factor of S, as a band
    ridges: Floats  # (replicas,), the largest share of a reading's variance that was added


def factor_readings(ensemble: Ensemble, row: int, reading: Reading, taper: Taper, outlier_sigma: float) -> Factored:
    """S = taper C_hh + R, over the readings that are present and no outliers."""
    m, near, band = ensemble.rows.readings, taper.of_readings, taper.band
    scores, used = marginal_scores(ensemble, row, reading, outlier_sigma)
    deviations, factors, ridges = ensemble.deviations(ensemble.members[:, :m]), [], np.zeros(ensemble.replicas)
    for replica, own in enumerate(deviations * used[..., None]):
        covariance, is_used = np.zeros((band.width + 1, m), order="F"), used[replica, band.order]
        covariance[band.places] = tapered_products(own, own * ensemble.layout.unbiased_weights, *near)[band.is_below]
        noise = np.where(is_used, reading.variances[band.order], 1)
        factor, ridge = _factor(covariance, noise, is_multilevel=ensemble.levels > 1)
        added = ridge * np.abs(covariance[0])
        ridges[replica] = np.max(added / (added + np.abs(covariance[0]) + noise))

        innovation = np.where(used[replica], reading.value - scores.prediction[replica], 0)[band.order]
        whitened, _ = scipy.linalg.lapack.dtbtrs(factor, innovation[:, None], uplo="L")
        terms = -np.log(factor[0]) - (whitened[:, 0] ** 2 + np.log(2 * np.pi)) / 2
        scores.log_likelihood[replica, band.order] = np.where(is_used, terms, 0)
        factors.append(factor)
    return Factored(scores, used, factors, ridges)


def _factor(covariance: Floats, noise: Floats, is_multilevel: bool) -> tuple[Floats, float]:
    """The Cholesky factor of their sum, with the least ridge that it needs. Levels may not take half of the noise."""
    for ridge in _RIDGES:
        for share in (0.5, 1) if is_multilevel else (1,):
            total = covariance.copy(order="F")
            total[0] += ridge * np.abs(covariance[0]) + share * noise
            factor, is_indefinite = scipy.linalg.lapack.dpbtrf(total, lower=True, overwrite_ab=True)
            if is_indefinite:
                break
        else:
            break
    return np.asarray(factor), ridge


def sparse_update(
    ensemble: Ensemble, row: int, reading: Reading, taper: Taper, outlier_sigma: float
) -> tuple[ReadingScores, Floats]:
    """Returns the scores, and what mending S added, as in `Factored`."""
    factored = factor_readings(ensemble, row, reading, taper, outlier_sigma)
    if not reading.is_missing:
        _move_members(ensemble, row, reading, taper, factored)
    return factored.scores, factored.ridges


def _move_members(ensemble: Ensemble, row: int, reading: Reading, taper: Taper, factored: Factored) -> None:
    """v <- v + (taper C_vh) S^-1 (y + eta - h(v)), for every member on every level."""
    m, near, order, states = ensemble.rows.readings, taper.of_states, taper.band.order, ensemble.values
    predicted = ensemble.deviations(ensemble.members[:, :m]) * ensemble.layout.unbiased_weights
    deviations = ensemble.deviations(states)
    ensemble.innovate(row, reading)
    for replica, (used, factor) in enumerate(zip(factored.used, factored.factors, strict=True)):
        innovations, solved = ensemble.members[replica, :m] * used[:, None], np.empty(predicted.shape[1:])
        solved[order], _ = scipy.linalg.lapack.dpbtrs(factor, innovations[order], lower=True)
        products = tapered_products(deviations[replica], predicted[replica], *near)
        states[replica] += scipy.sparse.csr_array((products, near.readings, near.ends), (states.shape[1], m)) @ solved
