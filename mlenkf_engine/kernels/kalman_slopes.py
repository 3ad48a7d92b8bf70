"""The slopes of the exact log-likelihood by every matrix of every row, from one pass back over the rows.

It is the disturbance smoother of de Jong and of Koopman. For a belief N(mean, covariance), the likelihood of all later
readings has the slopes r by the mean and (r r' - N) / 2 by the covariance.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import padded, whiten
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.scores import LOG_LIKELIHOOD, PREDICTION


class Matrices(NamedTuple):
    """Of n rows. Where it holds slopes, those in the place of a root are by its covariance."""

    transitions: Floats  # (n, d, d + 1)
    noise_roots: Floats  # (n, d, d)
    observe: Floats  # (n, m, d + 1)
    reading_roots: Floats  # (n, m, m)


@helper
def _product(out: Floats, a: Floats, b: Floats, weight: float, own_weight: float) -> None:
    """out = weight a b + own_weight out. Lines of `a` and columns of `b` that `out` lacks are left out."""
    for i in range(out.shape[0]):
        for j in range(out.shape[1]):
            value = 0.0
            for k in range(min(a.shape[1], len(b))):
                value += a[i, k] * b[k, j]
            out[i, j] = weight * value + (own_weight * out[i, j] if own_weight else 0.0)


@helper
def _by_covariance(out: Floats, by_mean: Floats, curvature: Floats) -> None:
    for i in range(len(out)):
        for j in range(len(out)):
            out[i, j] = (by_mean[i, 0] * by_mean[j, 0] - (curvature[i, j] + curvature[j, i]) / 2) / 2


@kernel
def slopes_of_rows(
    model: Matrices, readings: Floats, scores: Floats, means: Floats, roots: Floats, r: Floats, n: Floats, out: Matrices
) -> None:
    """means and roots are the beliefs before each row. r (d, 1) and n (d, d) are carried back over all rows."""
    m, d = readings.shape[1], means.shape[1]
    moved, with_start, predicted, held = np.empty((d, d)), np.empty((d, d)), np.empty((d, d)), np.empty((d, d))
    cross, gain, pulled, weighted = np.empty((m, d)), np.empty((m, d)), np.empty((m, d)), np.empty((m, d))
    total, whitener, scratch = np.zeros((m, padded(m)))[:, :m], np.empty((m, padded(m)))[:, :m], np.empty(m)
    precision, innovation, u, smoothed = np.empty((m, m)), np.empty((m, 1)), np.empty((m, 1)), np.empty((d, 1))
    for row in range(len(readings) - 1, -1, -1):
        step, observe = model.transitions[row], model.observe[row]
        noise, errors = model.noise_roots[row], model.reading_roots[row]

        # The filter's covariances, and the transpose of its gain.
        _product(moved, step, roots[row], 1.0, 0.0)
        _product(with_start, moved, roots[row].T, 1.0, 0.0)
        _product(predicted, moved, moved.T, 1.0, 0.0)
        _product(predicted, noise, noise.T, 1.0, 1.0)
        _product(cross, observe, predicted, 1.0, 0.0)
        _product(total, cross, observe.T, 1.0, 0.0)
        _product(total, errors, errors.T, 1.0, 1.0)
        for j in range(m):
            is_used = scores[row, LOG_LIKELIHOOD, j] != 0
            innovation[j, 0] = readings[row, j] - scores[row, PREDICTION, j] if is_used else 0.0
            for k in range(0 if is_used else m):
                total[j, k] = total[k, j] = 0.0
        whiten(total, whitener, scratch)
        _product(precision, whitener.T, whitener, 1.0, 0.0)
        _product(gain, precision, cross, 1.0, 0.0)

        # Back through the update. `precision` becomes for u what n is for r.
        _product(u, precision, innovation, 1.0, 0.0)
        _product(u, gain, r, -1.0, 1.0)
        _product(r, observe.T, u, 1.0, 1.0)
        _product(pulled, gain, n, 1.0, 0.0)
        _product(precision, pulled, gain.T, 1.0, 1.0)
        _by_covariance(out.reading_roots[row], u, precision)
        _product(weighted, precision, observe, -1.0, 0.0)
        _product(weighted, gain, n, 1.0, 1.0)
        _product(n, observe.T, weighted, -1.0, 1.0)
        _product(n, pulled.T, observe, -1.0, 1.0)
        _product(smoothed, predicted, r, 1.0, 0.0)
        _product(smoothed, step, means[row].reshape(d, 1), 1.0, 1.0)
        _product(out.observe[row, :, :d], weighted, predicted, 1.0, 0.0)
        for j in range(m):
            out.observe[row, j, d] = u[j, 0]
            for i in range(d):
                out.observe[row, j, i] += u[j, 0] * (smoothed[i, 0] + step[i, d])

        # Back through the prediction.
        _by_covariance(out.noise_roots[row], r, n)
        _product(out.transitions[row, :, :d], out.noise_roots[row], with_start, 2.0, 0.0)
        for i in range(d):
            out.transitions[row, i, d] = smoothed[i, 0] = r[i, 0]
            for k in range(d):
                out.transitions[row, i, k] += r[i, 0] * means[row, k]
                moved[i, k] = (n[i, k] + n[k, i]) / 2
        _product(r, step.T, smoothed, 1.0, 0.0)
        _product(held, moved, step, 1.0, 0.0)
        _product(n, step.T, held, 1.0, 0.0)
