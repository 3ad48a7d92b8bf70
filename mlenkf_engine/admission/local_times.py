"""Dates on a wall clock, which skips an hour in spring and repeats one in autumn."""

from collections.abc import Iterator
from datetime import datetime, timedelta, timezone
from functools import cache
from itertools import groupby, pairwise
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import JobError, refusal
from mlenkf_engine.problem.clock import is_whole_day
from mlenkf_engine.result import Notice

_FIELD, _TIMES = "observations.time_zone", "observations.times"
_HOUR = 3600
_MOST_SUSPECTS = 1000
# Between them they have had the dates and hours at which most of the world changes its clocks.
_ZONES_THAT_CHANGE = (
    *("Europe/London", "Europe/Berlin", "Europe/Helsinki", "Europe/Moscow", "Atlantic/Azores", "Africa/Cairo"),
    *("America/New_York", "America/Mexico_City", "America/Havana", "America/Santiago", "America/Sao_Paulo"),
    *("America/Asuncion", "Asia/Jerusalem", "Asia/Beirut", "Asia/Tehran", "Australia/Sydney", "Pacific/Auckland"),
)


class _Offsets(NamedTuple):
    """Those of a wall time before and after a change of the clocks. They are equal unless it falls into one."""

    before: timedelta
    after: timedelta

    @classmethod
    def of(cls, moment: datetime, zone: ZoneInfo) -> "_Offsets":
        if moment.tzinfo:
            return cls(*[moment.utcoffset() or timedelta()] * 2)
        return cls(zone.utcoffset(moment) or timedelta(), zone.utcoffset(moment.replace(fold=1)) or timedelta())

    @property
    def is_repeated(self) -> bool:
        return self.before > self.after

    @property
    def is_skipped(self) -> bool:
        return self.before < self.after


def with_offset(moment: datetime, zone: ZoneInfo) -> datetime:
    """For a date on its own, which in a repeated hour is taken as the first."""
    return _at(moment, _Offsets.of(moment, zone).before)


def rows_with_offsets(
    moments: list[datetime], job_rows: list[int], zone: ZoneInfo, previous: datetime | None
) -> tuple[list[datetime], list[Notice]]:
    """Of one series. `previous` is the last row of the job that this one continues."""
    offsets, found, notices = [_Offsets.of(moment, zone) for moment in moments], list(moments), []
    done = 0
    for is_repeated, group in groupby(_in_time_order(_wall_seconds(moments)), lambda row: offsets[row].is_repeated):
        rows = list(group)
        in_first_pass: int | None = len(rows)
        if is_repeated:
            is_last = done + len(rows) == len(moments)
            in_first_pass = _first_pass([moments[row] for row in rows], offsets[rows[0]], previous, is_last)
        if in_first_pass is None:
            notices.append(_read_only_once(moments[rows[0]], zone))
        for place, row in enumerate(rows):
            if offsets[row].is_skipped and not is_whole_day(moments[row]):
                raise _skipped(moments[row], job_rows[row], zone)
            is_second = in_first_pass is not None and place >= in_first_pass
            found[row] = _at(moments[row], offsets[row].after if is_second else offsets[row].before)
        previous, done = found[rows[-1]], done + len(rows)
    return found, notices[:1]


def _first_pass(moments: list[datetime], offsets: _Offsets, previous: datetime | None, is_last: bool) -> int | None:
    """How many of a repeated hour's rows came before the clocks went back. None if their order does not tell."""
    if previous and _at(moments[0], offsets.before) <= previous:
        return 0
    for place, (earlier, later) in enumerate(pairwise(moments), 1):
        if later < earlier:
            return place
    if len(moments) % 2 == 0 and moments[0] == moments[-1]:
        return len(moments) // 2
    if is_last:  # the second pass is still to come
        return len(moments)
    return None if previous else 0


def check_without_zone(moments: list[datetime], job_rows: list[int]) -> list[Notice]:
    """Refuses dates with no offset that show an hour repeated, and warns of those that show one skipped."""
    seconds = _wall_seconds(moments)
    rows = _in_time_order(seconds)
    steps = np.diff(seconds[rows])
    if not len(steps):
        return []
    beside = np.concatenate([[_HOUR], steps, [_HOUR]])
    stands_still = (steps == 0) & (beside[:-2] == _HOUR) & (beside[2:] == _HOUR) & (len(steps) > 1)
    for place in np.flatnonzero(stands_still | ((steps > -_HOUR) & (steps < 0)))[:_MOST_SUSPECTS]:
        row = rows[place + 1]
        if any(each.is_repeated for each in _in_zones_that_change(moments[row])):
            raise refusal(
                _FIELD,
                f"is needed, as the time goes back to {moments[row].isoformat()} at {_TIMES}[{job_rows[row]}], when "
                'clocks are put back an hour; set it to one such as "Europe/Berlin", or to "UTC" if they never change',
            )
    usual = float(np.sort(steps)[(len(steps) - 1) // 2])
    for place in np.flatnonzero(steps == usual + _HOUR)[: _MOST_SUSPECTS if 0 < usual <= _HOUR else 0]:
        absent = moments[rows[place]] + timedelta(seconds=usual)
        if any(each.is_skipped for each in _in_zones_that_change(absent)):
            message = (
                f"The rows skip an hour at {absent.isoformat()}, when clocks are put forward, and that hour counts "
                f'as time that passed. If they are local times, set {_FIELD}; if not, set it to "UTC".'
            )
            return [Notice(code="clock_change", message=message)]
    return []


def _in_zones_that_change(moment: datetime) -> Iterator[_Offsets]:
    return (_Offsets.of(moment, _zone(name)) for name in _ZONES_THAT_CHANGE)


_zone = cache(ZoneInfo)  # its own cache holds too few


@cache
def _fixed(offset: timedelta) -> timezone:
    return timezone(offset)


def _at(moment: datetime, offset: timedelta) -> datetime:
    """With a fixed offset, since Python subtracts two dates of one zone by their wall times."""
    return moment.replace(tzinfo=_fixed(offset))


def _wall_seconds(moments: list[datetime]) -> Floats:
    walls = (moment.replace(tzinfo=None) if moment.tzinfo else moment for moment in moments)
    first = moments[0].replace(tzinfo=None)
    return np.array([(wall - first).total_seconds() for wall in walls])


def _in_time_order(seconds: Floats) -> range:
    rows = range(len(seconds))
    return rows[::-1] if np.sign(np.diff(seconds)).sum() < 0 else rows


def _skipped(moment: datetime, row: int, zone: ZoneInfo) -> JobError:
    return refusal(
        f"{_TIMES}[{row}]",
        f"{moment.isoformat()} never was in {zone.key}, whose clocks skipped it; correct it or, for a clock that "
        f'keeps one offset all year, set {_FIELD} to one such as "Etc/GMT-1", which is an hour east of UTC',
    )


def _read_only_once(moment: datetime, zone: ZoneInfo) -> Notice:
    return Notice(
        code="clock_change",
        message=f"{moment.isoformat()} came twice in {zone.key}, and the rows' order does not tell which is meant. "
        "It was taken as the first. If it is the second, write its offset.",
    )
