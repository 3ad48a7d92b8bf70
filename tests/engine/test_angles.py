"""Angles that are uncertain by much of a turn, against a grid on the circle."""

import numpy as np
import pytest

from benchmarks.claims.surprises import posterior_on_a_circle
from mlenkf_engine import run
from tests.jobs import assert_within_sampling_error, changed

GAP = [10, None, None, None, None, 200, 210]
HEADING = {
    "model": {"states": ["h"], "drift": [0], "diffusion": 40, "periods": {"h": 360}, "observation_covariance": 225},
    "prior": {"time": 0, "mean": [0], "covariance": 100},
    "observations": {"values": GAP},
    "method": {"name": "particle", "seed": 1},
}


def warning_of(result):
    return "".join(each.message for each in result.warnings if each.code == "wide_angle")


def test_a_smoothed_angle_in_a_gap_is_taken_about_its_mean_direction():
    readings = np.array(GAP, dtype=float) / 360
    truth = posterior_on_a_circle(np.arange(720) / 720, 10 / 360, 40 / 360, 15 / 360, readings).in_units(360)
    assert truth.smoothed_mean[3, 0] % 360 == pytest.approx(223.8, abs=0.2)
    result = run(HEADING | {"smooth": True})
    assert result.accuracy.met
    errors = (result.smoothed.mean - truth.smoothed_mean + 180) % 360 - 180
    assert_within_sampling_error(errors, 0, result.smoothed.standard_error, bias=0.2)
    np.testing.assert_allclose(result.smoothed.variance**0.5, truth.smoothed_variance**0.5, rtol=0.05)


@pytest.mark.parametrize("name", ["kalman", "mlenkf"])
def test_a_gaussian_filter_says_that_it_follows_only_the_short_way_round(name):
    job = changed(HEADING, method={"name": name})
    assert "at t = 6 may have been reached either way round" in warning_of(run(job))
    assert not warning_of(run(changed(job, observations={"values": [10, None, 50, 80]})))


@pytest.mark.parametrize("name", ["kalman", "mlenkf", "particle"])
def test_an_angle_without_a_direction_is_warned_of(name):
    result = run(changed(HEADING, observations={"values": [10]}, forecast_times=[2, 40], method={"name": name}))
    assert "anywhere on the circle at t = 40" in warning_of(result)
    assert name == "kalman" or result.accuracy.met
