"""Answers worked out without the engine."""

import numpy as np


def _scalar_kalman(readings, mean, factor, shifts, model_variance, reading_variance):
    variance, found = 0.0, []
    for reading, shift in zip(readings, shifts, strict=True):
        mean, variance = factor * mean + shift, factor**2 * variance + model_variance
        gain = variance / (variance + reading_variance)
        mean, variance = mean + gain * (reading - mean), (1 - gain) * variance
        found.append((mean, variance))
    return np.array(found).T


def exact_ornstein_uhlenbeck(job):
    readings = job["observations"]["values"]
    return _scalar_kalman(readings, 1.0, np.exp(-1), np.zeros(len(readings)), 0.125 * (1 - np.exp(-2)), 0.04)


def exact_alternating_gbm(job):
    readings = np.log(job["observations"]["values"])
    mean, variance = _scalar_kalman(readings, 0.0, 1, (-1) ** np.arange(len(readings)) / 32, 1 / 16, 1 / 16)
    return np.exp(mean + variance / 2), np.expm1(variance) * np.exp(2 * mean + variance)


def numpy_enkf(step, observe, members, times, readings, noise, steps, generator):
    """The plain filter. `step(x, t, h, generator)` moves members (d, M); returns means and variances (N, d)."""
    means, variances, now = [], [], 0.0
    for time, reading in zip(times, np.array(readings, dtype=float), strict=True):
        h = (time - now) / steps
        for k in range(steps):
            members = step(members, now + k * h, h, generator)
        now, present = time, ~np.isnan(reading)
        if present.any():
            predicted, own_noise = observe(members)[present], noise[np.ix_(present, present)]
            joint, m = np.cov(np.vstack([predicted, members])), present.sum()
            gain = joint[m:, :m] @ np.linalg.inv(joint[:m, :m] + own_noise)
            perturbations = np.linalg.cholesky(own_noise) @ generator.standard_normal(predicted.shape)
            members = members + gain @ (reading[present, None] + perturbations - predicted)
        means.append(members.mean(axis=1))
        variances.append(members.var(axis=1, ddof=1))
    return np.array(means), np.array(variances)
