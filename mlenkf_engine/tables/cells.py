"""What a single cell holds."""

import math
import re
from collections.abc import Iterable
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from mlenkf_engine.admission.dates import looks_like_date, plain_digits

Cell: TypeAlias = str | float  # a float where the format knows numbers

_BLANKS = {"", "na", "nan", "null", "none", "n/a", "#n/a", "#na", "<na>", "#nv", ".", "-", "--"}
# These mean no reading too, but could also be headers.
_USUAL_CODES = {
    "MM",
    "X",
    "?",
    ":",
    "..",
    "...",
    "---",
    "\N{EN DASH}",
    "\N{EM DASH}",
    *("*" * count for count in range(1, 21)),
}
LIMIT_MARKS = {
    "<": "<",
    ">": ">",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
    "\N{FULLWIDTH LESS-THAN SIGN}": "<",
    "\N{FULLWIDTH GREATER-THAN SIGN}": ">",
}
_CLOCK = re.compile(r"\d{1,2}:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_GROUPING = " \N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}'\N{RIGHT SINGLE QUOTATION MARK}"


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    fraction = "*" if decimal == "." else "+"
    whole = rf"[1-9][0-9]{{0,2}}(?:[{grouping}{_GROUPING}][0-9]{{3}})+|[0-9]+"
    return re.compile(
        rf"[-+\N{{MINUS SIGN}}]?(?:(?:{whole})(?:[{decimal}][0-9]{fraction})?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    )


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_TO_PYTHON = {
    decimal: str.maketrans({decimal: ".", "\N{MINUS SIGN}": "-"} | dict.fromkeys(grouping + _GROUPING, ""))
    for decimal, grouping in (".,", ",.")
}


class Row(NamedTuple):
    line: int  # as an editor or a spreadsheet numbers it
    cells: list[Cell]


class Uncalculated(str):
    """A workbook's formula that has no saved value. It stands where a number would, and is refused there."""


class Kind(Enum):
    BLANK = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()  # a time of day
    TEXT = auto()


def is_blank(cell: Cell) -> bool:
    return cell.lower() in _BLANKS if isinstance(cell, str) else math.isnan(cell)


def missing_cells(given: Iterable[float | str]) -> frozenset[str]:
    """The texts that mean no reading below the header. Numbers that do are left out later, and never of the times."""
    texts = {code.strip() for code in given if isinstance(code, str)}
    return frozenset(_USUAL_CODES | {text for text in texts if kind_of(text) is Kind.TEXT})


def as_cell(text: str) -> str:
    """Trimmed, and with ASCII digits if it is a number or a date."""
    text = text.strip()
    return text if text.isascii() or not is_value(plain := plain_digits(text)) else plain


def cell_of(value: object) -> Cell:
    """For a format that knows numbers."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else as_cell(str(value))


def as_number(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, float):
        return cell
    if cell.isascii() and cell.replace(decimal, "", 1).isdigit() and cell[-1] != decimal:  # most are, and this is quick
        return float(cell.replace(",", "."))
    return float(cell.translate(_TO_PYTHON[decimal])) if _NUMBERS[decimal].fullmatch(cell) else None


def without_mark(text: str) -> tuple[str, str]:
    """The mark of a limit with which it begins, if any, as a job writes that; and the rest."""
    if text[:1] not in LIMIT_MARKS:
        return "", text
    mark, rest = LIMIT_MARKS[text[0]], text[1:]
    return (mark[0] + "=", rest[1:].lstrip()) if rest.startswith("=") else (mark, rest.lstrip())


def kind_of(cell: Cell) -> Kind:
    if is_blank(cell):
        return Kind.BLANK
    if isinstance(cell, float | Uncalculated):
        return Kind.NUMBER
    if any(pattern.fullmatch(without_mark(cell)[1]) for pattern in _NUMBERS.values()):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(cell) else Kind.CLOCK if _CLOCK.fullmatch(cell) else Kind.TEXT


def is_value(cell: Cell) -> bool:
    return kind_of(cell) not in (Kind.BLANK, Kind.TEXT)
