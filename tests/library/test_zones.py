"""Dates keep their time zone, whichever library made it."""

import time
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from importlib.resources import files
from zoneinfo import ZoneInfo

import pandas as pd
import pytest
from dateutil import tz

import mlenkf
from tests.jobs import random_walk

JOB = random_walk(prior={"time": None}, method={"name": "kalman"}) | {"observations": {}, "forecast_horizon": "2 days"}
BERLIN_FILE = files("tzdata") / "zoneinfo" / "Europe" / "Berlin"
NOONS = [datetime(2024, 3, day, 11, tzinfo=UTC) for day in (28, 29, 30)]  # Berlin's clocks go forward on the 31st
NOONS_AHEAD = ["2024-03-31T12:00:00+02:00", "2024-04-01T12:00:00+02:00"]


class LikePytz(tzinfo):
    """pytz gives each date a fixed offset that knows the name of its zone."""

    zone = "Europe/Berlin"

    def utcoffset(self, _):
        return timedelta(hours=1)

    def dst(self, _):
        return timedelta()


@pytest.fixture
def machine_zone(monkeypatch):
    def set_to(name):
        monkeypatch.setenv("TZ", name)
        time.tzset()

    yield set_to
    monkeypatch.undo()
    time.tzset()


def results_in(zone, **observations):
    dates, values = [noon.astimezone(zone) for noon in NOONS], [1.0, 2.0, 3.0]
    job = JOB | {"observations": observations}
    yield mlenkf.run(job | {"observations": observations | {"times": dates, "values": values}})
    yield mlenkf.run(job, {"when": dates, "y": values})
    if isinstance(zone, ZoneInfo | tz.tzfile | tz.tzlocal | tz.tzoffset | timezone):
        yield mlenkf.run(job, pd.Series(values, dates))
        yield mlenkf.run(job, pd.DataFrame({"when": dates, "y": values}))


@pytest.mark.parametrize("zone", [tz.gettz("Europe/Berlin"), ZoneInfo("Europe/Berlin"), LikePytz()], ids=type)
def test_a_named_zone_holds_for_the_forecast(zone):
    for result in results_in(zone):
        assert (result.time_zone, result.forecast.times.tolist()) == ("Europe/Berlin", NOONS_AHEAD)


def test_the_machines_zone_is_named(machine_zone):
    machine_zone("Europe/Berlin")
    for result in results_in(tz.tzlocal()):
        assert (result.time_zone, result.forecast.times.tolist()) == ("Europe/Berlin", NOONS_AHEAD)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("zone", [tz.tzoffset("IST", 19800), timezone(timedelta(hours=5.5))], ids=type)
def test_a_fixed_offset_stays_as_it_is(zone):
    for result in results_in(zone):
        assert (result.time_zone, result.forecast.times[0]) == (None, "2024-03-31T16:30:00+05:30")


def test_a_changing_zone_without_a_name_is_warned_of_until_the_job_names_it(machine_zone):
    rule = "CET-1CEST,M3.5.0,M10.5.0/3"
    machine_zone(rule)
    with BERLIN_FILE.open("rb") as file:
        zones = [tz.tzstr(rule), tz.tzlocal(), ZoneInfo.from_file(file)]
    for zone in zones:
        with pytest.warns(UserWarning, match="Set observations.time_zone"):
            assert next(results_in(zone)).times[0] == "2024-03-28T12:00:00+01:00"
        assert next(results_in(zone, time_zone="Europe/Berlin")).forecast.times.tolist() == NOONS_AHEAD


def test_a_frame_from_dateutil_keeps_the_repeated_hour_apart():
    hours = pd.date_range("2024-10-26 23:00", periods=4, freq="h", tz="UTC").tz_convert("dateutil/Europe/Berlin")
    result = mlenkf.run(JOB, pd.Series([1.0, 2.0, 3.0, 4.0], hours))
    assert [text[11:] for text in result.times[1:3]] == ["02:00:00+02:00", "02:00:00+01:00"]
