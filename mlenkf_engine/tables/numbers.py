"""Columns as numbers, with one decimal mark for the whole table."""

import math
from dataclasses import replace

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, Uncalculated, as_number, is_blank, without_mark
from mlenkf_engine.tables.layout import Column, Table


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


def numbers_of(table: Table, column: Column, decimal: str, field: str) -> list[float | None]:
    def number(line: int, cell: Cell) -> float | None:
        value = as_number(cell, decimal)
        if (value is None or math.isnan(value)) and is_blank(cell):
            return None
        if value is None or not math.isfinite(value):
            place = f"{quoted(cell)} in row {line} of column {quoted(column.name)}"
            raise refusal(field, f"{place} {_fault_of(cell, decimal, field)}")
        return value

    return list(map(number, table.lines, column.cells))


def readings_of(table: Table, column: Column, decimal: str, marks: list[str] | None) -> list[float | str | None]:
    """With text for a limit, whose mark stands in its own cell or among the `marks`."""
    field, marked = "observations.value_columns", {}
    for row, cell in enumerate(column.cells):
        if isinstance(cell, str) and (parts := without_mark(cell))[0] and as_number(parts[1], decimal) is not None:
            marked[row] = parts
    bare = replace(column, cells=[marked[row][1] if row in marked else cell for row, cell in enumerate(column.cells)])
    found: list[float | str | None] = [*numbers_of(table, bare, decimal, field)]
    for row, mark in enumerate(marks or []):
        if mark and (found[row] is None or marked.setdefault(row, (mark, ""))[0][0] != mark[0]):
            fault = "gives no limit" if found[row] is None else "has the opposite mark"
            place = f"row {table.lines[row]} is marked {mark}, but column {quoted(column.name)}"
            raise refusal("observations.censoring_columns", f"{place} {fault} there; correct one of the two")
    for row, (mark, _) in marked.items():
        found[row] = f"{mark}{found[row]}"
    return found


def _fault_of(cell: Cell, decimal: str, field: str) -> str:
    if isinstance(cell, Uncalculated):
        return "is a formula with no saved value; open the workbook in a spreadsheet program, and save it again"
    if without_mark(str(cell))[0]:  # leaving these out would bias the result
        is_reading = field == "observations.value_columns"
        return "is a limit without its number; write it as in <0.5" if is_reading else "is a limit; write a number"
    may_be_missing = field != "observations.time_column"
    remedy = "correct it" + " or, if it means no reading, list it in observations.missing" * may_be_missing
    return f"is not a finite number with {decimal!r} as the decimal mark; {remedy}"
