"""Finds the calendar that a job's rows keep, and how many of its slots lie between two rows.

A calendar counts only if the rows lie on it, but for a few strays such as holidays. Of those that count, the one is
taken under which most rows follow the row before at one and the same stride. If no calendar predicts half of the rows
in this way, they are irregular, and the sparsest calendar that holds them all is taken.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.admission.calendars import (
    BUSINESS_DAYS,
    DAY,
    MONTH_END,
    Calendar,
    DayOfMonth,
    Monthly,
    Periodic,
    dates_of,
    first_days,
    on_business_day_after,
    on_business_day_before,
    on_day,
    on_nth,
    week_mask,
    weekdays_of,
    weekly,
)
from mlenkf_engine.arrays import Floats, Integers

_ALIKE = 0.25  # intervals that differ by less are the same spacing: months, or times that were rounded
_HOUR = DAY // 24
_LEAST_MONTHLY_SPACING = 4 * DAY
_MOST_STRAYS = 0.25  # as a share of the rows that would miss the calendar by chance
_MOST_CHANCE = 0.01  # that irregular rows all fall on a calendar's days by accident


def usual_spacing(intervals: Floats) -> float | None:
    """Of the intervals between rows. None if all rows are at one time."""
    if not len(lengths := np.sort(intervals[intervals > 0])):
        return None
    median = lengths[(len(lengths) - 1) // 2]
    alike = lengths[np.abs(lengths - median) <= _ALIKE * median]
    is_the_rule = np.isclose(alike, median, rtol=1e-9, atol=0).mean() > 0.9
    return float(f"{median if is_the_rule else alike.mean():.12g}")


@dataclass(frozen=True)
class Rows:
    """The distinct times of two or more rows in their order, as microseconds since 1970."""

    elapsed: Integers
    local: Integers  # the same times as the local clock shows them
    pairs: Integers  # (2, P): the places of two times that follow each other in some series

    def on_clock_of(self, calendar: Calendar) -> Integers:
        return self.local if calendar.is_local else self.elapsed

    def gaps(self, values: Integers) -> Integers:
        return np.asarray(values[self.pairs[1]] - values[self.pairs[0]])

    @cached_property
    def spacing(self) -> int:
        return _median(self.gaps(self.elapsed))

    @cached_property
    def time_of_day(self) -> int:
        """The usual one. A last row that is just an hour off is taken to have followed a change of the clocks."""
        usual, last = _median(self.local % DAY), int(self.local[-1] % DAY)
        return last if abs(last - usual) in (_HOUR, DAY - _HOUR) else usual

    @property
    def tolerance(self) -> int:
        """How far a row may be from its slot, as when it is read at about the same hour each day."""
        return min(self.spacing // 8, DAY // 2)


class Cadence(NamedTuple):
    calendar: Calendar
    stride: int  # the slots from one row to the next
    last_slot: int  # the forecasts follow this one


class _Match(NamedTuple):
    calendar: Calendar
    slots: Integers  # the nearest to each row
    distances: Integers  # of each row from that slot
    stride: int  # the median number of slots between two rows
    predicted: int  # how many pairs of rows are that far apart

    @property
    def score(self) -> tuple[int, int, float]:
        """A tie goes to the calendar with more rows exactly on it, and then to the one whose slots the rows fill."""
        filled = len(self.slots) / (np.ptp(self.slots) + 1) if self.stride == 1 else 0
        return self.predicted, int(np.sum(self.distances == 0)), float(filled)


def find_cadence(rows: Rows) -> Cadence:
    matches, pairs = [], rows.pairs.shape[1]
    for match in _matches(_common_calendars(rows), rows):
        if match.predicted == pairs and not match.distances.any():
            return _cadence(match, rows)
        matches.append(match)
    # A calendar that is drawn from the rows can explain any one missing row, so it must explain a second.
    drawn = [match._replace(predicted=match.predicted - 1) for match in _matches(_drawn_calendars(rows), rows)]
    best = max([*matches, *drawn], key=lambda match: match.score)
    if 2 * best.predicted >= pairs:
        return _cadence(best, rows)
    sparsest = max(filter(_holds_every_row, matches), key=lambda match: match.calendar.slot_length)
    stride = round(usual_spacing(rows.gaps(sparsest.slots).astype(float)) or 1)
    return _cadence(sparsest._replace(stride=stride), rows)


def _matches(calendars: Iterator[Calendar], rows: Rows) -> Iterator[_Match]:
    """Leaves out the calendars that the rows do not keep."""
    for calendar in calendars:
        times = rows.on_clock_of(calendar)
        slots = calendar.nearest_slots(times)
        distances, gaps = np.abs(times - calendar.times(slots)), rows.gaps(slots)
        most_strays = _MOST_STRAYS * (_share_of_days_left_out(calendar) or 1)
        if np.mean(distances > rows.tolerance) <= most_strays and (stride := _median(gaps)) > 0:
            yield _Match(calendar, slots, distances, stride, int(np.sum(gaps == stride)))


def _holds_every_row(match: _Match) -> bool:
    left_out = _share_of_days_left_out(match.calendar)
    is_no_accident = not left_out or (1 - left_out) ** (len(match.slots) - 1) < _MOST_CHANCE
    return is_no_accident and not match.distances.any()


def _share_of_days_left_out(calendar: Calendar) -> float:
    return max(1 - DAY / calendar.slot_length, 0)


def _cadence(match: _Match, rows: Rows) -> Cadence:
    """A stray last row does not shift the forecasts. It stands in for the next slot if it comes shortly before that."""
    calendar = match.calendar
    last_kept = match.slots[match.distances <= rows.tolerance][-1]
    margin = round(calendar.slot_length / 4) if match.distances[-1] > rows.tolerance else match.distances[-1]
    reached = calendar.slots_until(rows.on_clock_of(calendar)[-1:] + margin)[0]
    return Cadence(calendar, match.stride, int(reached - (reached - last_kept) % match.stride))


def _common_calendars(rows: Rows) -> Iterator[Calendar]:
    """Where a few rows keep several calendars equally well, the earliest of these is taken."""
    may_be_monthly = rows.spacing > _LEAST_MONTHLY_SPACING
    if may_be_monthly:
        days = _days_of_month(rows.local)
        for day in dict.fromkeys([MONTH_END, _commonest(days), days.max(), days[-1]]):
            yield Monthly([on_day(day)], rows.time_of_day)
    for weekdays in (range(7), BUSINESS_DAYS, [_commonest(weekdays_of(rows.local))]):
        yield weekly(weekdays, [rows.time_of_day])
    yield _ticks(rows.elapsed, is_local=False)
    yield _ticks(rows.local, is_local=True)
    if may_be_monthly:
        yield from (Monthly(rules, rows.time_of_day) for rules in _rarer_days_of_month(rows))


def _ticks(times: Integers, is_local: bool) -> Periodic:
    """Gives the longest even division of a day that holds all these times, so that its slots are as round as they."""
    tick = int(np.gcd.reduce(np.append(times - times[-1], DAY)))
    return Periodic(tick, times[-1:] % tick, is_local)


def _rarer_days_of_month(rows: Rows) -> Iterator[list[DayOfMonth]]:
    """Gives such rules as the last business day, the third Friday, or the 1st and 15th."""
    dates = dates_of(rows.local)
    months = dates.astype("datetime64[M]")
    for weekdays in (BUSINESS_DAYS, [_commonest(weekdays_of(rows.local))]):
        from_start = np.busday_count(first_days(months), dates, week_mask(weekdays))
        from_end = -np.busday_count(dates, first_days(months + 1), week_mask(weekdays))
        for index in sorted([_commonest(from_end), _commonest(from_start)], key=abs):
            yield [on_nth(index, weekdays)]
    day = _commonest(_days_of_month(rows.local))
    yield [on_business_day_before(day)]
    yield [on_business_day_after(day)]
    for rule in (on_day, on_business_day_before, on_business_day_after):
        yield [rule(1), rule(15)]
        yield [rule(15), rule(MONTH_END)]


def _drawn_calendars(rows: Rows) -> Iterator[Calendar]:
    """Gives those whose weekdays, hours or days of the month are the ones that the rows come back to."""
    own_hours = _recurring(rows.local % DAY)
    own_weekdays = _recurring(weekdays_of(np.unique(rows.local // DAY) * DAY))
    for weekdays in filter(None, [range(7), BUSINESS_DAYS, own_weekdays]):
        yield from (weekly(weekdays, hours) for hours in ([rows.time_of_day], own_hours) if hours)
    days, is_month_end = _days_of_month(rows.local), _days_of_month(rows.local + DAY) == 1
    # The 28th of February may stand for the month's end, or for the 28th.
    for own_days in map(_recurring, (np.where(is_month_end, MONTH_END, days), days)):
        if own_days and rows.spacing > _LEAST_MONTHLY_SPACING:
            yield Monthly([on_day(day) for day in own_days], rows.time_of_day)


def _recurring(values: Integers) -> Sequence[int]:
    """Gives the distinct values, or none unless each occurs at least twice."""
    distinct, counts = np.unique(values, return_counts=True)
    return list(distinct.tolist()) if counts.min() > 1 else []


def _days_of_month(times: Integers) -> Integers:
    dates = dates_of(times)
    return np.asarray((dates - first_days(dates.astype("datetime64[M]"))).astype(np.int64) + 1)


def _commonest(values: Integers) -> int:
    distinct, counts = np.unique(values, return_counts=True)
    return int(distinct[counts.argmax()])


def _median(values: Integers) -> int:
    """Gives the lower of the two middle values, so that it is one that occurs."""
    return int(np.sort(values)[(len(values) - 1) // 2])
