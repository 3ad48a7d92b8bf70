"""Columns of marks that say of some readings that they are only limits."""

from bisect import bisect
from collections.abc import Iterator

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import LIMIT_MARKS, Cell, Kind, is_blank, without_mark
from mlenkf_engine.tables.layout import Column, Table


def marks_of(table: Table, column: Column, field: str) -> list[str]:
    """As a job writes them, and empty for an ordinary reading."""
    for line, cell in zip(table.lines, column.cells, strict=True):
        if not (is_blank(cell) or cell == "=" or _is_mark(cell)):
            fault = f"{quoted(cell)} in row {line} of column {quoted(column.name)} is neither < nor >"
            raise refusal(field, f"{fault}; correct it or, if it marks no limit, list it in observations.missing")
    return [without_mark(str(cell))[0] for cell in column.cells]


def marked_limits(table: Table, values: list[Column], times: list[Column], named: list[Column]) -> Iterator[Notice]:
    """Warns of those beside these values, which the job names none for.

    Marks may stand before or after their numbers, so they are taken to belong to the nearest on either side.
    """
    numbered = [column for column in table.columns if column.kind is Kind.NUMBER and column not in times]
    places, read = [column.number for column in numbered], set(values)
    for marks in (column for column in table.columns if column.kind is Kind.TEXT and column not in named):
        after = bisect(places, marks.number)
        beside = [column for column in numbered[max(after - 1, 0) : after + 1] if column in read]
        lines = [line for line, cell in zip(table.lines, marks.cells, strict=True) if _is_mark(cell)] if beside else []
        if lines:
            yield Notice(
                code="limit_marks",
                message=f"Column {quoted(marks.name)}, beside {quoted(beside[-1].name)}, holds < or > in {len(lines)} "
                f"of its rows, first in row {lines[0]}. If it marks those readings as beyond a limit, they were "
                "filtered as if they lay on it. Name it in observations.censoring_columns.",
            )
            return


def holds_only_marks(column: Column) -> bool:
    filled = [cell for cell in column.cells if not (is_blank(cell) or cell == "=")] if column.kind is Kind.TEXT else []
    return bool(filled) and all(map(_is_mark, filled))


def _is_mark(cell: Cell) -> bool:
    """Alone, or with a word, as in <LOD."""
    return isinstance(cell, str) and cell[:1] in LIMIT_MARKS and len(cell) < 10
