"""Smooths particles by their lineage: a member counts as often as it has descendants at a later row."""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.filters.angles import gathered
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels.descendants import count_descendants
from mlenkf_engine.kernels.particles import Lineage
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.calculus import evaluate

_NUMBERS_AT_ONCE = 2**17


def empty_lineage(rows: int, replicas: int, states: int, members: int) -> Lineage:
    return Lineage(
        states=np.empty((rows, replicas, states, members)),
        ancestors=np.empty((rows, replicas, members), np.uint32),
        is_weighted=np.zeros(rows, dtype=bool),
        weights=np.empty((rows, replicas, members)),
    )


NO_LINEAGE = empty_lineage(0, 0, 0, 0)


def smooth_by_lineage(problem: Problem, lineage: Lineage, record: Arrays, heartbeat: Callable[[], None]) -> None:
    """Fills the record's smoothed moments."""
    rows, replicas, states, members = lineage.states.shape
    is_last, periods = np.append(problem.series.from_the_prior[1:rows], True), problem.system.state_periods
    counts, at_once = np.empty((rows, members)), max(_NUMBERS_AT_ONCE // (states * members), 1)
    lag = rows if problem.lag is None else min(problem.lag, rows)
    # With more states, neighbours lie too far apart. Without noise, nothing would wash out the blur of sharing.
    shares = states == 1 and bool(problem.system.equation.diffusion)
    for replica in range(replicas):
        ancestors = np.ascontiguousarray(lineage.ancestors[:, replica])
        values = np.ascontiguousarray(lineage.states[: rows if shares else 0, replica, 0])
        weights = np.ascontiguousarray(lineage.weights[: rows if lineage.is_weighted.any() else 0, replica])
        count_descendants(ancestors, values, is_last, lineage.is_weighted, weights, lag, counts)
        for part in (slice(first, min(first + at_once, rows)) for first in range(0, rows, at_once)):
            heartbeat()
            mean, covariance = weighted_moments(lineage.states[part, replica], counts[part] / members, periods)
            record["smoothed_mean"][part, replica] = mean
            record["smoothed_variance"][part, replica] = diagonal(covariance)
            if "smoothed_covariance" in record:
                record["smoothed_covariance"][part, replica] = covariance
            if "smoothed_signal_mean" in record:
                signal = _signal(problem, part, lineage.states[part, replica], counts[part] / members)
                record["smoothed_signal_mean"][part, replica], record["smoothed_signal_variance"][part, replica] = (
                    signal
                )


def _signal(problem: Problem, rows: slice, states: Floats, weights: Floats) -> tuple[Floats, Floats]:
    system, series = problem.system, problem.series
    each = evaluate(system.signals, series.times[rows, None], series.inputs[rows, None], states.swapaxes(0, 1))
    values = np.stack([np.where(weights > 0, own, 0) for own in each], axis=1)
    mean, covariance = weighted_moments(values, weights, system.reading_periods)
    return mean, diagonal(covariance)


def weighted_moments(states: Floats, weights: Floats, periods: Floats) -> tuple[Floats, Floats]:
    """Of states (n, d, members) under weights (n, members)."""
    for i in np.flatnonzero(periods):
        states[:, i] = gathered(states[:, i], weights, periods[i])
    origin = states[..., :1]  # so that a state without spread has none
    mean = origin + (states - origin) @ weights[..., None]
    deviations = states - mean
    return mean[..., 0], (deviations * weights[:, None]) @ deviations.mT
