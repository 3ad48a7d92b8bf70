import pytest

from mlenkf_engine import run
from tests.jobs import random_walk, refusal_of


def job_with(times, horizon, **observations):
    rows = {"times": times, "values": [0] * len(times)} | observations
    return random_walk(prior={"time": None}, observations=rows, forecast_horizon=horizon)


@pytest.mark.parametrize(
    ("times", "horizon", "expected"),
    [
        ([0, 0.1, 0.2, 0.9, 1], 0.3, [1.1, 1.2, 1.3]),
        ([3, 2, 2, 1], 2.5, [4, 5]),
        ([1, 2], 0.5, [2.5]),
        ([7], 3, [10]),
        ([0, 9, 20, 30, 41], 21, [51, 61]),
        ([0, 0.9, 2, 3, 4.1, 5.2], 3.3, [6.2, 7.3, 8.3]),
        (["2023-11-01", "2023-12-01", "2024-01-01"], "3 months", ["2024-02-01", "2024-03-01", "2024-04-01"]),
        (["2023-10-31", "2023-11-30"], "1 quarter", ["2023-12-31", "2024-01-31", "2024-02-29"]),
        (["2023-01-01", "2023-04-01", "2023-07-01"], 183, ["2023-10-01", "2024-01-01"]),
        (["2022-06-01", "2023-06-01"], "2 Years", ["2024-06-01", "2025-06-01"]),
        (["2024-01-06", "2024-02-03"], "8 weeks", ["2024-03-02", "2024-03-30"]),
        (["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"], "2 days", ["2024-01-10", "2024-01-11"]),
        (["2024-01-01T10:00Z", "2024-01-01T10:20Z"], "0.5 hours", ["2024-01-01T10:40:00+00:00"]),
    ],
)
def test_forecasts_go_on_at_the_rows_spacing(times, horizon, expected):
    assert run(job_with(times, horizon)).forecast.times.tolist() == expected


def test_a_year_has_all_its_months_also_in_rounded_decimals():
    for times, horizon in [([round(2000 + k / 12, 3) for k in range(30)], 1), (["2023-05-01", "2023-06-01"], "1 year")]:
        assert len(run(job_with(times, horizon)).forecast.times) == 12


def test_days_follow_the_clocks_of_the_time_zone_and_hours_do_not():
    def ahead(times, horizon):
        return run(job_with(times, horizon, time_zone="Europe/Berlin")).forecast.times.tolist()

    assert ahead(["2024-03-29 12:00", "2024-03-30 12:00"], "1 day") == ["2024-03-31T12:00:00+02:00"]
    assert ahead(["2024-10-27 00:00", "2024-10-27 01:00"], "2 hours") == [f"2024-10-27T02:00:00+0{k}:00" for k in "21"]


def test_series_and_a_job_that_continues():
    forecast = run(job_with([0, 0.5, 2, 2.5], 4, series=[*"abab"])).forecast
    assert (forecast.times.tolist(), forecast.series.tolist()) == ([4.5, 6.5] * 2, [*"aabb"])
    child = {"observations": {"times": [4], "values": [1]}, "forecast_horizon": 5}
    assert run(child, continue_from=run(random_walk(keep_state=True))).forecast.times.tolist() == [5, 6, 7, 8, 9]


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (job_with([1, 2], "1 year"), "times are numbers"),
        (job_with([1, 2], 0), "greater than 0"),
        (job_with([1, 2], 1e9), "--max-rows"),
        (job_with([1e17, 1e17], 1), "rounding"),
        (job_with([1, 2], 1) | {"forecast_times": [3]}, "beside forecast_times"),
        (job_with(["2024-01-01", "2025-01-01"], "soon"), '"1 year"'),
        (job_with(["2024-01-01", "2025-01-01"], "0 days"), '"1 year"'),
        (job_with(["2024-01-01", "2025-01-01"], "9000 years"), "9999"),
        (job_with(["2024-01-01"], 1e90), "9999"),
    ],
)
def test_refusals(job, words):
    field, message = refusal_of(job)
    assert field == "forecast_horizon"
    assert words in message
