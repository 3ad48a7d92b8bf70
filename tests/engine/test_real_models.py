"""Inputs, bounds, outliers and dates, in every method."""

import numpy as np
import pytest

from mlenkf_engine import FilterError, run
from tests.jobs import KALMAN, assert_within_sampling_error, oscillator, plan, random_walk, refusal_of

METHODS = [KALMAN, plan(0.5, [20_000], name="enkf"), plan(0.5, [20_000, 100]), {"seed": 1}]
TWO_STATES = {
    "model": {"states": ["x", "y"], "drift": [0, 0]},
    "prior": {"mean": [0, 0], "covariance": [[1, 0.5], [0.5, 1]]},
    "observations": {"times": [0], "values": [[2, None]]},
}
KNOWN_ANSWERS = [
    ({}, [0.5, 1.4, 2.384615]),
    ({"observations": {"values": [1, None, 3]}}, [0.5, 0.5, 2.285714]),
    ({"observations": {"times": [0, 0.1, 10]}}, [0.5, 1.0625, 2.828160]),
    (
        {"model": {"observation_covariance": "r"}, "observations": {"inputs": {"r": [1, 100, 0.01]}}},
        [0.5, 0.522167, 2.990040],
    ),
    ({"model": {"drift": ["u"]}, "observations": {"values": [0, None, None], "inputs": {"u": [1, 5, 0]}}}, [0, 1, 6]),
    (
        {
            "model": {"diffusion": "s", "observe": ["c * x"]},
            "observations": {"values": [1, 2, None], "inputs": {"s": [0, 9, 9], "c": [1, 2, None]}},
        },
        [0.5, 5 / 6, 5 / 6],
    ),
    (TWO_STATES, [1, 0.5]),
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("sections", "means"), KNOWN_ANSWERS)
def test_known_answers(sections, means, method):
    result = run(random_walk(**sections, method=method))
    assert_within_sampling_error(result.mean.ravel(), means, result.standard_error.ravel(), bias=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_a_missing_reading_adds_no_likelihood(method):
    result = run(random_walk(observations={"values": [1, None, 3]}, method=method))
    assert result.log_likelihood == pytest.approx(-3.953689, abs=0.015 if "members" in method else 1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_an_outlier_is_left_out_and_marked(method):
    rows = {"times": [0, 1, 2, 3], "values": [0, 0, 100, 0]}
    result = run(random_walk(observations=rows, method=method | {"outlier_sigma": 5}))
    assert_within_sampling_error(result.mean, 0, result.standard_error)
    assert result.innovations.rejected[:, 0].tolist() == [False, False, True, False]
    assert result.warnings == []


@pytest.mark.parametrize("method", METHODS)
def test_a_first_reading_far_from_the_prior_is_warned_of(method):
    result = run(random_walk(observations={"values": 5e6 + np.arange(1, 4)}, method=method))
    assert "first reading is far from the prior" in result.warnings[0].message


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_square_root_near_zero_needs_a_bound(method):
    job = random_walk(
        model={"drift": ["0.5 * (0.04 - x)"], "diffusion": "0.5 * sqrt(x)"},
        prior={"mean": 0.001, "covariance": 0},
        method=method,
    )
    with pytest.raises(FilterError, match=r"square root.*model\.bounds"):
        run(job)
    job["model"]["bounds"] = {"x": [0, None]}
    assert np.all(run(job).mean > 0)


def test_inputs_turn_with_their_rows_and_an_idle_one_is_warned_of():
    rows = {"times": [2, 1, 0], "values": [None, None, 0], "inputs": {"u": [0, 5, 1], "idle": [0, 0, 0]}}
    result = run(random_walk(model={"drift": ["u"]}, observations=rows))
    assert result.mean[:, 0] == pytest.approx([0, 1, 6])
    assert [warning.code for warning in result.warnings] == ["unused_input"]


def test_an_input_that_is_needed_cannot_be_missing():
    job = random_walk(model={"drift": ["u"]}, observations={"inputs": {"u": [1, None, 1]}})
    assert refusal_of(job).field == "observations.inputs.u[1]"


@pytest.mark.parametrize(
    "times",
    [
        ["2024-01-13", "2024-02-01", "2024-03-01"],
        ["20240113", "20240201", "20240301"],
        [20240113, 20240201, 20240301],
        ["2024/1/13", "2024-02", "2024.03.01 00:00"],
        ["13/01/2024", "01/02/2024", "01/03/2024"],
        ["1/13/2024 12:00 AM", "2/1/2024 12:00 AM", "3/1/2024"],
        ["13 Jan 2024", "February 1st, 2024", "Mar 2024"],
    ],
)
def test_dates_however_they_are_written(times):
    result = run(random_walk(prior={"time": "2024-01-12"}, model={"drift": ["t"]}, observations={"times": times}))
    in_days = run(random_walk(model={"drift": ["t"]}, observations={"times": [1, 20, 49]}))
    assert (result.times.tolist(), result.time_unit) == (["2024-01-13", "2024-02-01", "2024-03-01"], "day")
    assert np.array_equal(result.mean, in_days.mean)


def test_offsets_count_and_are_echoed():
    times = ["2024-03-31T01:00:00+01:00", "2024-03-31T03:00:00+02:00", "2024-03-31T02:00:00Z"]
    result = run(random_walk(prior={"time": None}, observations={"times": times, "time_unit": "hour"}))
    assert result.mean[:, 0] == pytest.approx([0.5, 1.4, 31 / 13])
    assert result.times[:2].tolist() == times[:2]


@pytest.mark.parametrize(
    ("observations", "field"),
    [
        ({"times": ["01/02/2024", "01/03/2024", "01/04/2024"]}, "observations.date_format"),
        ({"times": ["13/02/24", "14/02/24", "15/02/24"]}, "observations.date_format"),
        ({"times": [202411, 202412, 202501]}, "observations.date_format"),
        ({"times": ["13/02/2024", "02/14/2024", "15/02/2024"]}, "observations.times[1]"),
        ({"times": ["2024-01-01", "2024-13-01", "2025-02-01"]}, "observations.times[1]"),
        ({"times": ["2024-01-01", "2024-01-02T00:00Z", "2024-01-03"]}, "observations.times[1]"),
        ({"times": ["1 Jan 2024 9:00 IST", "2 Jan 2024", "3 Jan 2024"]}, "observations.times[0]"),
        ({"times": ["Jan 5", "Jan 6", "Jan 7"]}, "observations.times[0]"),
        ({"times": ["1", "2", "3"]}, "observations.times[0]"),
        ({"time_unit": "day"}, "observations.time_unit"),
        ({"time_column": "t"}, "observations.time_column"),
    ],
)
def test_dates_that_can_be_misread_are_refused(observations, field):
    assert refusal_of(random_walk(prior={"time": None}, observations=observations)).field == field


def test_a_pattern_settles_it():
    rows = {"times": ["01/02/24", "01/03/24", "01/04/24"], "date_format": "%m/%d/%y"}
    assert run(random_walk(prior={"time": None}, observations=rows)).mean[:, 0] == pytest.approx([0.5, 1.4, 31 / 13])


def test_co2_by_trend_and_season_against_statsmodels():
    from statsmodels.datasets import co2
    from statsmodels.tsa.statespace.structural import UnobservedComponents

    series = co2.load().data.co2
    reference = UnobservedComponents(series.to_numpy(), "lldtrend", freq_seasonal=[{"period": 52.18, "harmonics": 1}])
    reference.ssm.initialize_known(np.array([315.0, 0, 0, 0]), np.eye(4))
    expected = reference.filter([0.2, 0.01, 0.001])
    job = oscillator(
        model={
            "states": ["level", "trend", "a", "b"],
            "drift": ["trend", 0, "2 * pi / 52.18 * b", "-2 * pi / 52.18 * a"],
            "diffusion": [0.1, 0, "sqrt(0.001)", "sqrt(0.001)"],
            "observe": ["level + a"],
            "observation_covariance": 0.2,
        },
        prior={"time": None, "mean": [315, 0, 0, 0], "covariance": 1},
        observations={
            "times": series.index.strftime("%Y%m%d").tolist(),
            "values": series.to_numpy(),
            "time_unit": "week",
        },
    )
    np.testing.assert_allclose(run(job).mean, expected.filtered_state.T, atol=1e-6)
    result = run(job | {"method": {"seed": 1}})
    assert np.all(np.sqrt(np.mean((result.mean - expected.filtered_state.T) ** 2, axis=0)) < result.accuracy.tolerance)
