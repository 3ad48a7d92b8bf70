"""The loops of `filters/ensemble/filter.py` and `particle/filter.py`, compiled, so that most rows need no Python.

It calls the same kernels in the same order. Where a row needs more than they do, it stops and says why.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers, Keys
from mlenkf_engine.kernels.ensemble import (
    Stepping,
    advance,
    advance_exactly,
    correct,
    draw_prior,
    evaluate,
    inflate,
    innovate,
)
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.machine import Machine
from mlenkf_engine.kernels.moments import covariances, kurtoses, level_differences, marginals
from mlenkf_engine.kernels.particles import Lineage, resample
from mlenkf_engine.kernels.ranks import rank
from mlenkf_engine.kernels.readings import find_indefinite, weigh
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD
from mlenkf_engine.kernels.smoothing import Pairs, hold, measure

DONE, AFTER_ROW_FAILED, PREDICTION_FAILED, UPDATE_FAILED, INDEFINITE = range(5)  # why it stopped


class Members(NamedTuple):
    values: Floats  # (replicas, rows, columns)
    segments: Integers  # (filters, segments, ...): for each of two coupled filters, which share the replicas equally
    keys: Keys
    pairs: Pairs  # without rows unless the job smooths
    lineage: Lineage  # the same, for particles


class Tapes(NamedTuple):
    stepping: Stepping
    after_row: Machine
    observe: Machine
    to_update_scale: Machine
    from_update_scale: Machine
    signal: Machine


class Schedule(NamedTuple):
    """What is known of the N rows beforehand."""

    first_event: int
    priors: Integers  # (N,): the one that a row starts from, or -1 if it follows another
    prior_means: Floats
    prior_spreads: Floats
    starts: Floats  # (N,)
    times: Floats  # (N,)
    first_pieces: Integers  # (N + 1,)
    pieces: Floats
    transitions: Floats  # (N, d, ...) under the exact scheme, or else empty
    held_inputs: Floats  # (N, k)
    inputs: Floats  # (N, k)
    inputs_of_observe: Floats  # (N, ...)
    readings: Floats  # (N, m)
    noises: Floats  # (1 or N, m, m or 1)
    noise_roots: Floats  # the same
    outlier_sigma: float
    inflation: float


class Moments(NamedTuple):
    """A record's arrays (N, replicas, ...). Those that it does not keep are empty."""

    predicted_mean: Floats
    predicted_variance: Floats
    predicted_kurtosis: Floats
    scores: Floats
    mean: Floats
    variance: Floats
    covariance: Floats
    kurtosis: Floats
    level_mean: Floats
    level_variance: Floats
    signal_mean: Floats
    signal_variance: Floats
    effective: Floats  # only for particles


@helper
def _has_other_than(values: Floats, nothing: float) -> bool:
    """NaN counts as nothing too."""
    found = False
    for value in values:
        found |= value == value and value != nothing
    return found


@kernel
def run_rows(
    members: Members, tapes: Tapes, schedule: Schedule, record: Moments, first: int, last: int, stop: Flags
) -> tuple[int, int, int]:
    """Returns the row at which it stopped, why, and the faults of the last tape."""
    values, segments, keys, filters = members.values, members.segments[0], members.keys, len(members.segments)
    replicas, m, d, faults = len(values), tapes.stepping.first_state, tapes.stepping.states, 0
    mean, covariance, gain = np.empty((replicas, m + d)), np.empty((replicas, m + d, m)), np.empty((replicas, d, m))
    factors, is_indefinite, has_particles = np.empty(replicas), np.empty(replicas, np.bool_), len(record.effective) > 0
    for row in range(first, last):
        start, time, inputs = schedule.starts[row], schedule.times[row], schedule.inputs[row]
        event, prior, held = schedule.first_event + 2 * row, schedule.priors[row], schedule.held_inputs[row]

        if row and prior >= 0:
            draw_prior(values, segments, keys, -row, m, schedule.prior_means[prior], schedule.prior_spreads[prior])
            evaluate(values, tapes.from_update_scale, time, inputs)
        elif prior < 0 and len(tapes.after_row.body):
            evaluate(values, tapes.after_row, start, held)
            if not marginals(values, m, segments, record.predicted_mean[row], record.predicted_variance[row]):
                return row, AFTER_ROW_FAILED, faults

        pieces = schedule.pieces[schedule.first_pieces[row] : schedule.first_pieces[row + 1]]
        if len(pieces) and (prior >= 0 or not has_particles):
            rank(values, segments, m, d, filters)
        if len(pieces) and len(schedule.transitions):
            evaluate(values, tapes.to_update_scale, time, inputs)
            advance_exactly(values, segments, keys, event, m, schedule.transitions[row])
            evaluate(values, tapes.from_update_scale, time, inputs)
        elif len(pieces):
            faults = 0
            for which in range(filters):
                own = slice(which * replicas // filters, (which + 1) * replicas // filters)
                stepped = members.segments[which]
                faults |= advance(
                    values[own], stepped, keys[own], event, tapes.stepping, start, time, pieces, held, stop
                )
        if stop[0]:
            return row, DONE, faults
        if not marginals(values, m, segments, record.predicted_mean[row], record.predicted_variance[row]):
            return row, PREDICTION_FAILED, faults
        if len(record.kurtosis):
            kurtoses(values, m, segments, record.predicted_kurtosis[row])
        if 0 < row < len(members.pairs.mean):
            hold(members.pairs, 1, values, m)
            measure(members.pairs, segments, row - 1)

        scores = record.scores[row]
        evaluate(values, tapes.observe, time, schedule.inputs_of_observe[row])
        if has_particles:
            rank(values, segments, m, d, filters)
            if not resample(values, segments, keys, event + 1, d, scores, record.effective[row], members.lineage, row):
                return row, UPDATE_FAILED, faults
        else:
            reading, noise = schedule.readings[row : row + 1], min(row, len(schedule.noises) - 1)
            evaluate(values, tapes.to_update_scale, time, inputs)
            if not covariances(values, 0, segments, mean, covariance):
                return row, UPDATE_FAILED, faults
            if len(segments) > 1 and find_indefinite(covariance, is_indefinite):
                return row, INDEFINITE, faults
            weigh(reading, schedule.noises[noise:], schedule.outlier_sigma, mean, covariance, gain, scores)
            if _has_other_than(reading[0], np.nan):
                rank(values, segments, m, d, filters)
                innovate(values, segments, keys, event + 1, d, reading, schedule.noise_roots[noise:])
                correct(values, gain)
                if schedule.inflation != 1:
                    for replica in range(replicas):
                        is_used = _has_other_than(scores[replica, LOG_LIKELIHOOD], 0.0)
                        factors[replica] = schedule.inflation if is_used else 1.0
                    marginals(values, m, segments, record.mean[row], record.variance[row])
                    inflate(values, m, record.mean[row], factors)
            evaluate(values, tapes.from_update_scale, time, inputs)

        if len(record.covariance):
            is_finite = covariances(values, m, segments, record.mean[row], record.covariance[row])
        else:
            is_finite = marginals(values, m, segments, record.mean[row], record.variance[row])
        if not is_finite:
            return row, UPDATE_FAILED, faults
        if len(record.kurtosis):
            kurtoses(values, m, segments, record.kurtosis[row])
        if len(record.level_mean):
            level_differences(values, m, segments, record.level_mean[row], record.level_variance[row])
        if len(record.signal_mean):
            evaluate(values, tapes.signal, time, inputs)
            marginals(values, 0, segments, record.signal_mean[row], record.signal_variance[row])
        if row < len(members.pairs.mean):
            hold(members.pairs, 0, values, m)
    return last, DONE, faults
