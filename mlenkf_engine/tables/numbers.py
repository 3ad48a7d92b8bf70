"""Columns as numbers, with one decimal mark for the whole table."""

import math
from collections.abc import Iterator
from dataclasses import replace

from mlenkf_engine.errors import listed, quoted, refusal
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import Cell, Kind, Merged, Percentage, Uncalculated, as_number, is_blank, without_mark
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.notations import PERCENT, amount_in, seconds_in

_HOUR = 3600
_CURRENCIES_WITH_A_POINT = ("$", "£", "¥")  # After these, a comma parts thousands.


def decimal_mark(table: Table, used: list[Column], separator: str | None) -> str:
    """From a cell that only one mark can read, for choice in the columns that are used."""
    doubtful: tuple[int, str] | None = None
    in_use = set(used)
    for column in dict.fromkeys([*used, *(column for column in table.columns if column.kind is Kind.NUMBER)]):
        is_used, points_are_doubtful = column in in_use, _points_are_doubtful(column, separator)
        for cell in dict.fromkeys(column.cells):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                with_point, with_comma = (as_number(without_mark(cell)[1], mark) for mark in ".,")
                if (with_point is None) != (with_comma is None):
                    return "," if with_point is None else "."
                if is_used and "," in cell and with_point is not None and _unit_of(cell) in _CURRENCIES_WITH_A_POINT:
                    return "."
                if with_point != with_comma and is_used and not doubtful and ("," in cell or points_are_doubtful):
                    doubtful = table.lines[column.cells.index(cell)], cell
    if doubtful:
        raise refusal(
            "observations.decimal",
            f"is needed, as the mark in {quoted(doubtful[1])} in row {doubtful[0]} can be a decimal mark or can "
            'separate thousands; set it to "." or ","',
        )
    return "."


def _points_are_doubtful(column: Column, separator: str | None) -> bool:
    """1,234 always is. 1.234 is beside semicolons, or beside whole numbers where no commas part the cells."""
    if separator == ";":
        return True
    return separator != "," and any(isinstance(other, str) and other.isdigit() for other in column.cells)


def numbers_of(
    table: Table, column: Column, decimal: str, field: str, unit_seconds: float = _HOUR
) -> list[float | None]:
    """`unit_seconds` is the length of the unit in which durations are counted."""
    _expect_one_unit(column, field)

    def number(line: int, cell: Cell) -> float | None:
        value = as_number(cell, decimal)
        if column.kind is Kind.CLOCK:  # A plain number among durations has no known unit.
            seconds = seconds_in(str(cell))
            value = None if seconds is None else seconds / unit_seconds
        if (value is None or math.isnan(value)) and is_blank(cell):
            return None
        if value is None or not math.isfinite(value):
            place = f"{quoted(cell)} in row {line} of column {quoted(column.name)}"
            raise refusal(field, f"{place} {_fault_of(cell, column, decimal, field)}")
        return value

    return list(map(number, table.lines, column.cells))


def readings_of(table: Table, column: Column, decimal: str, marks: list[str] | None) -> list[float | str | None]:
    """With text for a limit, whose mark stands in its own cell or among the `marks`."""
    field, marked = "observations.value_columns", {}
    for row, cell in enumerate(column.cells):
        if isinstance(cell, str) and (parts := without_mark(cell))[0] and as_number(parts[1], decimal) is not None:
            marked[row] = parts
    cells = ["" if isinstance(cell, Merged) else cell for cell in column.cells]
    bare = replace(column, cells=[marked[row][1] if row in marked else cell for row, cell in enumerate(cells)])
    found: list[float | str | None] = [*numbers_of(table, bare, decimal, field)]
    for row, mark in enumerate(marks or []):
        if mark and (found[row] is None or marked.setdefault(row, (mark, ""))[0][0] != mark[0]):
            fault = "gives no limit" if found[row] is None else "has the opposite mark"
            place = f"row {table.lines[row]} is marked {mark}, but column {quoted(column.name)}"
            raise refusal("observations.censoring_columns", f"{place} {fault} there; correct one of the two")
    for row, (mark, _) in marked.items():
        found[row] = f"{mark}{found[row]}"
    return found


def expect_calculated(table: Table, used: list[Column]) -> None:
    for column in used:
        for line, cell in zip(table.lines, column.cells, strict=True):
            if isinstance(cell, Uncalculated):
                place = f"{quoted(cell)} in row {line} of column {quoted(column.name)}"
                remedy = "open the workbook in a spreadsheet program, have it recalculate, and save it again"
                raise refusal("data", f"{place} is a formula with no saved value, as it was never calculated; {remedy}")


def conversions(columns: list[Column]) -> Iterator[Notice]:
    """Says which of these readings and inputs became other numbers than their cells show."""
    shares = [column.name for column in columns if any(_unit_of(cell) == PERCENT for cell in column.sample)]
    if shares:
        message = f"The percentages in {listed(shares)} were read as fractions, so 5% is 0.05."
        yield Notice(code="converted_cells", message=message)
    if durations := [column.name for column in columns if column.kind is Kind.CLOCK]:
        message = f"The durations in {listed(durations)} were read as hours, so 1:30 is 1.5."
        yield Notice(code="converted_cells", message=message)


def _unit_of(cell: Cell) -> str:
    if not isinstance(cell, str):
        return PERCENT if isinstance(cell, Percentage) else ""
    is_plain = cell[:1].isdigit() and cell[-1].isdigit()  # Most are, and this is quick.
    amount = None if is_plain else amount_in(without_mark(cell)[1])
    return amount.unit if amount else ""


def _expect_one_unit(column: Column, field: str) -> None:
    """Beside 3.4%, a plain 3.5 may be 3.5% or 350%. Beside $3, it is dollars. A workbook's numbers leave no doubt."""
    texts = [cell for cell in dict.fromkeys(column.cells) if isinstance(cell, str)]
    examples = {_unit_of(text): text for text in reversed(texts)}
    if PERCENT in examples:
        plain = (cell for cell in column.cells if not _unit_of(cell) and (as_number(cell, ".") or as_number(cell, ",")))
        examples[""] = str(next(plain, ""))
    if PERCENT not in examples or not examples[""]:
        examples.pop("", None)
    if len(examples) > 1:
        one, other = list(examples.values())[:2]
        fault = f"column {quoted(column.name)} holds both {quoted(one)} and {quoted(other)}, whose units differ"
        raise refusal(field, f"{fault}; write all its cells in one unit")


def _fault_of(cell: Cell, column: Column, decimal: str, field: str) -> str:
    if without_mark(str(cell))[0]:  # leaving these out would bias the result
        is_reading = field == "observations.value_columns"
        return "is a limit without its number; write it as in <0.5" if is_reading else "is a limit; write a number"
    may_be_missing = field != "observations.time_column"
    remedy = "correct it" + " or, if it means no reading, list it in observations.missing" * may_be_missing
    if column.kind is Kind.CLOCK:
        return f"is not a duration such as 36:00:00; {remedy}"
    return f"is not a finite number with {decimal!r} as the decimal mark; {remedy}"
