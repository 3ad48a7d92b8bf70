"""Finds the table among a file's rows: titles above it, its header, its columns, and notes below it."""

import re
from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, takewhile

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, Row, is_blank, is_value, kind_of
from mlenkf_engine.tables.delimited import is_comment
from mlenkf_engine.tables.headers import find_headers, header_at, plain_header, with_named_header

_MOST_CELLS = 15_000_000

_SAMPLE_ROWS = 400
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|insgesamt|итого|всего|合計|合计|總計|总计|합계"
    r"|mean|average|avg|median|mittel(wert)?|moyenne|平均|min(imum)?|max(imum)?|count|std|st\.? ?dev)\b[^\n]{0,30}",
    re.IGNORECASE,
)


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
        return [cell for cell in self.cells[:: len(self.cells) // _SAMPLE_ROWS + 1] if not is_blank(cell)]


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]
    empty_line: int | None  # the first among the rows, if there is one
    rows: list[Row]
    is_explicit: bool = False  # whether its format said which row is the header, and which labels are numbers

    def as_written(self, column: Column) -> list[Cell]:
        """Its cells, with those that would mean no reading."""
        return [(cells[column.number - 1 :] or [""])[0] for _, cells in self.rows]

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


def find_table(all_rows: list[Row], separator: str | None, missing: frozenset[str], names: list[str]) -> Table:
    """Cells that are in `missing` become empty, unless they are headers. `names` are the headers that the job uses."""
    filled = [row for row in all_rows if any(cell != "" for cell in row.cells)]
    rows = [row for row in filled if not _is_comment(row)]
    valued = [row for row in rows[:: len(rows) // _SAMPLE_ROWS + 1] if any(map(is_value, row.cells))]
    valued = valued or list(islice((row for row in rows if any(map(is_value, row.cells))), _SAMPLE_ROWS))
    if not valued:
        raise refusal("data", "holds no rows of numbers; send a CSV, TSV, xlsx or JSON table")
    sample = valued[len(valued) // 3 :]  # titles may hold numbers too
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    kinds = [_kind_of_column(cells) for cells in _by_column(sample, width, missing)]
    typed = [index for index, kind in enumerate(kinds) if kind not in (Kind.BLANK, Kind.TEXT)] or [0]

    first = _with_leading_gaps(rows, _first_row(rows, kinds, typed), missing)
    above = list(takewhile(lambda row: row.line < rows[first].line, filled))
    headers = find_headers(rows[:first], above, rows[first].line, typed, separator == " ", width)
    headers = with_named_header(headers, above, names, separator == " ", width)
    body = rows[first:]
    while width > 1 and len(body) > 1 and (_is_note(body[-1], missing) or _is_summary(body[-1], body[0])):
        body.pop()
    width = max([width, *map(len, headers)])
    ends_in_numbers = kinds[width - 1 :] == [Kind.NUMBER]
    for row in body:
        if not (len(row.cells) > width > 1 and ends_in_numbers and _ends_in_a_remark(row, width)):
            _expect_width(row, width, bool(headers), spaced=separator == " ")
    # A column that is blank in the sample may be filled elsewhere.
    columns = [
        Column(index + 1, [header_at(header, index) for header in headers], _kind_of_column(cells), cells)
        for index, cells in enumerate(_by_column(body, width, missing))
    ]
    empty = {row.line for row in all_rows} - {row.line for row in filled}
    first_empty = min((line for line in empty if body[0].line < line < body[-1].line), default=None)
    return Table(columns, [row.line for row in body], first_empty, body)


def explicit_table(rows: list[Row], missing: frozenset[str]) -> Table:
    """The first row is the header and all others are rows, whatever they look like."""
    (_, names), *body = rows
    columns = [
        Column(index + 1, [str(names[index])], _kind_of_column(cells), cells)
        for index, cells in enumerate(_by_column(body, len(names), missing))
    ]
    return Table(columns, [row.line for row in body], None, body, is_explicit=True)


def expect_few_enough_cells(count: int) -> None:
    if count > _MOST_CELLS:
        raise refusal("data", f"has over {_MOST_CELLS} cells; leave out the columns that are not needed")


def _by_column(rows: list[Row], width: int, missing: frozenset[str]) -> list[list[Cell]]:
    expect_few_enough_cells(len(rows) * width)
    padded = (cells if len(cells) == width else (cells + [""] * width)[:width] for _, cells in rows)
    return [["" if cell in missing else cell for cell in column] for column in zip(*padded, strict=True)]


def _is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and is_comment(row.cells[0])


def _kind_of_column(cells: list[Cell]) -> Kind:
    filled = [cell for cell in cells if not is_blank(cell)]
    counts = Counter(map(kind_of, filled[:: len(filled) // _SAMPLE_ROWS + 1]))
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.BLANK)


def _first_row(rows: list[Row], kinds: list[Kind], typed: list[int]) -> int:
    """`kinds` are those of the columns, and `typed` lists the ones of numbers and dates."""
    width = len(kinds)

    def holds_value(row: Row, index: int) -> bool:
        return index < len(row.cells) and is_value(row.cells[index])

    def is_header(row: Row) -> bool:
        return len(row.cells) > typed[-1] and all(kind_of(row.cells[i]) is Kind.TEXT for i in typed)

    def is_typical(row: Row) -> bool:
        is_wider = len(row.cells) > width and any(map(is_value, row.cells[width:]))
        return not is_wider and all(holds_value(row, i) and kind_of(row.cells[i]) is kinds[i] for i in typed)

    def is_data(row: Row) -> bool:
        own = set(map(kind_of, row.cells))
        lacks_its_time = (
            len(row.cells) > typed[0] and is_blank(row.cells[typed[0]]) and own == {Kind.BLANK, Kind.NUMBER}
        )
        return holds_value(row, typed[0]) or lacks_its_time

    first = next((place for place, row in enumerate(rows) if is_data(row)), 0)
    # A title may begin with a number or a date, or be a small table of its own. Then the header is still to come.
    for place, row in enumerate(rows[first : first + 20], first):
        if is_typical(row):
            break
        if is_header(row) and width > 1:
            is_repeated = any(row.cells == above.cells for above in rows[:first])  # so those between are readings
            first = first if is_repeated else min(place + 1, len(rows) - 1)
            break
    # A faulty first row must be refused, not taken for the header.
    while first > 1 and any(holds_value(rows[first - 1], index) for index in typed):
        if not any(map(is_header, rows[max(first - 4, 0) : first - 1])) or len(rows[first - 1].cells) != width:
            break
        first -= 1
    return first


def _with_leading_gaps(rows: list[Row], first: int, missing: frozenset[str]) -> int:
    """Where there are no times, a row of missing readings has no value to show that it is a row."""

    def is_gap(cell: Cell) -> bool:
        return is_blank(cell) or (cell in missing and first > 1 and (cell != "X" or is_x_a_code))

    is_x_a_code = any("X" in row.cells for row in rows[first:])  # and not a header
    while first and all(map(is_gap, cells := rows[first - 1].cells)) and (len(cells) == 1 or "-" not in cells):
        first -= 1
    return first


def _is_note(row: Row, missing: frozenset[str]) -> bool:
    leading = next(cell for cell in row.cells if cell != "")
    is_prose = kind_of(leading) is Kind.TEXT and not str(leading)[0].isdigit() and leading not in missing
    return is_prose and not is_value(row.cells[-1]) and not any(map(is_value, row.cells[:2]))


def _is_summary(row: Row, first: Row) -> bool:
    """A closing row such as "Total". One that has a time, as the first row has, is a row with that label."""
    leading = next(cell for cell in row.cells if cell != "")
    if not (isinstance(leading, str) and _SUMMARY.fullmatch(leading)):
        return False
    lacks_a_value = any(
        is_value(own) and not is_value(cell) for own, cell in zip(first.cells[:3], row.cells, strict=False)
    )
    return lacks_a_value or len(row.cells) < len(first.cells)


def _ends_in_a_remark(row: Row, width: int) -> bool:
    """Such as "Provisional", after a column of numbers. A cell split by mistake would have pushed a number there."""
    last, *beyond = map(str, row.cells[width - 1 :])
    return not re.search(r"[^\W\d]", last) and all(re.fullmatch(r"[^\W\d]{4,}|", cell) for cell in beyond)


def _expect_width(row: Row, width: int, has_header: bool, spaced: bool) -> None:
    if len(row.cells) > width and any(cell != "" for cell in row.cells[width:]):
        fault = f"has {len(row.cells)} cells where the {'header has' if has_header else 'others have'} {width}"
        remedy = f"put quotes around a cell that holds the separator, such as {quoted(as_text(row.cells[width - 1]))}"
        raise refusal("data", f"row {row.line} {fault}; {remedy}")
    if spaced and len(row.cells) < width and width > 2:
        raise refusal(
            "data", f"row {row.line} has {len(row.cells)} of {width} cells; write NA for those that are missing"
        )
