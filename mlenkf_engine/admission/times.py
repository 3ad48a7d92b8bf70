"""Reads a job's times, numbers or dates, as the `t` of its equation: those of its rows, its prior and its forecasts."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.dates import detect_format, read_date
from mlenkf_engine.admission.grouping import Groups
from mlenkf_engine.admission.horizon import dates_ahead, numbers_ahead, recent_intervals
from mlenkf_engine.admission.local_times import check_without_zone, rows_with_offsets, with_offset
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.job import Observations
from mlenkf_engine.problem.clock import UNIT_SECONDS, Clock, DateFormat, is_whole_day, iso_date
from mlenkf_engine.result import Notice

_TIMES = "observations.times"
_SMALLEST_DATE = 10**7  # as YYYYMMDD


class Times(NamedTuple):
    numbers: Floats
    shown: NDArray[Any]  # as the result gives them: the numbers, or ISO dates


class Timeline(NamedTuple):
    clock: Clock
    start: float | None  # the prior's time, or that of a parent's last row
    rows: Times  # in the job's order
    order: Integers  # in which they are filtered
    forecasts: Times
    notices: list[Notice]


def read_timeline(
    given: Sequence[float | str],
    observations: Observations,
    groups: Groups,
    prior_time: float | str | None = None,
    forecast_times: Sequence[float | str] = (),
    parent: Ending | None = None,
    horizon: float | str | None = None,
    most_forecasts: int = 0,
) -> Timeline:
    if horizon is not None and forecast_times:
        raise refusal("forecast_horizon", "cannot stand beside forecast_times; remove one of the two")
    if form := _date_format(given, observations, parent):
        moments, notices = _row_dates(given, form, groups, parent)
        clock = Clock(form, *_unit_and_origin(form, min(moments), observations, prior_time, parent))
        rows, prior = _in_units(clock, moments), None if prior_time is None else 0.0
    else:
        clock, notices, rows = Clock(), [], _numbers(given, _TIMES + "[{}]")
        prior = None if prior_time is None or parent else _numbers([prior_time], "prior.time").numbers[0]
    order = groups.in_time_order(*rows)
    start, last_time = _start(rows.numbers, clock, prior, parent), rows.numbers.max()
    recent = recent_intervals(rows.numbers, groups, prior, parent) if horizon else np.empty((2, 0))
    if form:
        last = max(moments)
        dates = [_beside(last, form, value, f"forecast_times[{i}]") for i, value in enumerate(forecast_times)]
        forecasts = _in_units(clock, dates_ahead(horizon, last, recent, clock, most_forecasts) if horizon else dates)
    else:
        numbers = numbers_ahead(horizon, last_time, recent, most_forecasts) if horizon else forecast_times
        forecasts = _numbers(numbers, "forecast_times[{}]")
    _expect_rising(forecasts.numbers, last_time, clock)
    if not np.isfinite(float(max([last_time, *forecasts.numbers[-1:]])) - (start or rows.numbers.min())):
        raise refusal(_TIMES, "span more than a number can hold; use a larger unit")
    return Timeline(clock, start, rows, order, forecasts, notices)


def _date_format(given: Sequence[float | str], observations: Observations, parent: Ending | None) -> DateFormat | None:
    """None if the times are numbers."""
    if parent is None:
        form = detect_format(given, observations.date_format, _TIMES)
    elif observations.time_unit not in (None, parent.time_unit):
        raise refusal("observations.time_unit", "differs from that of the job that this one continues; remove it")
    elif parent.origin is None:
        form = None
    elif not (form := detect_format(given, observations.date_format or parent.date_pattern, _TIMES, parent.day_first)):
        raise refusal(_TIMES, "are numbers, but the job that this one continues had dates; give dates")
    for name in ("time_unit", "time_zone"):
        if getattr(observations, name) and not form:
            raise refusal(f"observations.{name}", "is only for dates, and these times are numbers; remove it")
    return replace(form, zone=ZoneInfo(observations.time_zone)) if form and observations.time_zone else form


def _numbers(values: Sequence[float | str], field: str) -> Times:
    for row, value in enumerate(values):
        if isinstance(value, str):
            raise refusal(field.format(row), f"{quoted(value)} is text, but the rows' times are numbers; give a number")
    return Times(*[np.array(values, dtype=float)] * 2)


def _row_dates(
    given: Sequence[float | str], form: DateFormat, groups: Groups, parent: Ending | None
) -> tuple[list[datetime], list[Notice]]:
    """All have an offset, or none has."""
    moments = [read_date(form, value, f"{_TIMES}[{row}]") for row, value in enumerate(given)]
    previous = None
    if parent and parent.origin:
        previous = Clock(None, parent.time_unit, parent.origin).date_at(parent.time)
    if form.zone and previous and not previous.tzinfo:
        raise refusal("observations.time_zone", "was not set in the job that this one continues; remove it")
    if form.zone:
        notices = []
        for rows in map(np.ndarray.tolist, groups.rows):
            found, doubts = rows_with_offsets([moments[row] for row in rows], rows, form.zone, previous)
            notices += doubts
            for row, moment in zip(rows, found, strict=True):
                moments[row] = moment
        return moments, notices[:1]
    has_offset = (previous or moments[0]).tzinfo is not None
    for row, moment in enumerate(moments):
        if (moment.tzinfo is not None) != has_offset:
            remedy = "give it to all or none" + (
                "" if previous and not has_offset else ", or set observations.time_zone"
            )
            raise refusal(f"{_TIMES}[{row}]", f"mixes dates with and without an offset such as Z or +01:00; {remedy}")
    longest = max(groups.rows, key=len).tolist()
    return moments, [] if has_offset else check_without_zone([moments[row] for row in longest], longest)


def _unit_and_origin(
    form: DateFormat, first: datetime, observations: Observations, prior_time: float | str | None, parent: Ending | None
) -> tuple[str | None, datetime | None]:
    if parent:
        return parent.time_unit, parent.origin
    if isinstance(prior_time, float) and prior_time < _SMALLEST_DATE and not form.pattern:
        raise refusal("prior.time", "is a number, but the rows' times are dates; give a date, or leave it out")
    return observations.time_unit or "day", first if prior_time is None else _beside(
        first, form, prior_time, "prior.time"
    )


def _beside(row: datetime, form: DateFormat, value: float | str, field: str) -> datetime:
    """A date of the prior or of a forecast. With no offset and no time zone, it takes that of the nearest row."""
    moment = read_date(form, value, field)
    if moment.tzinfo and not row.tzinfo:
        raise refusal(field, "has an offset, but the rows' dates have none; remove it, or set observations.time_zone")
    return with_offset(moment, form.zone) if form.zone else moment.replace(tzinfo=moment.tzinfo or row.tzinfo)


def _in_units(clock: Clock, moments: list[datetime]) -> Times:
    assert clock.origin, "the times are dates"
    seconds = np.array([(moment - clock.origin).total_seconds() for moment in moments])
    whole_days = all(map(is_whole_day, moments))
    shown = np.array([iso_date(moment, whole_days) for moment in moments], dtype=str)
    return Times(seconds / UNIT_SECONDS[clock.unit or "day"], shown)


def _start(times: Floats, clock: Clock, prior_time: float | None, parent: Ending | None) -> float | None:
    if parent:
        if times.min() < parent.time:
            fault = f"is before the last row of the job that this one continues, at {clock.describe(parent.time)}"
            raise refusal(f"{_TIMES}[{times.argmin()}]", f"{fault}; send only new rows")
        return parent.time
    if prior_time is not None and prior_time > times.min():
        raise refusal("prior.time", "is after the first row; move it back, or leave out the earlier rows")
    return prior_time


def _expect_rising(forecasts: Floats, last: float, clock: Clock) -> None:
    if (early := forecasts <= np.append(last, forecasts[:-1])).any():
        before = "the one before it" if early.argmax() else f"the last row, at {clock.describe(last)}"
        raise refusal(f"forecast_times[{early.argmax()}]", f"must be after {before}; give times, not distances")
