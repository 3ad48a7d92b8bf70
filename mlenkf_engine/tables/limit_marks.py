"""Warns of a column of marks that say of some readings that they are only limits."""

from bisect import bisect
from collections.abc import Iterator

from mlenkf_engine.errors import quoted
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import Cell, Kind
from mlenkf_engine.tables.layout import Column, Table

LIMIT_MARKS = frozenset(
    {
        "<",
        ">",
        "<=",
        ">=",
        "\N{LESS-THAN OR EQUAL TO}",
        "\N{GREATER-THAN OR EQUAL TO}",
        "\N{FULLWIDTH LESS-THAN SIGN}",
        "\N{FULLWIDTH GREATER-THAN SIGN}",
    }
)


def marked_limits(table: Table, values: list[Column], times: list[Column]) -> Iterator[Notice]:
    """Marks may stand before or after their numbers, so they are taken to belong to the nearest on either side."""
    numbered = [column for column in table.columns if column.kind is Kind.NUMBER and column not in times]
    places, read = [column.number for column in numbered], set(values)
    for marks in (column for column in table.columns if column.kind is Kind.TEXT):
        after = bisect(places, marks.number)
        beside = [column for column in numbered[max(after - 1, 0) : after + 1] if column in read]
        lines = [line for line, cell in zip(table.lines, marks.cells, strict=True) if _is_mark(cell)] if beside else []
        if lines:
            yield Notice(
                code="limit_marks",
                message=f"Column {quoted(marks.name)}, beside {quoted(beside[-1].name)}, holds < or > in {len(lines)} "
                f"of its rows, first in row {lines[0]}. If it marks those readings as beyond a limit, they were "
                "filtered as if they lay on it. Write the values that should stand for them.",
            )
            return


def _is_mark(cell: Cell) -> bool:
    """Alone, or with a word, as in <LOD."""
    return isinstance(cell, str) and cell[:1] in LIMIT_MARKS and len(cell) < 10
