"""A table's times: which columns hold them, and what a job's `times` then are."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from mlenkf_engine.admission.dates import AS_NUMBERS, COUNTED, as_text, is_compact_date
from mlenkf_engine.admission.zones import is_zone
from mlenkf_engine.errors import JobError, listed, quoted, refusal
from mlenkf_engine.job import Observations, TimeParts
from mlenkf_engine.problem.clock import UNIT_SECONDS
from mlenkf_engine.tables.cells import Kind, as_number, is_blank, is_dressed
from mlenkf_engine.tables.columns import named_column, numeric_columns
from mlenkf_engine.tables.headers import plain_header, words_of
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.notations import seconds_in
from mlenkf_engine.tables.numbers import numbers_of
from mlenkf_engine.tables.time_parts import Parts, dates_of, expect_whole, guess_parts
from mlenkf_engine.tables.times_of_day import holds_times_of_day, is_padded_clock

_FIELD = "observations.time_column"
_USUAL_COUNTS = {"spreadsheet": (5000, 1e5), "unix": (1e8, 1e11), "unix_ms": (1e12, 1e13)}
_PLAINEST_WORDS = re.compile(r"date|time|date ?time|time ?stamp")
_TIME_WORDS = re.compile(
    r"(date|time|datetime|timestamp|year|month|week|day|hour|minute|second)s?( .*)?"
    r"|t|elapsed( .*)?|.* (date|time)|datum|zeit|jahr|fecha"
)


class TimeColumns(NamedTuple):
    """Either one column, or the parts of a date."""

    whole: Column | None
    parts: Parts

    @property
    def columns(self) -> list[Column]:
        return [self.whole] if self.whole else list(self.parts.values())

    @property
    def are_durations(self) -> bool:
        return (
            self.whole is not None
            and self.whole.kind is Kind.CLOCK
            and seconds_in(str(self.whole.sample[0])) is not None
        )

    def among(self, table: Table) -> "TimeColumns":
        """The same columns of a table that has other rows."""
        parts = {part: table.like(column) for part, column in self.parts.items()}
        return TimeColumns(self.whole and table.like(self.whole), parts)


def named_time(table: Table, name: str | int | TimeParts) -> TimeColumns:
    if not isinstance(name, TimeParts):
        return TimeColumns(named_column(table, name, _FIELD), {})
    given = name.model_dump(exclude_none=True)
    parts = {part: named_column(table, header, f"{_FIELD}.{part}") for part, header in given.items()}
    expect_whole(parts)
    return TimeColumns(None, parts)


def guess_time(table: Table, values: list[Column], inputs: list[Column], readings_wanted: int) -> TimeColumns | None:
    """`readings_wanted` counts the columns of readings that are still to be found. An input may be part of a date."""
    read, taken = set(values), {*values, *inputs}
    filled = [column for column in table.columns if column not in read and column.kind is not Kind.BLANK]
    free = [column for column in filled if column not in taken]
    dated = [column for column in free if column.kind is Kind.DATE]
    candidates = _main_dates(dated) or [c for c in free if c.kind is not Kind.CLOCK and is_headed_as_time(c)]
    is_settled = bool(dated) or (len(candidates) == 1 and not is_mostly_repeats(candidates[0].cells))
    if not is_settled and len(numeric_columns(free, readings_wanted)) > readings_wanted:
        candidates = _main_dates([c for c in free if _holds_compact_dates(c) and len(set(c.cells)) > 1]) or candidates
    only = candidates[0] if len(candidates) == 1 else None
    able = [column for column in filled if column in free or column.kind is not Kind.CLOCK]
    if not (only and len(set(only.cells)) == len(only.cells)) and (parts := finer_parts(able, only)):
        return TimeColumns(None, parts)
    if not candidates:
        numeric = numeric_columns(free, readings_wanted)
        # Text with digits throughout may be times in a form unknown to us, which must not be passed over.
        unread = [c for c in free[:1] if c.kind is not Kind.NUMBER and all(re.search(r"\d", str(x)) for x in c.cells)]
        if unread or len(numeric) <= readings_wanted:
            others = unread or [c for c in free if c.kind is Kind.CLOCK and is_headed_as_time(c)]
            return TimeColumns(others[0], {}) if others else None
        candidates = numeric[:1] if len(numeric) == readings_wanted + 1 and is_ordered(numeric[0]) else []
    if len(candidates) != 1:
        raise _no_time_stands_out(candidates or free)
    return TimeColumns(candidates[0], {})


def finer_parts(columns: list[Column], time: Column | None) -> Parts:
    """The parts of a date among these columns, if they say more than the one column of times does."""
    if time and (time.kind is Kind.DATE or _holds_compact_dates(time)):
        return {} if _has_times_of_day(time) else guess_parts(columns, time)
    is_whole = time and time.kind is not Kind.CLOCK and _is_headed(time, _PLAINEST_WORDS) and not is_padded_clock(time)
    return {} if is_whole else guess_parts(columns, None)


def is_headed_as_time(column: Column) -> bool:
    return _is_headed(column, _TIME_WORDS)


def _holds_compact_dates(column: Column) -> bool:
    return column.kind is Kind.NUMBER and all(map(is_compact_date, column.sample))


def _main_dates(dated: list[Column]) -> list[Column]:
    """A logger writes its own time first, and then those at which it saw each extreme."""
    for words in (_PLAINEST_WORDS, _TIME_WORDS):
        if headed := [column for column in dated if _is_headed(column, words)]:
            return headed
    return dated[:1] if dated and dated[0].number == 1 else dated


def _is_headed(column: Column, words: re.Pattern[str]) -> bool:
    return any(words.fullmatch(words_of(header)) for header in column.headers)


def is_ordered(column: Column) -> bool:
    values = [as_number(cell, ".") or as_number(cell, ",") or 0 for cell in column.cells if not is_blank(cell)]
    return values in (sorted(values), sorted(values, reverse=True))


def _no_time_stands_out(columns: list[Column]) -> JobError:
    """It offers only columns that could be times: one that repeats is part of a date, and would merge rows."""
    able = [c for c in columns if not is_mostly_repeats(c.cells) and (c.kind is not Kind.NUMBER or is_ordered(c))]
    names = [column.name for column in able if column.kind in (Kind.NUMBER, Kind.DATE)]
    remedies = [f"use one of {listed(names)}"] if names else []
    remedies += ['name the parts of a date, as in {"year": 1, "month": 2}', "give null for one series at times 1 to N"]
    return refusal(_FIELD, f"is needed, as no one column stands out; {', or '.join(remedies)}")


def is_mostly_repeats(times: Sequence[object]) -> bool:
    return len(set(times)) <= 0.75 * len(times)


def times_of(table: Table, time: TimeColumns, decimal: str, asked: Observations, used: list[Column]) -> list[Any]:
    """`used` are the job's other columns, which are no times of day even if they stand beside the dates."""
    date_format = asked.date_format
    for part in time.columns:
        for line, cell in zip(table.lines, part.cells, strict=True):
            if is_blank(cell):
                raise refusal(
                    _FIELD, f"row {line} has no time in column {quoted(part.name)}; add it, or remove the row"
                )
    column = time.whole
    if column is None:
        if date_format and "year" in time.parts:
            raise refusal("observations.date_format", "has no meaning for a date that is split over columns; remove it")
        return _with_zones(table, dates_of(table, time.parts), max(time.columns, key=lambda each: each.number))
    if time.are_durations and date_format is None:
        return numbers_of(table, column, decimal, _FIELD, UNIT_SECONDS[asked.time_unit or "day"])
    if column.kind is Kind.NUMBER and date_format in (None, AS_NUMBERS, *COUNTED):
        _expect_plain_numbers(table, column)
        numbers = numbers_of(table, column, decimal, _FIELD)
        if date_format is None and not _holds_compact_dates(column):
            _expect_no_serial_dates(column, numbers[0] or 0)
        return numbers
    beside = table.after(column)
    if beside and beside not in used and holds_times_of_day(beside) and not _has_times_of_day(column):
        return _with_zones(table, dates_of(table, {"day": column, "hour": beside}), beside)
    return _with_zones(table, list(map(as_text, column.cells)), column)


def _expect_plain_numbers(table: Table, column: Column) -> None:
    """A row that numbers the columns as (1), (2) and so on must not become a reading at time -1."""
    for line, cell in zip(table.lines, column.cells, strict=True):
        if is_dressed(cell):
            fault = f"{quoted(cell)} in row {line} of column {quoted(column.name)} is not a time"
            raise refusal(_FIELD, f"{fault}; correct it, or remove the row")


def _has_times_of_day(column: Column) -> bool:
    return bool(re.search(r"[1-9]\d?:|:\d?[1-9]|\d{10}", " ".join(map(as_text, column.cells[:100]))))


def _with_zones(table: Table, times: list[str], last: Column) -> list[str]:
    """A column of zones after the times belongs to them. It matters only if the zone changes."""
    zones = table.after(last)
    names = set(zones.cells) if zones and ":" in times[0] else set()
    if not (zones and len(names) > 1 and all(isinstance(name, str) and is_zone(name) for name in names)):
        return times
    return [f"{time} {zone}" for time, zone in zip(times, zones.cells, strict=True)]


def _expect_no_serial_dates(column: Column, first_time: float) -> None:
    """Spreadsheets and programs write dates as counts of days or seconds, which would pass for plain numbers."""
    count = next((name for name, (low, high) in _USUAL_COUNTS.items() if low < first_time < high), None)
    if count and re.search("date|datum|stamp", plain_header(column.name)):
        raise refusal(
            "observations.date_format",
            f"is needed, as column {quoted(column.name)} holds numbers such as {as_text(first_time)}; "
            f'set it to "{count}" to read them as dates, or else to "number"',
        )
