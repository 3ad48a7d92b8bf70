"""Dates that are split over several columns: which columns those are, and the dates that they spell."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta
from typing import TypeAlias

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, as_number
from mlenkf_engine.tables.headers import words_of
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.times_of_day import holds_times_of_day, is_padded_clock, numbers_as_clock

Parts: TypeAlias = dict[str, Column]  # by the fields of `TimeParts`

_FIELD = "observations.time_column"
_HEADERS = {
    "year": "year|yr|yyyy|yy|jahr|année|annee|año|ano|anno|jaar|год|年|년",
    "quarter": "quarter|qtr|quartal|trimestre|kwartaal|квартал|四半期|季度",
    "month": "month|mo|mon|mm|mnth|monat|mois|mes|mese|maand|месяц|月|월",
    "day": "day|dd|dy|da|day of month|tag|jour|día|dia|giorno|dag|день|日|일",
    "day_of_year": "doy|day of year|dayofyear|yday|jday|julian day|julian|day",
    "week": "week|wk|iso week|week of year|woche|kw|semaine|semana",
    "hour": "hour|hr|hh|hours|hour of day|hhmm|hhmmss|hrmn|hour minute|stunde|heure|hora|час|時|时",
    "minute": "minute|min|mn|mi|mm|分",
    "second": "second|sec|ss|秒",
}
_CLOCK_HEADERS = {"time", "time utc", "utc", "local time", "zeit", "uhrzeit", "tijd", "время", "時刻", "时间"}
_RANGES = {
    "year": (1000, 9999),
    "quarter": (1, 4),
    "month": (1, 12),
    "day": (1, 31),
    "day_of_year": (1, 366),
    "week": (1, 53),
    "hour": (0, 24),
    "minute": (0, 59),
    "second": (0, 59.999999),
}
_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_NUMBERS_BY_NAME = {
    "month": {name[:length]: number for number, name in enumerate(_MONTHS, 1) for length in (3, 4, 9)},
    "quarter": {f"q{number}": number for number in range(1, 5)},
}
# The parts that give a date, the more exact ones first. "day" alone is a column of whole dates.
_DAYS = [("year", "month", "day"), ("year", "day_of_year"), ("year", "week", "day"), ("day",)]
_LONGER = [("year", "week"), ("year", "month"), ("year", "quarter"), ("year",)]
_CLOCK = ("hour", "minute", "second")
_COMBINATIONS = [*(day + _CLOCK[:count] for day in _DAYS for count in (3, 2, 1, 0)), *_LONGER]


def expect_whole(parts: Parts) -> None:
    if set(parts) not in map(set, _COMBINATIONS):
        raise refusal(
            _FIELD,
            "does not give a date; name year, then month and day, or day_of_year, week or quarter, and after a day "
            "any of hour, minute and second, leaving out none between",
        )


def guess_parts(columns: Sequence[Column], dates: Column | None) -> Parts:
    """By plain headers whose cells lie in range, and empty unless several go together. `dates` stands for the day."""
    for level in range(len(columns[0].headers) if columns else 0):
        found = _headed_as_parts(columns, level)
        clocks = [column for column in columns if holds_times_of_day(column)]
        numeric = [column for column in columns if _is_numeric_clock(column, words_of(column.headers[level]))]
        if numeric and _days_repeat(found, dates):  # or else 7.5 under "hours" is more likely a reading
            clocks += numeric
        if len(clocks) == 1 and found.get("hour") in (None, clocks[0]):
            found = {part: column for part, column in found.items() if part not in _CLOCK} | {"hour": clocks[0]}
        if dates:
            found = {"day": dates} | {part: found[part] for part in _CLOCK if part in found}
        elif "year" not in found:
            continue
        elif "month" not in found and "day" in found:  # beside a week, nothing says on which day that begins
            day = found.pop("day")
            found |= {} if "week" in found else {"day_of_year": day}
        whole = (names for names in _COMBINATIONS if found.keys() >= set(names) and ("year" in names) != bool(dates))
        if len(names := next(whole, ())) > 1:
            return {part: found[part] for part in names}
    return {}


def _is_numeric_clock(column: Column, header: str) -> bool:
    if header in _HEADERS["hour"].split("|"):
        return bool(numbers_as_clock(column))
    return header in _CLOCK_HEADERS and is_padded_clock(column)


def _days_repeat(found: Parts, dates: Column | None) -> bool:
    columns = [dates] if dates else [column for part, column in found.items() if part not in _CLOCK]
    days = list(zip(*(column.cells for column in columns), strict=True))
    return len(set(days)) < len(days)


def _headed_as_parts(columns: Sequence[Column], level: int) -> Parts:
    found: Parts = {}
    for column in columns:
        words = words_of(column.headers[level])
        for part in (part for part, headers in _HEADERS.items() if part not in found and words in headers.split("|")):
            # "min" and "mm" have other meanings, unless they follow the hour.
            larger = found.get(_CLOCK[_CLOCK.index(part) - 1]) if part in _CLOCK[1:] else column
            is_in_place = larger is not None and 0 <= column.number - larger.number <= 1
            if is_in_place and column.sample and all(_number(part, cell) is not None for cell in column.sample):
                found[part] = column
                break
    return found


def dates_of(table: Table, parts: Parts) -> list[str]:
    """As text, which is ISO 8601 unless a column of whole dates has another form."""
    clock = _whole_clock(parts)
    spelt_out = {"day": "year" not in parts, "hour": bool(clock)}
    numbers = {part: _numbers(table, part, column) for part, column in parts.items() if not spelt_out.get(part)}
    if spelt_out["day"]:
        days = [as_text(cell).removesuffix("T00:00:00") for cell in parts["day"].cells]
    else:
        names = [part for part in numbers if part not in _CLOCK]
        days = _days(table, names, zip(*(numbers[part] for part in names), strict=True))
    if "hour" not in parts:
        return days
    clock = clock or list(map(_clock, *(numbers.get(part, [0] * len(days)) for part in _CLOCK)))
    return [f"{day} {time}" for day, time in zip(days, clock, strict=True)]


def _whole_clock(parts: Parts) -> list[str] | None:
    """The times of day, if the column of the hour holds them whole."""
    if not (hours := parts.get("hour")):
        return None
    if hours.kind is Kind.CLOCK and "minute" in parts:
        raise refusal(f"{_FIELD}.minute", "cannot stand beside an hour that holds whole times of day; remove it")
    if hours.kind is Kind.CLOCK:
        return list(map(str, hours.cells))
    texts = None if "minute" in parts else numbers_as_clock(hours)
    return [texts[cell] for cell in hours.cells] if texts else None


def _number(part: str, cell: Cell) -> float | None:
    number = as_number(cell, ".")
    if number is None:
        number = _NUMBERS_BY_NAME.get(part, {}).get(str(cell).lower().rstrip("."), as_number(cell, ","))
    low, high = _RANGES[part]
    return number if number is not None and low <= number <= high and (part == "second" or number % 1 == 0) else None


def _numbers(table: Table, part: str, column: Column) -> list[float]:
    known: dict[Cell, float] = {}
    for line, cell in zip(table.lines, column.cells, strict=True):
        if cell not in known:
            if (number := _number(part, cell)) is None:
                low, high = _RANGES[part]
                fault = f"{quoted(as_text(cell))} in row {line} of column {quoted(column.name)}"
                raise refusal(f"{_FIELD}.{part}", f"{fault} is no whole number from {low} to {int(high)}; correct it")
            known[cell] = number
    return [known[cell] for cell in column.cells]


def _days(table: Table, names: list[str], rows: Iterable[tuple[float, ...]]) -> list[str]:
    known: dict[tuple[float, ...], str] = {}
    days = []
    for line, row in zip(table.lines, rows, strict=True):
        if row not in known:
            parts = dict(zip(names, map(int, row), strict=True))
            try:
                known[row] = _day(**parts).isoformat()
            except (ValueError, OverflowError):
                spelt = ", ".join(f"{part} {number}" for part, number in parts.items())
                weeks = " of ISO 8601's calendar" if "week" in parts else ""
                raise refusal(_FIELD, f"row {line} has {spelt}, which is no date{weeks}; correct that row") from None
        days.append(known[row])
    return days


def _day(year: int, month: int = 1, day: int = 1, day_of_year: int = 1, week: int = 0, quarter: int = 1) -> date:
    if week:
        return date.fromisocalendar(year, week, day)
    found = date(year, month + 3 * (quarter - 1), day) + timedelta(days=day_of_year - 1)
    if found.year != year:
        raise ValueError(day_of_year)
    return found


def _clock(hour: float, minute: float, second: float) -> str:
    return f"{hour:02.0f}:{minute:02.0f}:" + (f"{second:09.6f}" if second % 1 else f"{second:02.0f}")
