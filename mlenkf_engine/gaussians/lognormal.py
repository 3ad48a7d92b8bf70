"""From moments on the scale of the update, where some states are logarithms, to those of the states."""

import numpy as np

from mlenkf_engine.arrays import Floats


def marginals(mean: Floats, variance: Floats, logs: list[int]) -> tuple[Floats, Floats]:
    mean, variance = mean.copy(), variance.copy()
    mean[..., logs] = np.exp(mean[..., logs] + variance[..., logs] / 2)
    variance[..., logs] = np.expm1(variance[..., logs]) * mean[..., logs] ** 2
    return mean, variance


def covariances(state_mean: Floats, covariance: Floats, logs: list[int]) -> Floats:
    covariance, (rows, columns) = covariance.copy(), np.ix_(logs, logs)
    covariance[..., rows, columns] = np.expm1(covariance[..., rows, columns])
    covariance[..., logs, :] *= state_mean[..., logs, None]
    covariance[..., :, logs] *= state_mean[..., None, logs]
    return covariance


def on_the_update_scale(mean: Floats, covariance: Floats, logs: list[int]) -> tuple[Floats, Floats]:
    """The way back, from the states' own mean and covariance."""
    mean, covariance, (rows, columns) = mean.copy(), covariance.copy(), np.ix_(logs, logs)
    covariance[..., logs, :] /= mean[..., logs, None]
    covariance[..., :, logs] /= mean[..., None, logs]
    covariance[..., rows, columns] = np.log1p(covariance[..., rows, columns])
    mean[..., logs] = np.log(mean[..., logs]) - covariance[..., logs, logs] / 2
    return mean, covariance
