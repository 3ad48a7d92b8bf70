"""What `observe` measures, filtered, smoothed and forecast."""

import json

import numpy as np
import pytest
from scipy import stats

from mlenkf_engine import run
from mlenkf_engine.tables.result_csv import result_columns
from tests.jobs import KALMAN, changed, field, oscillator, plan, random_walk, unread

AHEAD = {"smooth": True, "forecast_horizon": 2}


def parts(result):
    return [result, result.smoothed, result.forecast]


def assert_close(signal, mean, variance, share):
    """In the root mean square over rows: the mean within that share of a deviation, and the deviation within 5%."""
    assert np.sqrt(np.mean((signal.mean - mean) ** 2 / variance)) < share
    assert np.sqrt(np.mean((np.sqrt(signal.variance / variance) - 1) ** 2)) < 0.05


def test_level_and_season_with_gaps_are_those_of_statsmodels():
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    values = np.sin(np.arange(60) * np.pi / 6) + np.random.default_rng(0).normal(0, 0.3, 60).cumsum()
    values[20:27] = np.nan
    theirs = UnobservedComponents(values, "llevel", freq_seasonal=[{"period": 12, "harmonics": 1}])
    theirs.ssm.initialize_known(np.zeros(3), 9 * np.eye(3))
    theirs = theirs.smooth([0.2, 0.1, 0.01])
    model = {"states": ["level", "c", "s"], "drift": [0, "pi / 6 * s", "-pi / 6 * c"], "observe": ["level + c"]}
    model |= {"diffusion": [0.1**0.5, 0.1, 0.1], "observation_covariance": 0.2}
    job = {"model": model, "prior": {"mean": 0, "covariance": 9}, "observations": {"values": values}, **AHEAD}
    ours = run(job | {"method": KALMAN, "statistics": {"covariance": "diagonal"}})
    for part, kind in zip(parts(ours), ["filtered", "smoothed", "predicted"], strict=True):
        rows = (60, 61) if kind == "predicted" else (0, 59)
        expected = theirs.get_prediction(*rows, information_set=kind, signal_only=True)
        np.testing.assert_allclose(part.signal.mean[:, 0], expected.predicted_mean, atol=1e-7)
        np.testing.assert_allclose(part.signal.variance[:, 0], expected.var_pred_mean, rtol=1e-6)


@pytest.mark.parametrize("name", ["mlenkf", "particle"])
def test_ensembles_find_the_exact_signal(name):
    exact = run(oscillator(**AHEAD))
    found = run(oscillator(method={"name": name, "seed": 1}, statistics={"covariance": "diagonal"}, **AHEAD))
    assert found.accuracy.met
    assert found.smoothed.covariance is None
    for ours, theirs in zip(parts(found), parts(exact), strict=True):
        assert_close(ours.signal, theirs.signal.mean, theirs.signal.variance, 0.05)


@pytest.mark.parametrize("name", ["mlenkf", "particle"])
def test_a_nonlinear_signal_that_is_never_read_has_the_moments_of_a_square(name):
    exact = run(random_walk(**AHEAD))
    rows = {"values": [[1, None], [2, None], [3, None]]}
    job = random_walk(model={"observe": ["x", "x^2"]}, observations=rows, method={"name": name, "seed": 1}, **AHEAD)
    for ours, theirs in zip(parts(run(job)), parts(exact), strict=True):
        mean, variance = theirs.mean, theirs.variance
        moments = np.hstack([mean, mean**2 + variance]), np.hstack([variance, 4 * mean**2 * variance + 2 * variance**2])
        assert_close(ours.signal, *moments, 0.05)


@pytest.mark.parametrize("method", [KALMAN, {"seed": 1}])
def test_a_reading_on_the_log_scale_has_a_signal_on_its_own(method):
    model = {"drift": ["0.1 * x"], "diffusion": "0.3 * x", "transform": {"x": "log"}, "observation_transform": "log"}
    job = random_walk(model=model | {"observe": ["3 * x"]}, prior={"mean": 1, "covariance": 0.1}, method=method)
    for part in parts(run(changed(job, **AHEAD))):
        np.testing.assert_allclose(part.signal.mean, 3 * part.mean, rtol=1e-9)
        np.testing.assert_allclose(part.signal.variance, 9 * part.variance, rtol=1e-9)


def test_that_of_a_binomial_reading_is_its_probability():
    noise = {"observation_covariance": None, "observation_noise": {"distribution": "binomial", "trials": "n"}}
    job = unread("0", 0, 0, 1, times=[1, 2], observe=["1 / (1 + exp(-x))"], **noise)
    result = run(changed(job, observations={"values": [7, None], "inputs": {"n": [10, 20]}}))
    x = np.linspace(-8, 8, 2001)
    chance = 1 / (1 + np.exp(-x))
    weights = stats.norm.pdf(x) * stats.binom.pmf(7, 10, chance)
    mean = np.average(chance, weights=weights)
    assert_close(result.signal, mean, np.average((chance - mean) ** 2, weights=weights), 0.05)
    assert result.readings.trials.tolist() == [[10], [20]]


def test_a_bearing_across_the_cut_is_shown_as_its_readings_are():
    job = unread(["0", "0"], 0.01, [-10, 0], 0.25, [1, 2], observe=["atan2(y, x)"], observation_covariance=0.01)
    job = changed(job, model={"observation_periods": [2 * np.pi]}, observations={"values": [3.1, -3.12]}, **AHEAD)
    for part in parts(run(job)):
        assert np.abs(part.signal.mean) == pytest.approx(np.pi, abs=0.05)
        assert part.signal.variance == pytest.approx(part.variance[:, 1:] / 100, rel=0.1)


def test_that_of_a_field_is_its_value_at_the_sensor():
    result = run(changed(field(diffusion=0.3, times=[1, 2]), observations={"values": [0.4, None]}, forecast_horizon=1))
    for part in (result, result.forecast):
        assert_close(part.signal, part.mean[:, 8:9], part.variance[:, 8:9], 0.05)


def test_an_update_that_leaves_it_undefined_fails_no_job():
    job = unread("0", 0, 1, 0.01, [0], observe=["sqrt(x)"], observation_covariance=1e-4, method=plan(1, [200]))
    for method in (job["method"], {"seed": 1}):
        result = run(changed(job, observations={"values": [0.2]}, method=method))
        assert json.loads(result.to_json())["signal"] == {"mean": [[None]], "variance": [[None]]}
        assert result.accuracy is None or result.accuracy.met


def test_the_csv_has_it_after_the_columns_of_earlier_releases():
    result = run(oscillator(**AHEAD))
    columns, ahead = result_columns(json.loads(result.to_json())), len(result.forecast.times)
    assert all("signal_" in name for name in [*columns][[*columns].index("kind") + 1 :])
    assert columns["signal_mean_1"] == [*result.signal.mean[:, 1], *result.forecast.signal.mean[:, 1]]
    assert columns["smoothed_signal_variance_0"] == [*result.smoothed.signal.variance[:, 0], *[None] * ahead]
