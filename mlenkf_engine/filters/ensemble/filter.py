"""The multilevel ensemble Kalman filter, as in section 2.4 of the paper. With one level it is the ordinary one.

Level 0 holds single members, and each level l above it holds pairs of a fine and a coarse one. For each reading y:

    predict    v <- Psi_l(v)                     a pair follows one Brownian path, in steps of two lengths
    moments    C = sum over l of Cov[fine] - Cov[coarse]
    gain       K = C_vh (C_hh + R)^-1            one for all levels
    update     v <- v + K (y + eta - h(v))       a pair shares its eta ~ N(0, R)

There are d states and m readings. Arrays begin with the replicas, which are independent copies of all this.
`kernels/rows.py` is the same loop compiled, which most jobs take.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.failures import update_failure
from mlenkf_engine.filters.ensemble.inflation import adapted
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.readings import Reading, Tuning
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.square_root import square_root_update
from mlenkf_engine.filters.ensemble.stand_ins import StandIn
from mlenkf_engine.filters.ensemble.tapered import sparse_update
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.gaussians.covariance import diagonal, positive_projector
from mlenkf_engine.kernels.readings import find_indefinite, weigh
from mlenkf_engine.kernels.scores import CHANNELS

_LEAST_DIVISOR = 1e-300


class JointMoments(NamedTuple):
    """Of the predicted readings h(v), and below them the states v."""

    mean: Floats  # (replicas, m + d)
    covariance: Floats  # (replicas, m + d, m), with h(v): C_hh above C_vh


class Gain(NamedTuple):
    matrix: Floats  # K (replicas, d, m), with zeros for the readings that are left out
    scores: ReadingScores  # (replicas, m)


def filter_row(ensemble: Ensemble, row: int, reading: Reading, tuning: Tuning, record: Record) -> None:
    ensemble.enter(row)
    predict(ensemble, row)
    record.note_prediction(row)

    ensemble.observe(row)
    ensemble.gather_readings(row)
    ensemble.to_update_scale(row)
    finish_row(ensemble, row, reading, tuning, record)


def finish_row(ensemble: Ensemble, row: int, reading: Reading, tuning: Tuning, record: Record) -> None:
    scores = assimilate(ensemble, row, reading, tuning, record)
    if tuning.inflation is None:
        ensemble.inflations = adapted(ensemble.inflations, reading, scores)
    if tuning.inflation != 1 and not reading.is_missing:
        ensemble.inflate(scores.inflations(ensemble.inflations))
    ensemble.from_update_scale(row)
    record.note_update(row, scores)


def assimilate(ensemble: Ensemble, row: int, reading: Reading, tuning: Tuning, record: Record) -> ReadingScores:
    """The paper's update, unless the job takes one of the two for many states, which form no gain."""
    taper = ensemble.taper(row)
    if tuning.is_square_root:
        return square_root_update(ensemble, row, reading, taper, tuning.outlier_sigma)
    if taper and tuning.is_sparse:
        scores, ridges = sparse_update(ensemble, row, reading, taper, tuning.outlier_sigma)
        record.note_repair(row, ridges)
        return scores

    moments = multilevel_moments(ensemble, row, taper.dense if taper else None)
    if ensemble.levels > 1 or (taper and taper.is_indefinite):
        record.note_repair(row, drop_negative_directions(moments.covariance, reading.covariance))
    is_gaussian = not (ensemble.system.varying_variances or ensemble.series.censoring[row].any())
    stand_in = None if is_gaussian else StandIn.of(ensemble, row, reading)
    reading = stand_in.as_reading(reading) if stand_in else reading
    gain = kalman_gain(moments, reading, tuning.outlier_sigma)
    if not reading.is_missing:
        update(ensemble, row, gain, reading)
    if stand_in:
        stand_in.correct(gain.scores)
    return gain.scores


def predict(ensemble: Ensemble, row: int) -> None:
    """v <- Psi_l(v): step every member to the row's time, each with the steps of its own level."""
    ensemble.advance(row)
    ensemble.gather_states()


def multilevel_moments(ensemble: Ensemble, row: int, taper: Floats | None) -> JointMoments:
    """Level 0's sample moments, plus those of each further level's fine members less those of its coarse ones."""
    replicas, m, d = ensemble.replicas, ensemble.rows.readings, ensemble.size
    mean, covariance = np.empty((replicas, m + d)), np.empty((replicas, m + d, m))
    if not ensemble.joint_moments(mean, covariance):
        raise update_failure(ensemble, row)
    if taper is not None:
        covariance *= taper
    return JointMoments(mean, covariance)


def drop_negative_directions(covariance: Floats, noise: Floats) -> Floats | None:
    """A sum over levels can give C_hh negative eigenvalues. Remove their directions from C_hh and C_vh, in place.

    The paper removes them from C_hh alone, which pushes members away from the reading. Returns for each replica the
    largest share of a reading's variance that this added, or None if no replica needed it.
    """
    m, is_faulty = len(noise), np.empty(len(covariance), dtype=bool)
    if not find_indefinite(covariance, is_faulty):
        return None
    faulty = covariance[is_faulty]
    covariance[is_faulty] = repaired = faulty @ positive_projector(faulty[:, :m])
    added, whole = diagonal(repaired[:, :m] - faulty[:, :m]), diagonal(repaired[:, :m] + noise)
    shares = np.zeros(len(covariance))
    shares[is_faulty] = np.max(added / np.maximum(whole, np.maximum(added, _LEAST_DIVISOR)), axis=1)
    return shares


def kalman_gain(moments: JointMoments, reading: Reading, outlier_sigma: float) -> Gain:
    """K = C_vh S^-1, with S = C_hh + R over the readings that are present and no outliers."""
    replicas, size, m = moments.covariance.shape
    gain, scores = np.empty((replicas, size - m, m)), np.empty((replicas, CHANNELS, m))
    values, noises, _ = reading.by_replica()
    weigh(values, noises, outlier_sigma, moments.mean, moments.covariance, gain, scores)
    return Gain(gain, ReadingScores(scores))


def update(ensemble: Ensemble, row: int, gain: Gain, reading: Reading) -> None:
    """v <- v + K (y + eta - h(v)), for every member on every level."""
    ensemble.innovate(row, reading)
    ensemble.correct(gain.matrix)
