"""Forecasts at dates, against the calendars of pandas."""

import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from tests.jobs import random_walk

BERLIN = "Europe/Berlin"
HOLIDAYS = USFederalHolidayCalendar().holidays("2014", "2026")


def rows_at(dates, **observations):
    return {"times": [date.isoformat() for date in dates], "values": [0] * len(dates)} | observations


def ahead(dates, horizon, **observations):
    job = random_walk(prior={"time": None}, observations=rows_at(dates, **observations), forecast_horizon=horizon)
    series = admit(job).series
    return [pd.Timestamp(str(text)) for text in series.shown[series.forecast_rows][: series.forecasts]]


def days_to(last, dates):
    return (dates[-1] - last) / pd.Timedelta(days=1)


def monthly_on(start, step=1):
    return pd.DatetimeIndex([pd.Timestamp(start) + pd.DateOffset(months=k * step) for k in range(100)])


def every(frequency, start="2016-01-01", **options):
    return pd.date_range(start, periods=100, freq=frequency, **options)


@pytest.mark.parametrize(
    "dates",
    [
        pd.DatetimeIndex([month + pd.Timedelta(days=day) for month in every("MS")[:50] for day in (13, 27)]),
        pd.DatetimeIndex(map(pd.offsets.BDay().rollback, every("SME"))),
    ],
    ids=["14th and 28th", "15th and last, before weekends"],
)
def test_two_days_of_each_month_go_on(dates):
    assert ahead(dates[:90], days_to(dates[89], dates)) == list(dates[90:])


FREQUENCIES = [
    *("MS", "ME", "2MS", "QS", "QE", "QS-FEB", "YS", "YE", "YE-FEB", "SMS", "SME", "BMS", "BME", "BQS", "BQE", "BYE"),
    *("WOM-1MON", "WOM-3FRI", "WOM-4THU", "LWOM-FRI", "W", "2W-TUE", "28D", "30D", "31D", "91D", "365D", "10D", "D"),
    *("B", "25h", "36h", "6h", "h", "7min", "250ms"),
]
CALENDARS = {frequency: every(frequency) for frequency in FREQUENCIES} | {
    "the 30th": monthly_on("2016-01-30"),
    "the 29th": monthly_on("2016-01-29"),
    "the 28th": monthly_on("2016-01-28"),
    "the 15th at 09:30": monthly_on("2016-01-15 09:30"),
    "the 30th each quarter": monthly_on("2016-05-30", 3),
    "the third business day": every("BMS") + pd.offsets.BDay(2),
    "the 15th or the Friday before": pd.DatetimeIndex(map(pd.offsets.BDay().rollback, monthly_on("2016-01-15"))),
    "the 1st, 11th and 21st": monthly_on("2016-01-01").union(monthly_on("2016-01-11")).union(monthly_on("2016-01-21")),
    "Sunday to Thursday": every(pd.offsets.CDay(weekmask="Sun Mon Tue Wed Thu")),
    "Monday, Wednesday and Friday": every(pd.offsets.CDay(weekmask="Mon Wed Fri")),
    "at 08:00 and 17:00": every("D", "2016-01-01 08:00").union(every("D", "2016-01-01 17:00")),
    "business hours": every("bh"),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_forecasts_keep_the_rows_calendar_wherever_the_rows_end_and_whichever_are_missing(name):
    dates, random = CALENDARS[name], np.random.default_rng(1)
    for end in range(66, 78, 3):
        expected = list(dates[end : end + 14])
        horizon = days_to(dates[end - 1], expected)
        assert ahead(dates[:end], horizon) == expected
        with_gaps = dates[:end].delete(random.choice(end - 1, 6, replace=False))
        assert ahead(with_gaps, horizon) == expected


@pytest.mark.parametrize(
    ("rows", "horizon", "expected"),
    [
        ("2023-12-30 2024-01-30", "2 months", "2024-02-29 2024-03-30"),
        ("2023-01-30 2023-02-28", "2 months", "2023-03-30 2023-04-30"),
        ("2024-03-30 2024-04-30", "1 month", "2024-05-30"),
        ("2024-03-31 2024-04-30 2024-05-30", "60 days", "2024-06-29 2024-07-29"),
        ("2016-03-01 2016-03-31 2016-05-30 2016-06-29", "60 days", "2016-07-29 2016-08-28"),
        ("2016-02-29 2020-02-29", "8 years", "2024-02-29 2028-02-29"),
        ("2024-01-01 2024-02-01 2024-04-01", "2 months", "2024-05-01 2024-06-01"),
        ("2024-01-01 2024-01-15 2024-02-01", "1 month", "2024-02-15 2024-03-01"),
        ("2024-02-29 2024-03-29 2024-04-30 2024-05-31", "2 months", "2024-06-28 2024-07-31"),
        ("2018-11-22 2019-11-28 2020-11-26 2021-11-25 2022-11-24 2023-11-23", "2 years", "2024-11-28 2025-11-27"),
        ("2024-01-04 2024-01-05", "2 days", "2024-01-06 2024-01-07"),
        ("2024-01-01 2024-01-02 2024-01-04 2024-01-05", "1 day", "2024-01-06"),
        ("2024-01-04 2024-01-05 2024-01-09 2024-01-10 2024-01-11 2024-01-12", "1 day", "2024-01-15"),
        ("2024-01-05 2024-01-08 2024-01-09 2024-01-10 2024-01-11 2024-01-12", "1 day", "2024-01-15"),
        ("2022-01-31 2023-01-31", "1 month", "2023-02-28"),
        ("2024-01-31", "1 quarter", "2024-04-30"),
        ("2024-01-01", "30 days", "2024-01-31"),
    ],
)
def test_a_few_rows(rows, horizon, expected):
    assert ahead(pd.to_datetime(rows.split()), horizon) == list(pd.to_datetime(expected.split()))


@pytest.mark.parametrize(
    ("with_holidays", "plain"),
    [
        (pd.offsets.CDay(holidays=HOLIDAYS), "B"),
        (pd.offsets.CBMonthBegin(holidays=HOLIDAYS), "BMS"),
        (pd.offsets.CBMonthEnd(holidays=[*HOLIDAYS, "2018-03-30"]), "BME"),
    ],
)
def test_holidays_do_not_hide_a_calendar(with_holidays, plain):
    dates = every(with_holidays)
    for end in range(24, 70, 2):
        expected = list(pd.date_range(dates[end], periods=3, freq=plain))
        found = ahead(dates[:end], days_to(dates[end - 1], expected))
        assert [date for date in found if date >= dates[end]] == expected or dates[end] not in expected
        assert all(pd.tseries.frequencies.to_offset(plain).is_on_offset(date) for date in found)


@pytest.mark.parametrize(
    ("dates", "stray", "expected"),
    [
        (every("QE")[:12], "2019-02-20", ["2019-03-31", "2019-06-30"]),
        (every("MS")[:12], "2016-12-20", ["2017-01-01", "2017-02-01"]),
        (every("W-MON")[:12], "2016-03-29", ["2016-04-04", "2016-04-11"]),
        (every("W-FRI")[:12], "2016-03-24", ["2016-04-01", "2016-04-08"]),
    ],
)
def test_a_stray_last_row_does_not_shift_the_forecasts(dates, stray, expected):
    stray, expected = pd.Timestamp(stray), list(pd.to_datetime(expected))
    assert ahead([*dates, stray], days_to(stray, expected)) == expected


def test_a_row_on_a_weekend_counts_among_few_rows_and_not_among_many():
    few = pd.to_datetime([f"2016-01-{day:02}" for day in (4, 5, 6, 7, 8, 10, 12, 13, 14, 15)])
    assert ahead(few, "1 day") == [pd.Timestamp("2016-01-16")]
    assert ahead(every("B", "2015-10-26")[:50].union(few), "1 day") == [pd.Timestamp("2016-01-18")]


@pytest.mark.parametrize("unit", ["D", "h", "min", "s"])
@pytest.mark.parametrize("rows", [3, 8, 200])
def test_irregular_rows_get_times_as_round_as_their_own(unit, rows):
    random = np.random.default_rng(rows)
    for _ in range(5):
        dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(8, 18, rows).cumsum(), unit)
        found = pd.DatetimeIndex(ahead(dates, pd.Timedelta(100, unit) / pd.Timedelta(days=1)))
        steps = found.insert(0, dates[-1]).diff()[1:] / pd.Timedelta(1, unit)
        assert (steps == steps.round()).all()
        assert 8 <= np.mean(steps) <= 17


@pytest.mark.parametrize("frequency", ["B", "MS", "W-WED"])
def test_irregular_rows_on_one_calendar_stay_on_it(frequency):
    slots = pd.date_range("1990", periods=400, freq=frequency)
    dates = slots[np.random.default_rng(2).integers(1, 9, 40).cumsum()]
    found = ahead(dates, days_to(dates[-1], slots))
    assert len(found) > 20
    assert set(found) <= set(slots)


def test_rows_at_about_the_same_hour_go_on_at_one_hour():
    dates = every("MS", "2016-01-01 10:00") + pd.to_timedelta(np.random.default_rng(3).integers(-90, 90, 100), "min")
    found = ahead(dates, "1 year")
    assert abs(found[0] - pd.Timestamp("2024-05-01 10:00")) < pd.Timedelta(minutes=30)
    assert found == list(monthly_on(found[0])[:12])


@pytest.mark.parametrize(
    "dates",
    [
        every("D", "2024-01-10 12:00", tz=BERLIN),
        every("D", "2024-03-01 12:00", tz="UTC").tz_convert(BERLIN) + pd.Timedelta(days=160),
        every("B", "2024-01-01", tz=BERLIN),
        every("MS", tz=BERLIN),
        every("30min", "2024-03-29 12:00", tz=BERLIN),
        every("30min", "2024-10-25 18:00", tz=BERLIN),
        every("6h", "2024-03-20").tz_localize(BERLIN),
    ],
)
def test_forecasts_follow_the_local_clock_only_if_the_rows_do(dates):
    end = 85 if dates[0].month == 8 else 70
    horizon = days_to(dates[end - 1], dates) + 1 / 24
    assert ahead(dates[:end], horizon, time_zone=BERLIN)[: 100 - end] == list(dates[end:])


def test_a_forecast_in_the_skipped_hour_is_shown_as_the_clock_shows_it():
    [found] = ahead(pd.to_datetime(["2024-03-29 02:30", "2024-03-30 02:30"]), "1 day", time_zone=BERLIN)
    assert found.isoformat() == "2024-03-31T03:30:00+02:00"


@pytest.mark.parametrize("end", [26, 31])
def test_offsets_without_a_zone_keep_the_last_offset(end):
    dates = monthly_on("2016-01-15").tz_localize(BERLIN)[:end]
    last = pd.Timestamp(dates[-1].isoformat())
    assert ahead(dates, "2 months") == [last + pd.DateOffset(months=k) for k in (1, 2)]


def test_several_series_share_the_calendar_of_the_last_row():
    firsts, tenths, ends = every("MS")[:9], monthly_on("2016-01-10")[:9], every("BME")
    assert ahead([*firsts, *tenths], "2 months", series=[*"a" * 9, *"b" * 9]) == list(monthly_on("2016-10-10")[:2])
    assert ahead([*ends[:20], *ends[5:9], ends[20]], "1 year", series=[*"a" * 20, *"bbbbc"]) == list(ends[21:33])


IRREGULAR = pd.Timestamp("1970-06-01") + pd.to_timedelta(np.random.default_rng(4).integers(9e6, 4e7, 70).cumsum(), "s")


@pytest.mark.parametrize(
    ("dates", "observations"),
    [
        (every("BME")[:70], {"time_unit": "year"}),
        (every("SMS")[:5].repeat(40), {}),
        (every("B", "2024-01-01 09:00")[:68], {"time_zone": BERLIN}),
        (IRREGULAR, {}),
    ],
)
def test_a_child_of_one_row_forecasts_as_one_long_job_does(dates, observations):
    result = run(random_walk(prior={"time": None}, observations=rows_at(dates[:-2], **observations), keep_state=True))
    for date in dates[-2:]:
        child = {"observations": rows_at([date]), "keep_state": True, "forecast_horizon": "3 years"}
        result = run(child, continue_from=result)
    assert [pd.Timestamp(str(text)) for text in result.forecast.times] == ahead(dates, "3 years", **observations)
