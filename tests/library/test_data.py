"""Each way to pass readings gives exactly those readings at exactly those times, or is refused by name."""

import io
import json
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mlenkf
from mlenkf_engine import Job
from tests.jobs import changed, oscillator, random_walk

JOB = random_walk(prior={"time": None}) | {"observations": {}}
PAIR = changed(JOB, model={"states": ["a", "b"], "drift": [0, 0]}, prior={"mean": 0})

Y = [0.1 + 0.2, np.nan, 1e-300 / 3]  # each digit of these must arrive
DAYS, COUNT, NUMBERS = ["2024-01-01", "2024-01-02", "2024-01-05"], [1, 2, 3], [0.5, 1.0, 2.75]
DATES = pd.to_datetime(DAYS)
MOMENTS = ["2024-01-01T00:00:00.000001", "2024-01-01T06:30:00", "2024-01-02T00:00:00"]
CSV = "day,y\n" + "".join(f"{day},{y!r}\n" for day, y in zip(DAYS, Y, strict=True))
FRAME = pd.DataFrame({"when": DATES, "y": Y})


def observing(**fields):
    return JOB | {"observations": fields}


def assert_read(result, times, values=Y):
    assert result.times.tolist() == times
    np.testing.assert_array_equal(result.readings.values, np.reshape(values, (len(times), -1)))


def refused(*arguments, **options):
    with pytest.raises(mlenkf.JobError) as error:
        mlenkf.run(*arguments, **options)
    return str(error.value)


AS_DATA = {
    "a column of dates": (FRAME, DAYS),
    "dates in the last column": (FRAME[["y", "when"]], DAYS),
    "dates in the index": (FRAME.set_index("when"), DAYS),
    "dates in both": (FRAME.set_index("when", drop=False), DAYS),
    "newest first": (FRAME[::-1], DAYS),
    "what is left of an index": (FRAME.set_axis([7, 3, 3]), DAYS),
    "an index of ids": (FRAME.set_axis(pd.Index([7, 8, 9], name="id")), DAYS),
    "dates as text": (pd.DataFrame({"when": DAYS, "y": Y}, index=[4, 5, 6]), DAYS),
    "dates as numbers": (pd.DataFrame({"when": [20240101, 20240102, 20240105], "y": Y}, index=[4, 5, 6]), DAYS),
    "dates as categories": (FRAME.astype({"when": "category"}), DAYS),
    "a day and a time of day": (
        pd.DataFrame({"day": date(2024, 1, 1), "clock": [time(1), time(2, 30), time(3)], "y": Y}),
        ["2024-01-01T01:00:00", "2024-01-01T02:30:00", "2024-01-01T03:00:00"],
    ),
    "a time of day that is not the index's": (pd.DataFrame({"sunrise": time(8), "y": Y}, index=DATES), DAYS),
    "numbers in a column": (pd.DataFrame({"y": Y, "t": NUMBERS}), NUMBERS),
    "numbers in a named index": (pd.DataFrame({"depth": NUMBERS, "y": Y}).set_index("depth"), NUMBERS),
    "columns labelled by numbers": (pd.DataFrame({0: NUMBERS, 1: Y}), NUMBERS),
    "a column labelled like a date": (pd.DataFrame({"2024-01": Y}, index=NUMBERS), NUMBERS),
    "a column labelled like a comment": (pd.DataFrame({"# cases": Y}), COUNT),
    "two headers": (pd.DataFrame({("flow", "mean"): Y}, index=DATES), DAYS),
    "the parts of a date in the index": (
        pd.DataFrame({"year": 2024, "month": 1, "day": [1, 2, 5], "y": Y}).set_index(["year", "month", "day"]),
        DAYS,
    ),
    "a series of dates": (pd.Series(Y, DATES), DAYS),
    "a series of nanosecond dates": (pd.Series(Y, pd.to_datetime(MOMENTS, format="ISO8601").as_unit("ns")), MOMENTS),
    "a series of date objects": (pd.Series(Y, DATES.date), DAYS),
    "a series of dates as text": (pd.Series(Y, DAYS), DAYS),
    "a series of periods": (
        pd.Series(Y, pd.period_range("1600Q4", periods=3, freq="Q")),
        ["1600-10-01", "1601-01-01", "1601-04-01"],
    ),
    "a series of numbers": (pd.Series(Y, NUMBERS), NUMBERS),
    "a series of years": (pd.Series(Y, range(1871, 1874)), [1871, 1872, 1873]),
    "a series with no index": (pd.Series(Y), COUNT),
    "a series that is named like a time": (pd.Series(Y, name="time"), COUNT),
    "nullable numbers": (pd.Series(Y, dtype="Float64"), COUNT),
    "categories": (pd.Series(Y, dtype="category"), COUNT),
    "objects": (pd.Series([Decimal(Y[0]), pd.NA, np.float64(Y[2])], dtype=object), COUNT),
    "a list": ([Y[0], None, Y[2]], COUNT),
    "a generator": (lambda: iter(Y), COUNT),
    "an array": (np.array(Y), COUNT),
    "an array of one column": (np.array(Y)[:, None], COUNT),
    "a masked array": (np.ma.array(np.nan_to_num(Y), mask=np.isnan(Y)), COUNT),
    "an array of records": (FRAME.astype({"when": "datetime64[ns]"}).to_records(index=False), DAYS),
    "pairs of a date and a reading": (list(zip(DATES, Y, strict=True)), DAYS),
    "named tuples": (list(pd.DataFrame({"y": Y, "t": NUMBERS}).itertuples(index=False)), NUMBERS),
    "an empty label": (FRAME.rename(columns={"when": ""}), DAYS),
    "records": (FRAME.to_dict("records"), DAYS),
    "a dict of columns": ({"time": np.array(DAYS, "datetime64[ns]"), "y": Y}, DAYS),
    "a dict of series": ({"y": pd.Series(Y, DATES)}, DAYS),
    "bytes": (CSV.encode(), DAYS),
    "an open file": (lambda: io.StringIO(CSV), DAYS),
}


@pytest.mark.parametrize(("data", "times"), AS_DATA.values(), ids=AS_DATA)
def test_data(data, times):
    assert_read(mlenkf.run(JOB, data=data() if callable(data) else data), times)


IN_THE_JOB = {
    "a series": ({"values": pd.Series(Y, DATES)}, DAYS),
    "a series with no index": ({"values": pd.Series(Y)}, COUNT),
    "a series beside other times": ({"values": pd.Series(Y, DATES), "times": np.array(NUMBERS)}, NUMBERS),
    "a frame": ({"values": FRAME.set_index("when")}, DAYS),
    "a frame with its times": ({"values": FRAME}, DAYS),
    "a frame beside times": ({"values": FRAME[["y"]], "times": FRAME["when"]}, DAYS),
    "a frame for all": (FRAME, DAYS),
    "two columns": ({"times": FRAME["when"], "values": FRAME["y"].astype("Float64")}, DAYS),
    "an index": ({"times": DATES, "values": Y}, DAYS),
    "periods": ({"times": DATES.to_period("D"), "values": Y}, DAYS),
    "nanoseconds": ({"times": np.array(MOMENTS, "datetime64[ns]"), "values": Y}, MOMENTS),
    "days": ({"times": np.array(DAYS, "datetime64[D]"), "values": tuple(Y)}, DAYS),
    "objects": ({"times": [date(2024, 1, 1), datetime(2024, 1, 2), DATES[2]], "values": [Y[0], pd.NA, Y[2]]}, DAYS),
    "a range": ({"times": range(4, 7), "values": list(np.array(Y))}, [4, 5, 6]),
}


@pytest.mark.parametrize(("observations", "times"), IN_THE_JOB.values(), ids=IN_THE_JOB)
def test_rows_in_the_job(observations, times):
    assert_read(mlenkf.run(JOB | {"observations": observations}), times)


@pytest.mark.parametrize("kind", [str, Path])
def test_paths(kind, tmp_path):
    (tmp_path / "job.json").write_text(json.dumps(JOB))
    (tmp_path / "rows.csv").write_text(CSV)
    assert_read(mlenkf.run(kind(tmp_path / "job.json"), kind(tmp_path / "rows.csv")), DAYS)
    with pytest.raises(FileNotFoundError):
        mlenkf.run(JOB, kind(tmp_path / "lost.csv"))


def test_a_job_of_the_engine_gives_the_engines_numbers():
    from mlenkf_engine import run

    job = Job.model_validate(oscillator(method={"step": 0.5, "members": [64], "seed": 2**63}))
    np.testing.assert_array_equal(mlenkf.run(job).mean, run(job).mean)


def test_neither_the_job_nor_the_data_are_changed():
    job, data = observing(time_unit="hour"), pd.Series(Y, pd.to_timedelta(COUNT, "h"))
    mlenkf.run(job, data)
    assert job == observing(time_unit="hour")
    assert data.index[0] == timedelta(hours=1)


@pytest.mark.parametrize("dtype", ["Int64", "uint8", "bool", "boolean", "float32", "str"])
def test_types_of_reading(dtype):
    assert_read(mlenkf.run(JOB, pd.Series([1, 0, 1]).astype(dtype)), COUNT, [1, 0, 1])


def test_a_row_without_any_reading_keeps_its_place():
    rows = [[np.nan, np.nan], [20240101, 2], [np.nan, np.nan]]
    assert_read(mlenkf.run(PAIR, np.array(rows)), COUNT, rows)


@pytest.mark.parametrize(
    "call",
    [
        lambda frame: (PAIR, frame),
        lambda frame: (PAIR | {"observations": {"values": frame}},),
        lambda frame: (PAIR | {"observations": {"values": frame, "times": [5, 6]}},),
        lambda frame: (PAIR | {"observations": {"values": frame[["a", "b"]].set_axis(["p", "q"], axis=1)}},),
        lambda frame: (PAIR | {"observations": {"value_columns": [2, 1]}}, frame),
        lambda frame: (PAIR | {"observations": {"value_columns": [1, 0]}}, frame.set_axis([0, 1], axis=1)),
        lambda frame: (PAIR | {"observations": {"value_columns": [2, 1]}}, frame.set_axis(["y", "y"], axis=1)),
        lambda frame: (PAIR | {"observations": {"value_columns": frame.columns[::-1]}}, frame),
    ],
)
def test_columns_go_by_name_by_label_or_by_number(call):
    assert_read(mlenkf.run(*call(pd.DataFrame({"b": [3, 4], "a": [1, 2]}, index=[5, 6]))), [5, 6], [[1, 3], [2, 4]])


def test_the_job_overrules_the_index():
    frame = pd.DataFrame({"at": NUMBERS, "y": Y}, index=DATES)
    assert_read(mlenkf.run(observing(time_column="at"), frame), NUMBERS)
    assert_read(mlenkf.run(observing(time_column=None, value_columns=["y"]), frame), COUNT)
    assert_read(mlenkf.run(observing(time_column=1), frame.to_numpy()), NUMBERS)


PANEL = pd.DataFrame({"site": ["#1", "Total", "#1", "Total"], "when": DATES[[0, 0, 1, 1]], "y": [1, 2, 3, 4]})


@pytest.mark.parametrize(
    "call",
    [
        (JOB, PANEL.set_index(["site", "when"])),
        (JOB, PANEL.set_index(["when", "site"])["y"].rename_axis([None, None])),
        (observing(series_column="site"), PANEL.astype({"site": "category"})),
        (observing(series_column="site"), PANEL.set_index("site")),
        (observing(series=PANEL["site"].tolist(), values=PANEL.set_index("when")["y"]),),
        (observing(series=PANEL["site"], times=PANEL["when"], values=PANEL["y"]),),
    ],
)
def test_several_series(call):
    result = mlenkf.run(*call)
    assert result.series.tolist() == ["#1", "#1", "Total", "Total"]
    assert_read(result, DAYS[:2] * 2, [1, 3, 2, 4])


@pytest.mark.parametrize(("labels", "kept"), [([7, 8], [7, 8]), ([2**60, 2**60 + 1], [str(2**60), str(2**60 + 1)])])
def test_numbers_as_labels_stay_apart(labels, kept):
    frame = pd.DataFrame({"id": labels, "t": 0, "y": [1, 2]})
    assert mlenkf.run(observing(series_column="id"), frame).series.tolist() == kept


def test_a_zone_holds_through_the_repeated_hour_and_for_the_forecast():
    hours = pd.date_range("2024-10-27 01:00", periods=6, freq="h", tz="Europe/Berlin")
    job = observing(time_unit="hour") | {"forecast_horizon": timedelta(hours=4)}
    result = mlenkf.run(job, pd.Series([np.nan, 1], hours[:2]))
    assert result.to_frame().index.equals(hours)
    assert np.diff(result.forecast.variance[:, 0]) == pytest.approx([1, 1, 1])


@pytest.mark.parametrize("moment", [date, datetime, pd.Timestamp, lambda *day: np.datetime64(date(*day), "ns")])
def test_dates_for_the_prior_and_the_forecasts(moment):
    job = changed(JOB, prior={"time": moment(2023, 12, 30)}, forecast_times=[moment(2024, 1, 9)])
    result = mlenkf.run(job, FRAME)
    assert result.predicted.variance[0] == pytest.approx([3])
    assert result.forecast.times.tolist() == ["2024-01-09"]


@pytest.mark.parametrize(
    ("horizon", "last"),
    [
        (timedelta(days=2), "2024-01-07"),
        (pd.Timedelta("48h"), "2024-01-07"),
        (np.timedelta64(1, "W"), "2024-01-12"),
        (np.timedelta64(1, "Y"), "2025-01-04"),
        (timedelta(seconds=1.5), "2024-01-05T00:00:01.500000"),
    ],
)
def test_a_duration_as_the_horizon(horizon, last):
    assert mlenkf.run(JOB | {"forecast_horizon": horizon}, FRAME).forecast.times[-1] == last


@pytest.mark.parametrize("durations", [pd.to_timedelta([30, 60, 165], "min"), np.array([30, 60, 165], "m8[m]")])
def test_durations_count_in_the_jobs_unit(durations):
    job = changed(observing(time_unit="hour"), prior={"time": timedelta()}, forecast_times=[timedelta(hours=3)])
    for result in [
        mlenkf.run(job, {"y": Y, "since": durations}),
        mlenkf.run(changed(job, observations={"times": durations, "values": Y})),
    ]:
        assert_read(result, NUMBERS)
        assert result.forecast.times.tolist() == [3]


def test_inputs_and_parameters_of_pandas():
    frame = pd.DataFrame({"y": np.nan, "push": [True, False, True]}, index=NUMBERS)
    job = changed(JOB, model={"drift": ["k * push"], "parameters": pd.Series({"k": 2})}, prior={"mean": np.zeros(1)})
    for observations in [
        {"inputs": {"push": frame["push"]}, "value_columns": ["y"]},
        {"inputs": frame[["push"]], "value_columns": ["y"]},
        {"input_columns": {"push": "push"}, "value_columns": ["y"]},
    ]:
        assert mlenkf.run(job | {"observations": observations}, frame).mean[:, 0] == pytest.approx([0, 1, 1])


def test_infinity_is_an_open_bound():
    job = changed(JOB, model={"parameters": {"m": 0}, "diffusion": 0}, prior={"mean": "m", "covariance": 0})
    assert mlenkf.run(job | {"fit": {"m": (-np.inf, np.inf)}}, [-1, -3]).fit.parameters["m"] == pytest.approx(
        -2, abs=1e-3
    )


def test_a_column_that_the_job_does_not_use_may_hold_anything():
    frame = FRAME.assign(id=2**60 + 1, other=np.inf, shape=[[1], {}, 1j])
    assert_read(mlenkf.run(observing(value_columns=["y"]), frame), DAYS)


def test_a_live_series_gives_the_numbers_of_one_run():
    series = pd.Series(Y, DATES.tz_localize(UTC))
    start = mlenkf.run(JOB | {"keep_state": True}, series[:2])
    assert mlenkf.run(series[2:], continue_from=start).mean[-1] == pytest.approx(mlenkf.run(JOB, series).mean[-1])


def test_a_slice_cannot_pass_its_row_numbers_off_as_times():
    start = mlenkf.run(JOB | {"keep_state": True}, pd.Series(Y)[:2])
    assert "may hold times or only count" in refused(pd.Series(Y)[2:], continue_from=start)
    assert mlenkf.run(Y[2:], continue_from=start).times.tolist() == [3]
    assert "kept no state" in refused(Y, continue_from=mlenkf.run(JOB, Y))


class OtherFrame(list):
    columns = ("t", "y")


LOOP = []
LOOP.append(LOOP)

REFUSED = [
    ((JOB, pd.Series([1, np.inf])), "'inf' in row 2 of column 'value' is not a finite number"),
    ((JOB, pd.Series([1, 2, 1j], dtype=object)), "'1j' in row 3"),
    ((observing(values=np.array([1, -np.inf])),), "observations.values[1]: must be a finite number"),
    ((JOB, pd.Series(Y, pd.to_datetime([DAYS[0], None, DAYS[2]]))), "row 2 has no time in column 'index'"),
    ((observing(times=[DATES[0], pd.NaT], values=[1, 2]),), "observations.times[1]"),
    ((JOB, pd.Series(Y, pd.to_datetime(COUNT, unit="ns"))), "has nanoseconds"),
    ((observing(times=np.array(COUNT, "datetime64[ns]"), values=Y),), "observations.times[0]: '1970"),
    ((observing(times=np.array([10**7], "datetime64[D]"), values=[1]),), "outside the years"),
    ((JOB, pd.Series(Y, 2**60 + np.arange(1, 4))), "data['index']: '1152921504606846977' has more digits"),
    ((observing(times=2**60 + np.arange(1, 4), values=Y),), "observations.times[0]: '1152921504606846977' has more"),
    ((JOB, pd.Series(Y, DATES[[1, 0, 2]])), "out of order"),
    ((JOB, pd.Series(Y, pd.to_timedelta(COUNT, "h"))), "observations.time_unit: is needed"),
    ((JOB, pd.Series(Y, ["a", "b", "c"])), "observations.time_column: is needed, as the index holds neither"),
    ((JOB, pd.Series(Y, pd.interval_range(0, 3))), "observations.time_column: is needed"),
    ((JOB, FRAME.assign(sent=DATES)), "use one of 'when', 'sent'"),
    ((JOB, pd.DataFrame({"hours worked": COUNT, "x": Y}, index=NUMBERS)), "use one of 'index', 'hours worked'"),
    ((JOB, pd.DataFrame({"depth": NUMBERS, "y": Y}, index=[4, 5, 6])), "use one of 'index', 'depth'"),
    ((JOB, pd.Series(Y, pd.MultiIndex.from_arrays([COUNT, COUNT]))), "use one of 'level_0', 'level_1'"),
    ((JOB, PANEL.assign(sex="f").set_index(["site", "sex", "when"])), "observations.series_column: is needed"),
    ((JOB, pd.Series(Y, pd.MultiIndex.from_arrays([DATES, DATES]))), "several levels of the index hold times"),
    ((JOB, pd.concat({"a": FRAME, "b": FRAME})), 'set observations.series_column to "level_0"'),
    ((JOB, FRAME.assign(z=1)), "observations.value_columns: is needed"),
    ((JOB, np.ones((3, 2))), "observations.value_columns: has 2 entries but needs 1"),
    ((observing(value_columns=["y"]), pd.concat([FRAME, FRAME["y"]], axis=1)), "heads columns 2 and 3"),
    ((observing(value_columns=[2]), pd.DataFrame({0: NUMBERS, 1: Y})), "no column '2'; use one of '0', '1'"),
    ((observing(values=FRAME["y"], inputs={"u": FRAME["y"][::-1]}),), "observations.inputs.u: has another index"),
    ((observing(values=Y), FRAME), "observations.values: cannot stand beside"),
    ((JOB, FRAME[:0]), "data: is empty"),
    ((JOB, {"t": COUNT, "y": [1]}), "data['y']: has 1 cells"),
    ((JOB, {DATES[0]: 1.5}), "is no column"),
    ((PAIR, [[1, 2], [3]]), "data[1]: must be a row of 2"),
    ((JOB, np.ones((2, 2, 2))), "data[0]: must be a row"),
    ((JOB, [FRAME["y"], FRAME["y"]]), "data: is a list or a grouping"),
    ((JOB, FRAME.groupby("when")), "or a grouping of pandas objects"),
    ((JOB, DATES), "data: has no column of readings"),
    ((JOB, [10**400]), "has more digits"),
    ((observing(values=FRAME, series=3),), "observations.series: must be a list with a label"),
    ((JOB, OtherFrame([[1, 2]])), "OtherFrame; give a path"),
    ((JOB, {1, 2}), "data: is of the type set"),
    ((JOB, CSV), "data: is text or a URL"),
    ((FRAME, JOB), "the readings come second"),
    ((), "data: is required"),
    ((changed(PAIR, prior={"mean": pd.Series({"b": 1, "a": 0})}), np.ones((2, 2))), "prior.mean: has labels"),
    ((changed(JOB, method={"tolerance": pd.NA}), FRAME), "method.tolerance"),
    ((changed(JOB, method={"max_seconds": timedelta(1)}), FRAME), "method.max_seconds: is a duration"),
    ((JOB | {"forecast_times": [timedelta(9)]}, FRAME), "forecast_times[0]: is a duration"),
    ((JOB | {"forecast_horizon": pd.DateOffset(years=1)}, FRAME), '"1 year"'),
    ((observing(values=LOOP),), "observations.values: is nested too deeply"),
]


@pytest.mark.parametrize(("call", "hint"), REFUSED, ids=[hint for _, hint in REFUSED])
def test_what_could_be_misread_is_refused(call, hint):
    assert hint in refused(*call)


@pytest.mark.parametrize(
    ("options", "hint"),
    [
        ({"limits": {"max_rows": 2}}, "the limit is 2"),
        ({"limits": {"max_row": 2}}, "did you mean 'max_rows'"),
        ({"threads": 0}, "threads:"),
        ({"progress": "yes"}, "progress:"),
        ({"continue_from": "9f2c"}, "continue_from:"),
    ],
)
def test_options_are_checked(options, hint):
    assert hint in refused(JOB, FRAME, **options)
