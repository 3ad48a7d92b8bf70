"""What a single cell holds."""

import math
import re
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from mlenkf_engine.admission.dates import looks_like_date

Cell: TypeAlias = str | float  # a float where the format knows numbers

_BLANKS = {"", "na", "nan", "null", "none", "n/a", "#n/a", "#na", "<na>", "#nv", ".", "-", "--"}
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


class Kind(Enum):
    BLANK = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()  # a time of day
    TEXT = auto()


def is_blank(cell: Cell) -> bool:
    return cell.lower() in _BLANKS if isinstance(cell, str) else math.isnan(cell)


def as_number(cell: Cell, decimal: str) -> float | None:
    if isinstance(cell, float):
        return cell
    return float(cell.translate(_TO_PYTHON[decimal])) if _NUMBERS[decimal].fullmatch(cell) else None


def kind_of(cell: Cell) -> Kind:
    if is_blank(cell):
        return Kind.BLANK
    if isinstance(cell, float) or any(pattern.fullmatch(cell) for pattern in _NUMBERS.values()):
        return Kind.NUMBER
    return Kind.DATE if looks_like_date(cell) else Kind.CLOCK if _CLOCK.fullmatch(cell) else Kind.TEXT


def is_value(cell: Cell) -> bool:
    return kind_of(cell) not in (Kind.BLANK, Kind.TEXT)
