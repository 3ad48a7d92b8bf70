"""Reads a column of dates in one way, or says why it cannot."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NoReturn

from dateutil import parser

from mlenkf_engine.admission.zones import ZoneError, split_zone
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.problem.clock import DateFormat

AS_NUMBERS = "number"  # as a date_format, for numbers that only look like dates
# Dates as counts from an epoch, with the unit in milliseconds.
COUNTED = {
    "spreadsheet": (datetime(1899, 12, 30), 86_400_000),
    "unix": (datetime(1970, 1, 1, tzinfo=UTC), 1000),
    "unix_ms": (datetime(1970, 1, 1, tzinfo=UTC), 1),
}

_DAY_AND_MONTH = re.compile(r"(\d{1,2})([./-])(\d{1,2})\2(\d{4}|\d{2})(?!\d),?(.*)", re.ASCII)
_YEAR_FIRST = re.compile(r"(\d{4})[./-](\d{1,2})(?:[./-](\d{1,2})(?!\d)(.*))?", re.ASCII)
_MONTH_AND_YEAR = re.compile(r"(\d{1,2})[./-](\d{4})", re.ASCII)
_MONTH_NAME = re.compile("jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec", re.IGNORECASE)
_FOUR_DIGITS = re.compile(r"(?<![\d+:])\d{4}(?!\d)")
_PLAUSIBLE = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"
_WITH_AN_HOUR = (
    r"(18[5-9]|19\d|20\d)\d(0[1-9]|1[0-2])([0-2]\d|3[01])([01]\d|2[0-4])"  # earlier ones could be Unix times
)
_YEAR_MONTH_DAY = re.compile(rf"{_PLAUSIBLE}([0-2]\d|3[01])(\d{{4}}|\d{{6}})?|{_WITH_AN_HOUR}")
_YEAR_MONTH = re.compile(_PLAUSIBLE)
_QUARTER_OR_MONTH = re.compile(r"(?P<year>\d{4})[-: ]?(?:Q(?P<quarter>[1-4])|M(?P<month>\d\d?))", re.ASCII | re.I)
_QUARTER_FIRST = re.compile(r"^(Q[1-4])[-/ ](\d{4})$", re.ASCII | re.I)
_END_OF_A_PERIOD = re.compile(r"(?<=\d:\d\d) [-\N{EN DASH}] [\d./-]{8,10}[ T]\d\d?:\d\d(?::\d\d)?")
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ](?!24)\d\d:\d\d(?::\d\d)?Z?)?", re.ASCII)
_WITH_UNITS = re.compile(r"^(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])? *")
_END_OF_A_DAY = re.compile(r"(?<![\d:])24(?=:00(?::00(?:\.0+)?)?(?![\d:.]))")
_ZONE_IN_A_PATTERN = re.compile(r" *\(?%[Zz]\)?")
_LONGEST_DATE = 100
_TO_ASCII = str.maketrans(
    {ord(mark) + 0xFEE0: mark for mark in "0123456789+-.,:/<>"}  # their full-width forms
    | {zero + digit: str(digit) for zero in (0x660, 0x6F0, 0x966) for digit in range(10)}  # Arabic, Persian, Devanagari
    | {0x66B: ".", 0x3000: " "}
)
_BY_ITSELF = "set observations.date_format to a strptime pattern"


def as_text(value: float | str) -> str:
    return value.strip() if isinstance(value, str) else f"{value:.0f}" if value % 1 == 0 else str(value)


def plain_digits(text: str) -> str:
    """Unicode's own normal form would also turn 10² into 102."""
    return text if text.isascii() else text.translate(_TO_ASCII)


def is_compact_date(value: float | str) -> bool:
    """YYYYMMDD, with or without a time of day, which is a number as well."""
    return bool(_YEAR_MONTH_DAY.fullmatch(as_text(value).removesuffix(".0")))


def looks_like_date(text: str) -> bool:
    if not 6 <= len(text) <= 48:
        return False
    if (not text.isascii() and _WITH_UNITS.match(text)) or _first_day_of(text):
        return True
    text = _END_OF_A_PERIOD.sub("", text)
    text = re.sub(r"(?<=:\d\d) [-+]0\d[034][05]$", "", text)  # an offset, as no number begins with 0
    if _DAY_AND_MONTH.fullmatch(text) or _YEAR_FIRST.fullmatch(text) or _MONTH_AND_YEAR.fullmatch(text):
        return not re.search(r"[;|\t]|,\d|\d +-?\d+([.,]\d+)?( |$)", text)  # which would be further columns
    has_month = _MONTH_NAME.search(text) and re.fullmatch(r"([a-z]{3,9}\.?,? )?[\w.,/: +-]*\d[\w.,/: +-]*", text, re.I)
    return bool(has_month and len(re.findall("[a-z]{3,}", text, re.I)) <= 3) or bool(re.match(r"\d{8}T\d", text))


def read_date(form: DateFormat, value: float | str, field: str) -> datetime:
    """It has an offset only if its text states one."""
    text = as_text(value)
    try:
        if form.pattern in COUNTED:
            epoch, unit = COUNTED[form.pattern]
            return epoch + timedelta(milliseconds=round(float(value) * unit))
        return _read_text(form, plain_digits(text))
    except ZoneError as error:
        raise refusal(field, f"{quoted(text)} {error}") from None
    except (ValueError, OverflowError, re.error):
        pass
    if form.pattern and not field.startswith("observations"):  # ISO is always understood beside the rows
        return read_date(DateFormat("", zone=form.zone), value, field)
    remedy = f"correct it, or {_BY_ITSELF}" if not form.pattern else "correct it or observations.date_format"
    raise refusal(field, f"{quoted(text)} is not a date of the form {form.name or 'YYYY-MM-DD'}; {remedy}")


def _as_iso(date: re.Match[str]) -> str:
    return f"{date[1]}-{date[2]:0>2}-{date[3] or 1:0>2}" + (" " if date.end() < len(date.string) else "")


def _first_day_of(text: str) -> str | None:
    """Of a period such as 2024-Q2, Q2 2024 or 2024M04."""
    if not (period := _QUARTER_OR_MONTH.fullmatch(_QUARTER_FIRST.sub(r"\2\1", text))):
        return None
    return f"{period['year']}-{int(period['month'] or 3 * int(period['quarter']) - 2):02}-01"


def _read_text(form: DateFormat, text: str) -> datetime:
    if not form.pattern and _PLAIN_ISO.fullmatch(text):  # most are, and this is quick
        return datetime.fromisoformat(text)
    pattern, zone = form.pattern, None
    text = text if pattern and " - " in pattern else _END_OF_A_PERIOD.sub("", text)
    if not pattern and _YEAR_MONTH_DAY.fullmatch(text) and len(text) > 8:
        text = f"{text[:8]}T{text[8:10]}:{text[10:12] or '00'}:{text[12:] or '00'}"
    if not pattern or "%Z" in pattern:  # strptime knows few names, and drops those
        text, zone = split_zone(text) if len(text) < _LONGEST_DATE else (text, None)
        pattern = _ZONE_IN_A_PATTERN.sub("", pattern) if pattern and zone else pattern
    text, ends_the_day = _END_OF_A_DAY.subn("00", text) if "24:00" in text else (text, 0)
    moment = datetime.strptime(text, pattern) if pattern else _read_unaided(text, form.day_first)
    if ends_the_day:
        moment += timedelta(days=1)
    return moment.replace(tzinfo=zone.at(moment, form.zone)) if zone else moment


def _read_unaided(text: str, day_first: bool | None) -> datetime:
    if not text.isascii():
        text = _WITH_UNITS.sub(_as_iso, text)
    with suppress(ValueError):
        return datetime.fromisoformat(text)
    if first_day := _first_day_of(text):
        return datetime.fromisoformat(first_day)
    if match := _YEAR_FIRST.fullmatch(text):
        year, month, day, rest = match.groups()
    elif (match := _DAY_AND_MONTH.fullmatch(text)) and day_first is not None and len(match[4]) == 4:
        day, month, year, rest = match.group(1, 3, 4, 5) if day_first else match.group(3, 1, 4, 5)
    elif match := _MONTH_AND_YEAR.fullmatch(text):
        (month, year), day, rest = match.groups(), None, None
    elif _MONTH_NAME.search(text) and _FOUR_DIGITS.search(text):
        return _read_freely(text)
    else:
        raise ValueError(text)
    iso = f"{year}-{month:0>2}-{day or 1:0>2}{rest or ''}"
    with suppress(ValueError):
        return datetime.fromisoformat(iso)
    datetime.fromisoformat(iso[:10])  # dateutil would swap an impossible month with the day
    if ":" not in iso:
        raise ValueError(text)
    return _read_freely(iso)


def _read_freely(text: str) -> datetime:
    def no_zone(name: str | None, offset: int | None) -> None:
        if name or offset is not None:
            raise ValueError("a zone that `split_zone` did not understand")

    if len(text) >= _LONGEST_DATE:
        raise ValueError(text)
    moment = parser.parse(text, default=datetime(1, 1, 1), tzinfos=no_zone)
    if moment.year == 1:
        raise ValueError(text)
    return moment


def detect_format(
    values: Sequence[float | str], pattern: str | None, field: str, day_first: bool | None = None
) -> DateFormat | None:
    """None if they are plain numbers. `day_first` is how earlier rows of the series were read."""
    if pattern:
        return None if pattern == AS_NUMBERS else DateFormat(pattern, pattern)
    if all(map(is_compact_date, values)):
        return DateFormat("YYYYMMDD")
    if len(values) > 1 and all(_YEAR_MONTH.fullmatch(as_text(value)) for value in values):
        _ambiguous(values, 0, field, "a year and month, or a number", '"%Y%m" or "number"')
    if not any(isinstance(value, str) for value in values):
        dated = list(map(is_compact_date, values[:1000]))
        if len(dated) > 3 and sum(dated) > 0.9 * len(dated):  # dates with a slip, rather than numbers
            return DateFormat("YYYYMMDD")
        return None
    first = plain_digits(as_text(values[0]))
    if re.fullmatch(r"[-+]?\d{1,5}(\.\d+)?", first):
        place = next(row for row, value in enumerate(values) if isinstance(value, str))
        raise refusal(
            f"{field}[{place}]",
            f"is text among times that begin with a number; write numbers without quotes, or {_BY_ITSELF}",
        )
    if "Q" in first.upper() and _first_day_of(first):
        return DateFormat("year and quarter")
    if not _DAY_AND_MONTH.fullmatch(first):
        is_short = _MONTH_AND_YEAR.fullmatch(first) or len(first) <= 7
        return DateFormat(
            "with month names" if _MONTH_NAME.search(first) else "year and month" if is_short else "ISO 8601"
        )
    if day_first is None:
        day_first = _is_day_first(values, field)
    return DateFormat("day first" if day_first else "month first", day_first=day_first)


def _is_day_first(values: Sequence[float | str], field: str) -> bool:
    matches = [
        (row, match)
        for row, value in enumerate(values)
        if (match := _DAY_AND_MONTH.fullmatch(plain_digits(as_text(value))))
    ]
    mark, year = matches[0][1].group(2, 4)
    orders = [mark.join([*order, "%Y" if len(year) == 4 else "%y"]) for order in (("%d", "%m"), ("%m", "%d"))]
    choices = f'"{orders[0]}" or "{orders[1]}"' + (", with the time of day added" if matches[0][1][5] else "")
    if len(year) == 2:
        _ambiguous(values, 0, field, "in several orders and centuries", choices)
    day_first = next((int(m[1]) > 12 for _, m in matches if (int(m[1]) > 12) != (int(m[3]) > 12)), None)
    differing = next((row for row, match in matches if int(match[1]) != int(match[3])), None)
    if day_first is None and mark != "." and differing is not None:  # nobody writes month.day.year
        _ambiguous(values, differing, field, "day first or month first", choices)
    return day_first is not False


def _ambiguous(values: Sequence[float | str], row: int, field: str, ways: str, choices: str) -> NoReturn:
    where = f"{quoted(as_text(values[row]))} at {field}[{row}]"
    raise refusal(
        "observations.date_format",
        f"is needed, as {where} can be read {'as ' * ways.startswith('a ')}{ways}; set it to {choices}",
    )
