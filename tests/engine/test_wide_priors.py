"""A prior of variance 1e10 over readings of 1e-3, against least squares."""

import numpy as np
import pytest
from scipy.linalg import expm

from mlenkf_engine import run
from tests.jobs import KALMAN, assert_within_sampling_error, changed, plan, unread

METHODS = [
    KALMAN,
    {"seed": 1},
    {"seed": 1, "name": "enkf", "sampling": "plain"},
    plan(1 / 64, [2000]),
    plan(1 / 16, [2000, 100, 100], sampling="auto"),
]
MODELS = {
    "line": (["y", "0"], [[0, 1], [0, 0]], [[1, 0]]),
    "parabola, read twice": (["y", "z", "0"], np.eye(3, k=1), [[1, 0, 0], [1, 0, 0]]),
    "trend and season": (
        ["y", "0", "u", "-z"],
        [[0, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1], [0, 0, -1, 0]],
        [[1, 0, 1, 0]],
    ),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", MODELS)
def test_the_smoother_gives_least_squares(name, method):
    (drift, matrix, observe), times = MODELS[name], np.arange(8.0)
    readings = np.random.default_rng(0).normal(times[:, None], 0.03, (8, len(observe)))
    job = unread(drift, 0, 0, 1e10, times, observe=observe, observation_covariance=1e-3)
    result = run(changed(job, observations={"values": readings}, smooth=True, method=method))

    flows = expm(np.multiply.outer(times, matrix))
    regressors = (observe @ flows).reshape(-1, len(drift))
    mean = flows @ np.linalg.lstsq(regressors, readings.ravel())[0]
    variance = np.einsum("nij,jk,nik->ni", flows, 1e-3 * np.linalg.inv(regressors.T @ regressors), flows)
    smoothed = result.smoothed
    assert_within_sampling_error(smoothed.mean, mean, smoothed.standard_error, bias=1e-5)
    assert np.all(smoothed.standard_error < 0.03 * variance**0.5)
    np.testing.assert_allclose(smoothed.variance**0.5, variance**0.5, rtol=0.03)
    np.testing.assert_allclose(result.variance[-1] ** 0.5, variance[-1] ** 0.5, rtol=0.03)


@pytest.mark.parametrize("hidden", ["", " + 1e-30 * tanh(x)"], ids=["linear", "nonlinear"])
@pytest.mark.parametrize("method", METHODS[1:])
def test_with_noise_it_gives_the_exact_smoother(method, hidden):
    job = unread(["y", "0"], [0.02, 0.01], 0, 1e10, range(5), observation_covariance=1e-3)
    job = changed(job, observations={"values": [1, 2.1, None, 2.9, 4]}, smooth=True)
    exact = run(job | {"method": KALMAN}).smoothed
    smoothed = run(changed(job, model={"drift": ["y" + hidden, "0"]}, method=method)).smoothed
    assert_within_sampling_error(smoothed.mean, exact.mean, smoothed.standard_error, bias=1e-5)
    np.testing.assert_allclose(smoothed.variance**0.5, exact.variance**0.5, rtol=0.04)


def test_three_readings_of_a_moving_point():
    job = unread(["y", "0"], 0, 0, 1e10, [0, 1, 2], observation_covariance=0.01)
    result = run(changed(job, observations={"values": [1, 2.1, 2.9]}, smooth=True))
    assert result.accuracy.met
    np.testing.assert_allclose(result.smoothed.mean[0], [1.05, 0.95], atol=0.02 * 0.005**0.5)
    np.testing.assert_allclose(result.smoothed.variance[0], [0.01 / 1.2, 0.005], rtol=0.02)
