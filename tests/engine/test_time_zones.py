"""Offsets, names of zones, and wall clocks that change."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from tests.engine.test_tables import read
from tests.jobs import random_walk, refusal_of

AUTUMN = {
    "Europe/Berlin": "2024-10-26T22:00Z",
    "America/New_York": "2024-11-03T03:00Z",
    "Australia/Sydney": "2024-04-06T13:00Z",
}


def job_at(times, **observations):
    rows = {"times": times, "values": [0] * len(times), "time_unit": "hour"}
    return random_walk(prior={"time": None}, observations=rows | observations)


def on_the_wall(zone, start, minutes, count):
    """What a clock in that zone shows at equal intervals."""
    instants = (datetime.fromisoformat(start) + timedelta(minutes=minutes * row) for row in range(count))
    return [f"{instant.astimezone(ZoneInfo(zone)):%Y-%m-%d %H:%M}" for instant in instants]


@pytest.mark.parametrize(
    "template",
    [
        "2024-01-13 12:00{}",
        "2024-01-13T12:00:00{}",
        "13.01.2024 12:00:00{}",
        "Jan 13, 2024 12:00 PM{}",
        "Sat Jan 13 12:00:00{} 2024",
    ],
)
@pytest.mark.parametrize(
    ("zone", "hours"),
    [
        *[
            (" UTC +01:00", 1),
            (" UTC+1", 1),
            (" GMT - 03:30", -3.5),
            (" UTC+530", 5.5),
            (" utc", 0),
            (" (UTC-08:00)", -8),
        ],
        *[(" EST-0500", -5), (" CET+0100", 1), (" CST +08:00", 8), (" XYZ-0300", -3), (" -0500", -5), ("+01", 1)],
        *[(" CEST", 2), (" MESZ", 2), (" EDT", -4), (" ACST", 9.5), (" \N{MINUS SIGN}02:00", -2), (" Z", 0)],
        *[(" GMT+0100 (Central European Standard Time)", 1), ("+01:00[Europe/Berlin]", 1)],
    ],
)
def test_a_zone_is_read_as_people_mean_it(template, zone, hours):
    [shown] = admit(job_at([template.format(zone)])).series.shown
    assert datetime.fromisoformat(shown) == datetime(2024, 1, 13, 12, tzinfo=UTC) - timedelta(hours=hours)


@pytest.mark.parametrize(
    ("time", "fields", "shown"),
    [
        ("13/01/24 12:00 CET", {"date_format": "%d/%m/%y %H:%M %Z"}, "2024-01-13T12:00:00+01:00"),
        ("13/01/24 12:00 EST-0500", {"date_format": "%d/%m/%y %H:%M %Z%z"}, "2024-01-13T12:00:00-05:00"),
        ("2024-01-13 12:00 IST", {"time_zone": "Asia/Kolkata"}, "2024-01-13T12:00:00+05:30"),
        ("2024-07-13 12:00 CST", {"time_zone": "America/Chicago"}, "2024-07-13T12:00:00-06:00"),
        ("2024-01-13+01:00", {}, "2024-01-13T00:00:00+01:00"),
        ("20240113T120000 CET", {}, "2024-01-13T12:00:00+01:00"),
        ("2024-01-13 24:00", {}, "2024-01-14"),
        ("2024-01-13 12:24:00", {}, "2024-01-13T12:24:00"),
        ("12:00 JAN 13 2024", {}, "2024-01-13T12:00:00"),
    ],
)
def test_further_ways_to_write_a_time(time, fields, shown):
    assert admit(job_at([time], **fields)).series.shown.tolist() == [shown]


@pytest.mark.parametrize(
    ("time", "fields", "words"),
    [
        ("2024-01-13 12:00 IST", {}, "IST, which can mean several offsets; set observations.time_zone"),
        ("2024-01-13 12:00 XYZ", {}, "XYZ, which is not a time zone"),
        ("2024-01-13 12:00 IST", {"time_zone": "Europe/Berlin"}, "does not use"),
        ("2024-01-13 12:00 EST+5", {}, "not that of EST"),
        ("2024-01-13 12:00 +19:00", {}, "no place has"),
        ("2024-01-13 12:00 - 13:00", {}, "not a date"),
        ("2024-01-13 12:00 Etc/GMT+1", {}, "not a date"),
        ("2024-03-31 02:30", {"time_zone": "Europe/Berlin"}, "never was"),
        ("2024-01-13", {"time_zone": "berlin"}, "did you mean 'Europe/Berlin'"),
        ("2024-01-13", {"time_zone": "../../etc/passwd"}, "not the IANA name"),
        (1, {"time_zone": "UTC", "time_unit": None}, "only for dates"),
    ],
)
def test_a_zone_that_is_not_clear_is_refused_with_the_cause(time, fields, words):
    assert words in refusal_of(job_at([time], **fields)).message


@pytest.mark.parametrize("zone", AUTUMN)
@pytest.mark.parametrize("minutes", [60, 30, 10])
@pytest.mark.parametrize("order", [1, -1])
def test_the_repeated_hour_needs_a_time_zone_and_is_then_told_apart(zone, minutes, order):
    times = on_the_wall(zone, AUTUMN[zone], minutes, 360 // minutes)[::order]
    refused = refusal_of(job_at(times))
    assert (refused.field, "sort" in refused.message) == ("observations.time_zone", False)
    series = admit(job_at(times, time_zone=zone)).series
    np.testing.assert_allclose(series.times, np.arange(len(times)) * minutes / 60)
    assert not series.notices


def test_two_readings_at_each_hour_stay_together():
    times = np.repeat(on_the_wall("Europe/Berlin", AUTUMN["Europe/Berlin"], 60, 6), 2).tolist()
    assert admit(job_at(times, time_zone="Europe/Berlin")).series.times.tolist() == np.repeat(range(6), 2).tolist()


def test_equal_times_on_another_day_are_still_applied_in_turn():
    times = ["2024-06-09 01:00", "2024-06-09 02:00", "2024-06-09 02:00", "2024-06-09 03:00"]
    assert admit(job_at(times)).series.times.tolist() == [0, 1, 1, 2]


def test_a_skipped_hour_or_one_that_the_order_does_not_settle_gets_a_warning():
    spring = on_the_wall("Europe/Berlin", "2024-03-30T22:00Z", 60, 6)
    assert admit(job_at(spring, time_zone="Europe/Berlin")).series.times.tolist() == [*range(6)]
    once = job_at(["2024-10-26 02:30", "2024-10-27 02:30", "2024-10-28 02:30"], time_zone="Europe/Berlin")
    for job in (job_at(spring), once):
        assert "clock_change" in [warning.code for warning in run(job).warnings]


@pytest.mark.parametrize("minutes", [60, 30])
def test_a_live_series_keeps_its_zone_through_the_repeated_hour(minutes):
    times = on_the_wall("Europe/Berlin", AUTUMN["Europe/Berlin"], minutes, 8)
    result = run(job_at(times[:1], time_zone="Europe/Berlin") | {"keep_state": True})
    for row, time in enumerate(times[1:], 1):
        result = run({"observations": {"times": [time], "values": [0]}, "keep_state": True}, continue_from=result)
        elapsed = datetime.fromisoformat(result.times[0]) - datetime.fromisoformat(AUTUMN["Europe/Berlin"])
        assert elapsed == timedelta(minutes=row * minutes)


@pytest.mark.parametrize(("fields", "offset"), [({}, "+02:00"), ({"time_zone": "Europe/Berlin"}, "+01:00")])
def test_the_prior_and_a_forecast_need_no_offset_beside_rows_that_have_one(fields, offset):
    job = job_at(["2024-03-30T12:00+01:00", "2024-04-01T12:00+02:00"], **fields) | {"forecast_times": ["2024-12-01"]}
    job["prior"]["time"] = "2024-03-30"
    series = admit(job).series
    assert (series.times[0], series.shown[-1]) == (12, f"2024-12-01T00:00:00{offset}")


def test_a_column_of_zones_belongs_to_the_times_before_it():
    table = "datetime\ttz_cd\tflow\n2024-11-03 01:00\tEDT\t1\n2024-11-03 01:00\tEST\t2\n2024-11-03 02:00\tEST\t3"
    assert read(table, time_unit="hour").series.times.tolist() == [0, 1, 2]
