"""Columns as numbers, with one decimal mark for the whole table."""

import math

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, as_number, is_blank
from mlenkf_engine.tables.layout import Column, Table


def decimal_mark(table: Table, used: list[Column], separator: str | None) -> str:
    """From a cell that only one mark can read, for choice in the columns that are used."""
    doubtful: tuple[int, str] | None = None
    for column in [*used, *(column for column in table.columns if column.kind is Kind.NUMBER)]:
        for line, cell in zip(table.lines, column.cells, strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                with_point, with_comma = as_number(cell, "."), as_number(cell, ",")
                if (with_point is None) != (with_comma is None):
                    return "," if with_point is None else "."
                if (
                    with_point != with_comma
                    and column in used
                    and not doubtful
                    and _is_doubtful(cell, column, separator)
                ):
                    doubtful = line, cell
    if doubtful:
        raise refusal(
            "observations.decimal",
            f"is needed, as the mark in {quoted(doubtful[1])} in row {doubtful[0]} can be a decimal mark or can "
            'separate thousands; set it to "." or ","',
        )
    return "."


def _is_doubtful(cell: str, column: Column, separator: str | None) -> bool:
    """1,234 always is. 1.234 is beside semicolons, or beside whole numbers where no commas part the cells."""
    if "," in cell or separator == ";":
        return True
    return separator != "," and any(isinstance(other, str) and other.isdigit() for other in column.cells)


def numbers_of(table: Table, column: Column, decimal: str, field: str) -> list[float | None]:
    def number(line: int, cell: Cell) -> float | None:
        if is_blank(cell):
            return None
        value = as_number(cell, decimal)
        if value is None or not math.isfinite(value):
            fault = f"{quoted(cell)} in row {line} of column {quoted(column.name)} is not a finite number"
            raise refusal(field, f"{fault} with {decimal!r} as the decimal mark; correct it, or leave it blank")
        return value

    return list(map(number, table.lines, column.cells))
