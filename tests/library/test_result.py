"""A result as a frame, a picture and a summary."""

import csv
import io
import json
import pickle
import re
import sys
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from matplotlib.image import imread
from scipy import stats
from statsmodels.tsa.stattools import acf

import mlenkf
import mlenkf_engine
from mlenkf_engine.tables.result_csv import result_csv
from tests.jobs import changed, field, nile, oscillator, random_walk
from tests.service.harness import ROOT, run

JOB = random_walk(prior={"time": None}) | {"observations": {}}
FULL = oscillator(smooth=True, forecast_times=[5, 6], statistics={"quantiles": [0.1], "expectations": {"up": "x > 0"}})


@pytest.fixture(scope="module")
def fitted():
    job = nile(fit={"q": [1, 1e6], "r": [1, 1e6]}, smooth=True, forecast_horizon=10)
    job["observations"]["values"][30:33] = [None] * 3
    return mlenkf.run(job)


def panels_of(figure):
    return {panel.get_ylabel().replace("\n", " "): panel for panel in figure.axes}


def lines_of(panel):
    return {line.get_label(): line.get_ydata() for line in panel.lines}


def test_importing_loads_nothing_slow_and_only_to_frame_needs_pandas():
    program = f"""
import sys
import mlenkf
assert not {{"numba", "matplotlib", "httpx", "pandas", "fastapi", "redis"}} & sys.modules.keys()
sys.modules["pandas"] = None
result = mlenkf.run({JOB}, {{"t": [0, 1], "y": [1, 2]}})
print(result.summary())
result.to_frame()
"""
    ended = run(sys.executable, "-c", program)
    assert "x at 1: 1.4 " in ended.stdout
    assert ended.stderr.splitlines()[-1].startswith("ImportError: to_frame needs pandas; install it")


def test_it_is_the_engines_result_and_survives_json_and_other_processes():
    result = mlenkf.run(FULL)
    assert isinstance(result, mlenkf_engine.Result)
    assert repr(result) == str(result) == "<mlenkf.Result: 7 rows by kalman, smoothed, with a forecast>"
    for copy in [mlenkf.Result.from_json(result.to_json()), pickle.loads(pickle.dumps(result))]:
        assert copy.to_json() == result.to_json()
        np.testing.assert_array_equal(copy.readings.values, result.readings.values, strict=True)
        np.testing.assert_array_equal(copy.innovations.rejected, result.innovations.rejected, strict=True)


def test_the_frame_has_the_cells_of_the_csv():
    result = mlenkf.run(FULL)
    frame, rows = result.to_frame(), list(csv.DictReader(result_csv(json.loads(result.to_json())).splitlines()))
    assert [frame.index.name, *frame.columns] == list(rows[0])
    numbers = frame.reset_index().select_dtypes(float)
    assert set(frame.columns) - set(numbers.columns) == {"kind", "rejected_0", "rejected_1"}
    np.testing.assert_array_equal(numbers, [[float(row[name] or "nan") for name in numbers] for row in rows])


@pytest.mark.parametrize("zone", [None, "UTC", "America/New_York", timezone(timedelta(hours=5.5))])
def test_the_frame_has_the_index_of_the_data(zone):
    series = pd.Series([1.5, 2.5, 3.5], pd.date_range("2024-03-09", periods=3, tz=zone, name="time"))
    pd.testing.assert_series_equal(
        mlenkf.run(JOB, series).to_frame()["reading_0"], series, check_names=False, check_freq=False
    )


def test_offsets_without_a_zone_come_back_in_utc():
    job = changed(JOB, observations={"times": ["2024-01-01T12:00+01:00", "2024-07-01T12:00+02:00"], "values": [1, 2]})
    assert mlenkf.run(job).to_frame().index.astype(str).tolist() == [
        "2024-01-01 11:00:00+00:00",
        "2024-07-01 10:00:00+00:00",
    ]


def test_several_series_are_indexed_by_label_and_time():
    index = pd.MultiIndex.from_product([["=a", "b"], pd.date_range("2024-01-01", periods=2)])
    frame = mlenkf.run(JOB | {"forecast_horizon": 1}, pd.Series([1, 2, 3, 4], index)).to_frame()
    assert frame.index.names == ["series", "time"]
    assert frame.loc[index, "reading_0"].tolist() == [1, 2, 3, 4]
    assert frame.loc["=a"].loc["2024-01-03", "kind"] == "forecast"


def test_the_plot_begins_with_the_signal():
    result = mlenkf.run(FULL)
    panels = panels_of(result.plot())
    assert list(panels) == ["x", result.readings.of[1], "v", "standardised innovations"]
    lines = lines_of(panels[result.readings.of[1]])
    np.testing.assert_array_equal(lines["readings"], result.readings.values[:, 1])
    np.testing.assert_allclose(lines["smoothed ± 2 sd"], result.smoothed.mean @ [0.5, 1])
    np.testing.assert_allclose(lines["forecast ± 2 sd"], result.forecast.mean @ [0.5, 1])
    band = panels["x"].collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((result.smoothed.mean + 2 * result.smoothed.variance**0.5)[:, 0].max())


def test_filled_gaps_are_marked(fitted):
    np.testing.assert_array_equal(lines_of(fitted.plot().axes[0])["gaps, filled"], fitted.smoothed.mean[30:33, 0])


def test_a_fit_has_its_residuals_plotted(fitted):
    panels, scores = panels_of(fitted.plot()), fitted.innovations.value[:, 0] / fitted.innovations.variance[:, 0] ** 0.5
    np.testing.assert_allclose(panels["standardised innovations"].lines[0].get_ydata(), scores)
    bars = [segment[1, 1] for segment in panels["autocorrelation of innovations"].collections[0].get_segments()]
    np.testing.assert_allclose(bars, acf(scores, nlags=25, missing="conservative")[1:])
    expected, ordered = panels["sorted innovations"].lines[0].get_data()
    np.testing.assert_allclose(stats.norm.cdf(expected), (np.arange(97) + 0.5) / 97)
    np.testing.assert_allclose(ordered, np.sort(scores)[:97])


def test_rejected_outliers_are_left_out_of_the_checks():
    job = nile(fit={"q": [1, 1e6]}, method={"name": "kalman", "outlier_sigma": 5})
    job["observations"]["values"][50] = 9000
    result = mlenkf.run(job)
    panels, scores = panels_of(result.plot()), result.innovations.value[:, 0] / result.innovations.variance[:, 0] ** 0.5
    assert lines_of(result.plot().axes[0])["left out"] == [9000]
    scores[50] = np.nan
    bars = [segment[1, 1] for segment in panels["autocorrelation of innovations"].collections[0].get_segments()]
    np.testing.assert_allclose(bars, acf(scores, nlags=25, missing="conservative")[1:])
    np.testing.assert_allclose(panels["sorted innovations"].lines[0].get_ydata(), np.sort(scores)[:99])


def test_a_signed_angle_is_drawn_beside_its_readings():
    model = {"periods": {"x": 360}, "observation_covariance": 1e-6}
    job = random_walk(model=model, observations={"values": [-1, -2, -3]}, method={"seed": 1})
    lines = lines_of(mlenkf.run(job).plot().axes[0])
    assert lines["filtered ± 2 sd"] == pytest.approx([-1, -2, -3], abs=1e-3)


def test_a_result_from_json_says_why_it_cannot_be_continued_and_a_pickled_one_can():
    parent, rows = mlenkf.run(random_walk(keep_state=True)), {"observations": {"times": [3], "values": [4]}}
    with pytest.raises(mlenkf.JobError, match="read back from JSON"):
        mlenkf.run(rows, continue_from=mlenkf.Result.from_json(parent.to_json()))
    with pytest.raises(mlenkf.JobError, match='"keep_state": true'):
        mlenkf.run(rows, continue_from=mlenkf.run(random_walk()))
    assert mlenkf.run(rows, continue_from=pickle.loads(pickle.dumps(parent))).mean[0, 0] == pytest.approx(115 / 34)


def test_binomial_counts_are_drawn_as_shares():
    noise = {"observation_covariance": None, "observation_noise": {"distribution": "binomial", "trials": "n"}}
    job = random_walk(model=noise | {"observe": ["1 / (1 + exp(-x))"]}, method={"step": 1, "members": [64]})
    result = mlenkf.run(changed(job, observations={"inputs": {"n": [2, 8, 30]}}))
    assert lines_of(result.plot().axes[0])["readings"] == pytest.approx([0.5, 0.25, 0.1])


def test_a_long_series_with_many_states_has_few_panels_and_its_end_enlarged():
    states = [f"s{i}" for i in range(12)]
    job = changed(JOB, model={"states": states, "drift": [0] * 12, "observe": ["s0 + s5"]}, prior={"mean": 0})
    figure = mlenkf.run(job | {"forecast_horizon": 20}, np.arange(400.0)).plot()
    assert len(figure.axes) == 2 * 5
    assert lines_of(figure.axes[1])["readings"].tolist() == list(range(359, 400))


def test_a_figure_is_saved_and_shows_in_a_notebook_whatever_the_names(tmp_path):
    name = "$\\broken{$\x1b[2J"
    job = changed(JOB, model={"observe": ["2 * x"]}, observations={"series_column": "id"})
    result = mlenkf.run(job, pd.DataFrame({name: [1], "id": [name]}))
    figure = result.plot(tmp_path / "x.png")
    assert imread(tmp_path / "x.png").std() > 0
    assert imread(io.BytesIO(figure._repr_png_())).shape == imread(tmp_path / "x.png").shape
    assert figure.axes[0].get_ylabel() == figure.axes[0].get_title() == "$\\broken{$ [2J"
    assert "\x1b" not in result.summary()


def test_dates_at_the_ends_of_the_calendar_can_be_drawn(tmp_path):
    mlenkf.run(JOB, {"date": ["0001-01-01", "9999-01-01"], "y": [1, 2]}).plot(tmp_path / "x.png")
    assert imread(tmp_path / "x.png").std() > 0


def test_a_field_has_its_sensors_above_its_maps():
    result = mlenkf.run(field(mean="x", times=(1, 2), method={"step": 1, "grid": 4, "members": [2]}))
    sensor, mean, *_ = result.plot().axes
    assert (sensor.get_title(), mean.get_title()) == ("at(u, 0.5)", "u: mean")
    np.testing.assert_array_equal(mean.collections[0].get_array(), result.mean)


def test_the_summary_has_the_intervals_and_what_follows_from_the_fit():
    """A straight line through readings of known error, for which all of it has a closed form."""
    times, values = np.array([10.0, 11, 12, 13]), np.array([3, 2, 5, 6])
    model = {
        "parameters": {"a": 0, "b": 0},
        "definitions": {"sum": "a + b"},
        "observe": ["x + a + b * t"],
        "diffusion": 0,
    }
    job = changed(JOB, model=model, prior={"covariance": 0}, fit={"a": [None, None], "b": [None, None]})
    lines = mlenkf.run(job, pd.Series(values, times)).summary().splitlines()
    assert lines[0].endswith(f"AIC {4 + 4 * np.log(2 * np.pi) + 2.8:.8g}")
    found = [re.match(r"(\w+ \w+) = (\S+) \(95% interval (\S+) to ([^;)]+)", line).groups() for line in lines[2:5]]
    exact = {"fitted a": (-9.8, 26.7), "fitted b": (1.2, 0.2), "derived sum": (-8.6, 22.3)}  # with their variances
    for (name, *numbers), (own, (value, variance)) in zip(found, exact.items(), strict=True):
        assert name == own
        assert (np.array(numbers, float) - value) / variance**0.5 == pytest.approx([0, -1.96, 1.96], abs=0.01)
    assert lines[5] == "strongly correlated: a and b (-0.995)"


@pytest.mark.parametrize(
    ("interval", "shown"),
    [([1000000.2, 1000000.7], "95% interval 1000000.2 to 1000000.7"), ([0, None], "95% interval 0 to an open end")],
)
def test_an_interval_keeps_the_digits_that_matter(fitted, interval, shown):
    fit = fitted.fit.model_copy(update={"parameters": {"q": 1000000.4}, "intervals": {"q": interval}})
    assert shown in fitted.model_copy(update={"fit": fit}).summary()


def test_the_summary_has_the_signal_that_is_no_state():
    result = mlenkf.run(changed(JOB, model={"observe": ["2 * x"]}, forecast_horizon=1), pd.Series([5], name="flow"))
    assert result.summary().splitlines()[2:6] == [
        "signal flow at 1: 4 (standard deviation 0.8944)",
        "x at 1: 2 (standard deviation 0.4472)",
        "signal flow forecast for 2: 4 (standard deviation 2.191)",
        "x forecast for 2: 2 (standard deviation 1.095)",
    ]


@pytest.mark.parametrize("version", range(1, 6))
def test_results_of_earlier_releases_load_print_and_plot(version):
    jobs = json.loads((ROOT / "tests" / "service" / "formats" / f"{version}.json").read_text())["jobs"]
    for stored in filter(None, (job.get("result") for job in jobs.values())):
        result = mlenkf.Result.from_json(json.dumps(stored))
        assert f"by {stored['plan']['method']} in" in result.summary()
        assert result.to_frame()[f"mean_{result.states[0]}"].iloc[0] == stored["mean"][0][0]
        assert any(panel.lines for panel in result.plot().axes)
