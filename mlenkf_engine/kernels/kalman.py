"""The Kalman filter in square-root form, whose covariances cannot turn negative however unequal the scales.

It works on one joint Gaussian of the m readings and then the d states: a `mean` (m + d,) and a `root`
(m + d, 2 d + m) with root root' the covariance. Conditioning on a reading is a reflection of the root's columns.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import add_multiple, dot, norm, reflect
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD, PREDICTION, REJECTED, VARIANCE

_ROUNDING = 1e-14


@helper
def _map(
    matrix: Floats, mean: Floats, root: Floats, noise_root: Floats, first: int, to_mean: Floats, to_root: Floats
) -> None:
    """The image of a Gaussian under matrix (z, 1), plus noise whose root fills the columns from `first` on."""
    for i in range(len(matrix)):
        to_mean[i] = dot(matrix[i], mean, len(mean)) + matrix[i, len(mean)]
        for column in range(to_root.shape[1]):
            to_root[i, column] = noise_root[i, column - first] if 0 <= column - first < noise_root.shape[1] else 0.0
        for k in range(len(mean)):
            if matrix[i, k] != 0:
                add_multiple(to_root[i], matrix[i, k], root[k], first)


@helper
def _update(mean: Floats, root: Floats, reading: Floats, floors: Floats, scores: Floats) -> int:
    """Condition on each reading in turn. Returns how many columns of the root that used up."""
    used = 0
    for j in range(len(reading)):
        # What the state and the earlier readings determine has nothing to add.
        if np.isnan(reading[j]) or scores[REJECTED, j] or norm(root[j, used:]) <= floors[j]:
            continue
        reflect(root, j, used)
        whitened = (reading[j] - mean[j]) / root[j, used]
        scores[LOG_LIKELIHOOD, j] = -np.log(abs(root[j, used])) - (whitened**2 + np.log(2 * np.pi)) / 2
        for i in range(j + 1, len(mean)):
            mean[i] += root[i, used] * whitened
        used += 1
    return used


@kernel
def filter_rows(
    transitions: Floats,
    noise_roots: Floats,
    observe: Floats,
    reading_roots: Floats,
    readings: Floats,
    periods: Floats,
    inflation: float,
    outlier_sigma: float,
    means: Floats,
    roots: Floats,
    predicted_means: Floats,
    predicted_variances: Floats,
    all_scores: Floats,
) -> None:
    """Over n rows. means (n + 1, d) and roots (n + 1, d, d) begin with the belief before them.

    It fills the rest of these, the predicted moments (n, d), and `all_scores` (n, CHANNELS, m), which must be zero.
    The prediction of a reading that has one of the `periods` is moved by whole turns to lie nearest to it.
    """
    m, d = readings.shape[1], means.shape[1]
    mean, root, floors = np.empty(m + d), np.empty((m + d, 2 * d + m)), np.empty(m + d)
    factors = np.empty(d)
    for row in range(len(readings)):
        scores = all_scores[row]
        _map(transitions[row], means[row], roots[row], noise_roots[row], d, mean[m:], root[m:])
        _map(observe[row], mean[m:], root[m:], reading_roots[row], 2 * d, mean[:m], root[:m])
        for i in range(d):
            floors[m + i] = _ROUNDING * norm(root[m + i])
            predicted_means[row, i], predicted_variances[row, i] = mean[m + i], norm(root[m + i]) ** 2
        has_exact_reading = has_reading = False
        for j in range(m):
            if periods[j] and not np.isnan(readings[row, j]):
                mean[j] += periods[j] * np.rint((readings[row, j] - mean[j]) / periods[j])
            scores[PREDICTION, j], scores[VARIANCE, j] = mean[j], norm(root[j]) ** 2
            scores[REJECTED, j] = abs(readings[row, j] - mean[j]) > outlier_sigma * norm(root[j])
            floors[j] = _ROUNDING * norm(root[j])
            for i in range(d):
                floors[j] += abs(observe[row, j, i]) * floors[m + i]
            has_exact_reading |= norm(reading_roots[row, j]) == 0
            has_reading |= not (np.isnan(readings[row, j]) or scores[REJECTED, j])

        used = _update(mean, root, readings[row], floors, scores)
        for i in range(d):
            # What an exact reading leaves of a variance is rounding noise.
            known = has_exact_reading and norm(root[m + i, used:]) <= floors[m + i]
            factors[i] = 0.0 if known else inflation if has_reading else 1.0
        for i in range(d):
            reflect(root, m + i, used + i)
            means[row + 1, i] = mean[m + i]
            for k in range(d):
                roots[row + 1, i, k] = factors[i] * root[m + i, used + k] if k <= i else 0.0
