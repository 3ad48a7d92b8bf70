"""What a single cell holds."""

import math
import re
from collections.abc import Iterable
from decimal import Decimal
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from mlenkf_engine.admission.dates import looks_like_date, plain_digits
from mlenkf_engine.tables.notations import PERCENT, TRUTHS, amount_in, seconds_in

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
_SHORT_NUMBER = re.compile(r"-?[0-9]+([.,][0-9]+)?")
_DATE_IN_WORDS = re.compile(r"\w+\.?[ -]\d.*\d{4}")  # as in May 3, 2024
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
    more_lines: tuple[int, ...] = ()  # A quoted cell runs on over these.

    @property
    def lines(self) -> tuple[int, ...]:
        return self.line, *self.more_lines

    @property
    def is_empty(self) -> bool:
        """Whether the line holds nothing but separators."""
        return self.cells.count("") == len(self.cells)

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


class Uncalculated(str):
    """A workbook's formula that has no saved value. It stands where a number would, and is refused there."""


class Percentage(float):
    """A workbook's number that is shown as a percentage."""


class Merged(float):
    """A workbook's number in a row that its merged cell reaches down to. It labels that row, but is no new reading."""


class Kind(Enum):
    BLANK = auto()
    NUMBER = auto()
    DATE = auto()
    CLOCK = auto()  # a time of day, or a duration
    TEXT = auto()


def is_blank(cell: Cell) -> bool:
    return cell.lower() in _BLANKS if isinstance(cell, str) else math.isnan(cell)


def missing_cells(given: Iterable[float | str]) -> frozenset[str]:
    """The texts that mean no reading below the header. Numbers that do are left out later, and never of the times."""
    texts = {code.strip() for code in given if isinstance(code, str)}
    return frozenset(_USUAL_CODES | {text for text in texts if kind_of(text) is Kind.TEXT or is_dressed(text)})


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
    if _NUMBERS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    if (amount := amount_in(cell)) and _NUMBERS[decimal].fullmatch(amount.digits):
        number = Decimal(amount.digits.translate(_TO_PYTHON[decimal]))  # A float divided by 100 could lose a digit.
        return float(number / 100 if amount.unit == PERCENT else number)
    return TRUTHS.get(cell.lower())


def is_dressed(cell: Cell) -> bool:
    """Whether it is text that stands for a number in one of the `notations`, other than a duration."""
    if not isinstance(cell, str) or (cell[:1].isdigit() and cell[-1].isdigit()):  # Most cells are plain.
        return False
    amount = amount_in(cell)
    return is_truth(cell) or bool(amount and amount.digits != cell and _is_plain_number(amount.digits))


def _is_plain_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBERS.values())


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
    if _is_plain_number(bare := without_mark(cell)[1]) or is_dressed(bare):
        return Kind.NUMBER
    if looks_like_date(cell):
        return Kind.DATE
    return Kind.CLOCK if _CLOCK.fullmatch(cell) or seconds_in(cell) is not None else Kind.TEXT


def is_truth(cell: Cell) -> bool:
    return isinstance(cell, str) and cell.lower() in TRUTHS


def is_value(cell: Cell) -> bool:
    return kind_of(cell) not in (Kind.BLANK, Kind.TEXT)


def holds_values(row: Row) -> bool:
    """A header such as "Decile 1", "Sales May 2024" or "true" would pass for a value, and does not count."""
    if any(map(_SHORT_NUMBER.fullmatch, map(str, row.cells))):  # Most rows have one, and this is quick.
        return True
    return any(is_value(cell) and (not str(cell)[0].isalpha() or _DATE_IN_WORDS.match(str(cell))) for cell in row.cells)
