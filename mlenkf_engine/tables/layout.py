"""A table as columns of cells, with the line of the file that each row came from."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

from mlenkf_engine.errors import refusal
from mlenkf_engine.tables.cells import Cell, Kind, Row, is_blank, kind_of
from mlenkf_engine.tables.headers import header_at, plain_header

SAMPLE_ROWS = 400

_MOST_CELLS = 15_000_000


@dataclass(frozen=True, eq=False)
class Column:
    number: int  # from 1
    headers: list[str]  # none, one, or a name above a unit
    kind: Kind  # of most cells that are not blank
    cells: list[Cell]

    @property
    def name(self) -> str:
        return next(filter(None, self.headers), str(self.number))

    @property
    def sample(self) -> list[Cell]:
        """Some of the cells that are not blank, from all over the column."""
        return [cell for cell in self.cells[:: len(self.cells) // SAMPLE_ROWS + 1] if not is_blank(cell)]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    rows: list[Row]
    is_explicit: bool = False  # whether its format said which row is the header, and which labels are numbers

    @cached_property
    def lines(self) -> list[int]:
        return [row.line for row in self.rows]

    def as_written(self, column: Column) -> list[Cell]:
        """Its cells, with those that would mean no reading."""
        return [row.at(column.number - 1) for row in self.rows]

    def like(self, column: Column) -> Column:
        """Its own column in the place of one from a draft of it."""
        return self.columns[column.number - 1]

    def after(self, column: Column) -> Column | None:
        return self.columns[column.number] if column.number < len(self.columns) else None

    def name_of(self, column: Column) -> str | int:
        """As a job would give it."""
        return column.name if self.headed(column.name) == [column] and len(column.name) <= 100 else column.number

    def headed(self, name: str) -> list[Column]:
        """Whatever the case and the spaces."""
        return self._by_header.get(plain_header(name), [])

    @cached_property
    def _by_header(self) -> dict[str, list[Column]]:
        found: dict[str, list[Column]] = {}
        for column in self.columns:
            for header in set(map(plain_header, column.headers)):
                found.setdefault(header, []).append(column)
        return found


def table_of(rows: list[Row], headers: list[Row], width: int, missing: frozenset[str]) -> Table:
    """Cells that are in `missing` become empty."""
    expect_few_enough_cells(len(rows) * width)
    padded = (row.cells if len(row.cells) == width else (row.cells + [""] * width)[:width] for row in rows)
    columns = []
    for index, written in enumerate(zip(*padded, strict=True)):
        cells = ["" if cell in missing else cell for cell in written]
        names = [header_at(header.cells, index) for header in headers]
        columns.append(Column(index + 1, names, _kind_of_column(cells), cells))
    return Table(columns, rows)


def explicit_table(rows: list[Row], missing: frozenset[str]) -> Table:
    """The first row is the header and all others are rows, whatever they look like."""
    header, *body = rows
    unnamed = table_of(body, [], len(header.cells), missing).columns
    columns = [replace(column, headers=[str(name)]) for column, name in zip(unnamed, header.cells, strict=True)]
    return Table(columns, body, is_explicit=True)


def expect_few_enough_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise refusal("data", f"has over {_MOST_CELLS} cells; leave out the columns that are not needed")


def _kind_of_column(cells: list[Cell]) -> Kind:
    filled = [cell for cell in cells if not is_blank(cell)]
    counts = Counter(map(kind_of, filled[:: len(filled) // SAMPLE_ROWS + 1]))
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.BLANK)
