"""Turns `forecast_horizon` into the times of forecasts, which go on as the last rows do."""

import math
import re
from datetime import UTC, datetime, timedelta, tzinfo

import numpy as np

from mlenkf_engine.admission.cadence import Rows, find_cadence, usual_spacing
from mlenkf_engine.admission.calendars import DAY, MONTH, MONTH_END, Monthly, on_day
from mlenkf_engine.admission.grouping import Groups
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.continuation import Ending, recent_times
from mlenkf_engine.errors import JobError, quoted, refusal
from mlenkf_engine.limits import beyond
from mlenkf_engine.problem.clock import UNIT_SECONDS, Clock

_FIELD = "forecast_horizon"
LENGTH_SECONDS = UNIT_SECONDS | {"month": MONTH / 1e6, "quarter": 3 * MONTH / 1e6}
_LENGTH = re.compile(rf"\s*([0-9]{{1,20}}(?:\.[0-9]+)?)\s*({'|'.join(LENGTH_SECONDS)})s?\s*", re.IGNORECASE)
_MOST_SERIES = 64  # The forecasts follow this many of the series that end last.
_MOST_DECIMALS = 9
_EPOCH, _MICROSECOND = datetime(1970, 1, 1), timedelta(microseconds=1)
_LONGEST_EXACT_SECONDS = 1e9  # Further from its origin, a float no longer holds a time to the microsecond.


def recent_intervals(times: Floats, groups: Groups, prior_time: float | None, parent: Ending | None) -> Floats:
    """Gives the starts and ends (2, P) of the last intervals within each series, also those of a parent's rows.

    Rows that are all at one time have only their distance from the prior.
    """
    ends = [max(times[rows[0]], times[rows[-1]]) if len(rows) > 1 else -np.inf for rows in groups.rows]
    ending_last = np.argsort(ends, kind="stable")[-_MOST_SERIES:]
    recent = [recent_times(times[groups.rows[number]], parent) for number in ending_last]
    intervals = np.hstack([[own[:-1], own[1:]] for own in recent])
    if not intervals.size and prior_time is not None and prior_time < times[0]:
        return np.array([[prior_time], times[:1]])
    return intervals


def numbers_ahead(horizon: float | str, last: float, intervals: Floats, most: int) -> list[float]:
    if isinstance(horizon, str):
        raise refusal(
            _FIELD, f"{quoted(horizon)} is text, but the rows' times are numbers; give a length in their unit"
        )
    step, decimals = usual_spacing(intervals[1] - intervals[0]), _decimals(np.append(intervals, last))
    if step and decimals == 0:
        step = round(step)
    if not step or horizon / step + 0.01 < 1:
        step, decimals = horizon, None
    times = [float(f"{last + k * step:.15g}") for k in range(1, _count(horizon / step + 0.01, most) + 1)]
    if decimals:  # The step itself is not rounded, since it may be a twelfth of a year.
        times = [round(time, decimals) for time in times]
    if (np.diff(times, prepend=last) <= 0).any():
        raise refusal(_FIELD, "is lost in the rounding of such large times; lengthen it, or count from a later origin")
    return times


def _decimals(times: Floats) -> int | None:
    """Counts the decimal places that the times are written with. None means that they are not round."""
    for decimals in range(_MOST_DECIMALS + 1):
        if (np.abs(times - times.round(decimals)) <= 1e-15 * np.abs(times)).all():
            return decimals
    return None


def dates_ahead(horizon: float | str, last: datetime, intervals: Floats, clock: Clock, most: int) -> list[datetime]:
    """`intervals` are in the clock's unit. Without a time zone, the local clock has the offset of the last row."""
    zone = (clock.date_format and clock.date_format.zone) or last.tzinfo
    seconds = _seconds(horizon) if isinstance(horizon, str) else horizon * UNIT_SECONDS[clock.unit or "day"]
    if seconds > (datetime.max - last.replace(tzinfo=None)).total_seconds():
        raise _outside_the_calendar()
    _expect_room(1, most)
    length = max(round(seconds * 1e6), 1)
    try:
        rows = _rows(intervals, last, clock, zone)
        dates = _following(rows, length, zone, most) if rows else []
        return dates or [_end_of_horizon(last, length, zone)]
    except OverflowError:
        raise _outside_the_calendar() from None


def _following(rows: Rows, length: int, zone: tzinfo | None, most: int) -> list[datetime]:
    """Gives no dates if the horizon is shorter than the rows' spacing."""
    calendar, stride, last_slot = find_cadence(rows)
    # The horizon counts from the last row, which may come later than its slot.
    lateness = max(int(rows.on_clock_of(calendar)[-1] - calendar.times(np.array([last_slot]))[0]), 0)
    rounding = rows.spacing // 10**6
    steps = calendar.slots_within(last_slot, lateness + length + rounding) // stride
    if not steps and length < rows.spacing:
        return []
    times = calendar.times(last_slot + stride * np.arange(1, _count(steps, most) + 1))
    elapsed = _from_local(times, zone) if calendar.is_local else times
    return _dates(np.unique(elapsed[elapsed > rows.elapsed[-1]]), zone)  # A skipped hour falls on the one after it.


def _end_of_horizon(last: datetime, length: int, zone: tzinfo | None) -> datetime:
    """Whole months and days follow the calendar and the local clock."""
    elapsed = np.array([_microseconds(last)])
    local = _to_local(elapsed, zone)
    months = round(length / MONTH)
    if math.isclose(length, months * MONTH, rel_tol=1e-6):
        [date] = _dates(local, None)
        is_month_end = (date + timedelta(days=1)).day == 1
        calendar = Monthly([on_day(MONTH_END if is_month_end else date.day)], local[0] % DAY)
        end = _from_local(calendar.times(calendar.nearest_slots(local) + months), zone)
    else:
        end = elapsed + length if length % DAY else _from_local(local + length, zone)
    return _dates(end, zone)[0]


def _rows(intervals: Floats, last: datetime, clock: Clock, zone: tzinfo | None) -> Rows | None:
    """None means that the rows have no spacing."""
    assert clock.origin, "the times are dates"
    seconds = intervals * UNIT_SECONDS[clock.unit or "day"]
    resolution = 1000 if np.abs(seconds).max(initial=0) > _LONGEST_EXACT_SECONDS else 1
    since_origin = np.rint(seconds * (1e6 / resolution)).astype(np.int64) * resolution
    starts, ends = _microseconds(clock.origin) + since_origin
    if not (ends > starts).any():
        return None
    pairs = np.unique(np.array([starts, ends])[:, ends > starts], axis=1)
    elapsed = np.union1d(pairs, [_microseconds(last)])
    return Rows(elapsed, _to_local(elapsed, zone), np.searchsorted(elapsed, pairs))


def _microseconds(date: datetime) -> int:
    return (date - _EPOCH.replace(tzinfo=date.tzinfo and UTC)) // _MICROSECOND


def _dates(times: Integers, zone: tzinfo | None) -> list[datetime]:
    if ((times < _microseconds(datetime.min)) | (times > _microseconds(datetime.max))).any():
        raise _outside_the_calendar()
    dates: list[datetime] = times.astype("datetime64[us]").tolist()
    return [zone.fromutc(date.replace(tzinfo=zone)) for date in dates] if zone else dates


def _to_local(elapsed: Integers, zone: tzinfo | None) -> Integers:
    return elapsed + _offsets(_dates(elapsed, zone), zone) if zone else elapsed


def _from_local(local: Integers, zone: tzinfo | None) -> Integers:
    return local - _offsets(_dates(local, None), zone) if zone else local


def _offsets(local_dates: list[datetime], zone: tzinfo) -> Integers:
    seconds = [(zone.utcoffset(date) or timedelta()).total_seconds() for date in local_dates]
    return np.asarray(np.rint(np.array(seconds) * 1e6), dtype=np.int64)


def _outside_the_calendar() -> JobError:
    return refusal(_FIELD, "reaches outside the years 1 to 9999; shorten it, or give forecast_times instead")


def _seconds(text: str) -> float:
    if not (match := _LENGTH.fullmatch(text)) or not float(match[1]):
        units = ", ".join(f"{unit}s" for unit in sorted(LENGTH_SECONDS, key=LENGTH_SECONDS.__getitem__))
        raise refusal(_FIELD, f'{quoted(text)} is no length; write one such as "1 year", in {units}')
    return float(match[1]) * LENGTH_SECONDS[match[2].lower()]


def _count(steps: float, most: int) -> int:
    _expect_room(max(steps, 1), most)
    return max(math.floor(steps), 1)


def _expect_room(steps: float, most: int) -> None:
    if steps >= most + 1:
        fault = f"makes {steps:.3g} forecasts at the rows' spacing, and there is room for {most}"
        raise refusal(_FIELD, f"{fault}; {beyond('max_rows', 'shorten it, give forecast_times instead')}")
