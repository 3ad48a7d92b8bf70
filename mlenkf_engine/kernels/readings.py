"""The kernels that weigh one row of readings against a batch of predictions."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.kernels.algebra import whiten
from mlenkf_engine.kernels.jit import kernel
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD, PREDICTION, REJECTED, VARIANCE


@kernel
def find_indefinite(covariance: Floats, found: Flags) -> bool:
    """Marks those of (replicas, m + d, m) whose leading square has a negative eigenvalue. Returns whether any has."""
    size = covariance.shape[2]
    whitener, scratch = np.empty((size, size)), np.empty(size)
    indefinite = False
    for replica in range(len(covariance)):
        found[replica] = whiten(covariance[replica, :size], whitener, scratch)
        indefinite |= found[replica]
    return indefinite


@kernel
def weigh(
    reading: Floats,
    noise: Floats,
    outlier_sigma: float,
    mean: Floats,
    covariance: Floats,
    whitener: Floats,
    scores: Floats,
) -> None:
    """Factor S^-1 = W' W, with S = covariance + noise, over the readings that are present and no outliers.

    mean (replicas, m + d) and covariance (replicas, m + d, m) begin with the predicted readings. It fills `whitener`
    (replicas, m, m) with W, and `scores` (replicas, CHANNELS, m).
    """
    size = len(reading)
    total, scratch, innovation = np.empty((size, size)), np.empty(size), np.empty(size)
    for replica in range(len(mean)):
        for i in range(size):
            variance = max(covariance[replica, i, i], 0.0) + noise[i, i]
            innovation[i] = reading[i] - mean[replica, i]
            rejected = abs(innovation[i]) > outlier_sigma * np.sqrt(variance)
            scores[replica, PREDICTION, i] = mean[replica, i]
            scores[replica, VARIANCE, i] = variance
            scores[replica, REJECTED, i] = rejected
            only_rounding = noise[i, i] == 0 and variance <= (1e-14 * mean[replica, i]) ** 2
            used = not (rejected or np.isnan(reading[i]) or only_rounding)
            for j in range(i + 1):
                total[i, j] = covariance[replica, i, j] + noise[i, j] if used else 0.0
            if not used:
                innovation[i] = 0.0
        whiten(total, whitener[replica], scratch)
        for i in range(size):
            whitened, scale = 0.0, whitener[replica, i, i]
            for j in range(i + 1):
                whitened += whitener[replica, i, j] * innovation[j]
            term = np.log(scale) - (whitened**2 + np.log(2 * np.pi)) / 2
            scores[replica, LOG_LIKELIHOOD, i] = term if scale > 0 else 0.0
