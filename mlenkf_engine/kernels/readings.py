"""The kernels that weigh one row of readings against a batch of predictions."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.kernels.algebra import padded, transform, whiten
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD, PREDICTION, REJECTED, VARIANCE


@kernel
def find_indefinite(covariance: Floats, found: Flags) -> bool:
    """Marks those of (replicas, m + d, m) whose leading square has a negative eigenvalue. Returns whether any has."""
    size = covariance.shape[2]
    square, whitener, scratch = np.zeros((size, padded(size))), np.empty((size, padded(size))), np.empty(size)
    indefinite = False
    for replica in range(len(covariance)):
        for i in range(size):
            for j in range(size):
                square[i, j] = covariance[replica, i, j]
        found[replica] = whiten(square[:, :size], whitener, scratch)
        indefinite |= found[replica]
    return indefinite


@helper
def _gain(cross_covariance: Floats, whitener: Floats, room: Floats, gain: Floats) -> None:
    """(C W') W, which keeps more digits than C times the inverse. `room` (4, k, k) begins as zeros."""
    size, transposed, halfway, whole, zeros = len(whitener), room[0], room[1], room[2], room[3, 0]
    for i in range(size):
        for j in range(size):
            transposed[j, i] = whitener[i, j]
    for first in range(0, len(gain), len(halfway)):
        count = min(len(halfway), len(gain) - first)
        transform(halfway[:count], zeros, cross_covariance[first:], transposed[:size, :size], False)
        transform(whole[:count], zeros, halfway, whitener[:, :size], False)
        for i in range(count):
            for j in range(size):
                gain[first + i, j] = whole[i, j]


@kernel
def weigh(
    readings: Floats,
    noises: Floats,
    outlier_sigma: float,
    mean: Floats,
    covariance: Floats,
    gain: Floats,
    scores: Floats,
) -> None:
    """K = C_vh S^-1, with S = C_hh + R over the readings that are present and no outliers.

    mean (replicas, m + d) and covariance (replicas, m + d, m) begin with the predicted readings. The `readings`
    are (1 or replicas, m), and each of their `noises` is R or its diagonal as one column.
    It fills `gain` (replicas, d, m) and `scores` (replicas, CHANNELS, m).
    """
    size, is_dense = readings.shape[1], noises.shape[2] > 1
    total, whitener = np.zeros((size, padded(size))), np.empty((size, padded(size)))
    scratch, innovation, room = np.empty(size), np.empty(size), np.zeros((4, padded(size), padded(size)))
    for replica in range(len(mean)):
        reading, noise = readings[replica % len(readings)], noises[replica % len(readings)]
        for i in range(size):
            own_noise = noise[i, i if is_dense else 0]
            variance = max(covariance[replica, i, i], 0.0) + own_noise
            innovation[i] = reading[i] - mean[replica, i]
            rejected = abs(innovation[i]) > outlier_sigma * np.sqrt(variance)
            scores[replica, PREDICTION, i] = mean[replica, i]
            scores[replica, VARIANCE, i] = variance
            scores[replica, REJECTED, i] = rejected
            only_rounding = own_noise == 0 and variance <= (1e-14 * mean[replica, i]) ** 2
            used = not (rejected or np.isnan(reading[i]) or only_rounding)
            for j in range(i):
                total[j, i] = covariance[replica, i, j] + (noise[i, j] if is_dense else 0.0) if used else 0.0
            total[i, i] = covariance[replica, i, i] + own_noise if used else 0.0
            if not used:
                innovation[i] = 0.0
        whiten(total[:, :size], whitener, scratch)
        for i in range(size):
            whitened, scale = 0.0, whitener[i, i]
            for j in range(i + 1):
                whitened += whitener[i, j] * innovation[j]
            term = np.log(scale) - (whitened**2 + np.log(2 * np.pi)) / 2
            scores[replica, LOG_LIKELIHOOD, i] = term if scale > 0 else 0.0
        _gain(covariance[replica, size:], whitener, room, gain[replica])
