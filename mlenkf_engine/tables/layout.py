"""Finds the table among a file's rows: titles above it, its header, its columns, and notes below it."""

from collections import Counter
from dataclasses import dataclass
from itertools import takewhile

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, Row, is_blank, is_value, kind_of
from mlenkf_engine.tables.delimited import is_comment

_SAMPLE_ROWS = 400


@dataclass(frozen=True, eq=False)
class Column:
    number: int  # from 1
    headers: list[str]  # none, one, or a name above a unit
    kind: Kind  # of most cells that are not blank
    cells: list[Cell]

    @property
    def name(self) -> str:
        return next(filter(None, self.headers), str(self.number))


@dataclass(frozen=True)
class Table:
    columns: list[Column]
    lines: list[int]
    empty_line: int | None  # the first among the rows, if there is one


def find_table(all_rows: list[Row], separator: str | None) -> Table:
    filled = [row for row in all_rows if any(cell != "" for cell in row.cells)]
    rows = [row for row in filled if not _is_comment(row)]
    valued = [row for row in rows[:: len(rows) // _SAMPLE_ROWS + 1] if any(map(is_value, row.cells))]
    if not valued:
        raise refusal("data", "holds no rows of numbers; send a CSV, TSV, xlsx or JSON table")
    sample = valued[len(valued) // 3 :]  # titles may hold numbers too
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    kinds = _kinds(sample, width)
    typed = [index for index, kind in enumerate(kinds) if kind not in (Kind.BLANK, Kind.TEXT)] or [0]

    first = _first_row(rows, typed, width)
    headers = _headers(rows[:first], filled, rows[first].line, typed, separator == " ", width)
    body = rows[first:]
    while width > 1 and len(body) > 1 and _is_note(body[-1]):
        body.pop()
    width = max([width, *map(len, headers)])
    for row in body:
        _expect_width(row, width, bool(headers), spaced=separator == " ")
    # A column that is blank in the sample may be filled elsewhere.
    cells = [[row.cells[index] if index < len(row.cells) else "" for row in body] for index in range(width)]
    columns = [
        Column(index + 1, [_cell(header, index) for header in headers], _kind_of_column(own), own)
        for index, own in enumerate(cells)
    ]
    empty = {row.line for row in all_rows} - {row.line for row in filled}
    return Table(
        columns, [row.line for row in body], min((n for n in empty if body[0].line < n < body[-1].line), default=None)
    )


def _is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and is_comment(row.cells[0])


def _cell(cells: list[Cell], index: int) -> str:
    return as_text(cells[index]) if index < len(cells) and not is_blank(cells[index]) else ""


def _kind_of_column(cells: list[Cell]) -> Kind:
    filled = [cell for cell in cells if not is_blank(cell)]
    counts = Counter(map(kind_of, filled[:: len(filled) // _SAMPLE_ROWS + 1]))
    return max(counts, key=lambda kind: (counts[kind], kind is not Kind.TEXT), default=Kind.BLANK)


def _kinds(sample: list[Row], width: int) -> list[Kind]:
    return [_kind_of_column([row.cells[i] for row in sample if i < len(row.cells)]) for i in range(width)]


def _first_row(rows: list[Row], typed: list[int], width: int) -> int:
    def holds_value(row: Row, index: int) -> bool:
        return index < len(row.cells) and is_value(row.cells[index])

    def is_header(row: Row) -> bool:
        return len(row.cells) > typed[-1] and all(kind_of(row.cells[i]) is Kind.TEXT for i in typed)

    def is_data(row: Row) -> bool:
        kinds = set(map(kind_of, row.cells))
        lacks_its_time = (
            len(row.cells) > typed[0] and is_blank(row.cells[typed[0]]) and kinds == {Kind.BLANK, Kind.NUMBER}
        )
        return holds_value(row, typed[0]) or lacks_its_time

    first = next((place for place, row in enumerate(rows) if is_data(row)), 0)
    # A title may begin with a number or a date. Then the header is still to come.
    for place, row in enumerate(rows[first : first + 20], first):
        if sum(holds_value(row, index) for index in typed) == len(typed):
            break
        if is_header(row) and width > 1:
            first = min(place + 1, len(rows) - 1)
            break
    # A faulty first row must be refused, not taken for the header.
    while first > 1 and any(holds_value(rows[first - 1], index) for index in typed):
        if not any(map(is_header, rows[max(first - 4, 0) : first - 1])) or len(rows[first - 1].cells) != width:
            break
        first -= 1
    return first


def _headers(
    above: list[Row], filled: list[Row], first_line: int, typed: list[int], spaced: bool, width: int
) -> list[list[Cell]]:
    def names_the_columns(cells: list[Cell]) -> bool:
        named = [index for index in typed if _cell(cells, index)]
        return (
            bool(named)
            and named[-1] == typed[-1]
            and len(named) >= len(typed) - 1
            and not (spaced and len(cells) > width)
        )

    if len(above) > 1 and width > 1 and not names_the_columns(above[-1].cells) and names_the_columns(above[-2].cells):
        above = (
            above[:-1] if len(above[-1].cells) == width and not any(map(is_value, above[-1].cells)) else above
        )  # units
    candidates = [row.cells for row in reversed(above[-2:])]
    if spaced and candidates and len(candidates[0]) == width - 1 > 1:  # R gives its row names no header
        candidates = [["", *candidates[0]]]
    if len(candidates) == 2 and (above[-2].line + 1 != above[-1].line or len(typed) == 1):
        candidates.pop()
    headers = list(takewhile(names_the_columns, candidates))[::-1]
    comments = [row.cells for row in filled if row.line == first_line - 1 and _is_comment(row)]
    if comments and not headers:  # NumPy writes its header as a comment
        cells: list[Cell] = [str(comments[0][0]).lstrip("#%/ "), *comments[0][1:]]
        cells = cells[1:] if spaced and not cells[0] else cells
        return [cells] if len(cells) == width else []
    return headers


def _is_note(row: Row) -> bool:
    leading = next(cell for cell in row.cells if cell != "")
    is_prose = kind_of(leading) is Kind.TEXT and not str(leading)[0].isdigit()
    return is_prose and not is_value(row.cells[-1]) and not any(map(is_value, row.cells[:2]))


def _expect_width(row: Row, width: int, has_header: bool, spaced: bool) -> None:
    if len(row.cells) > width and any(cell != "" for cell in row.cells[width:]):
        fault = f"has {len(row.cells)} cells where the {'header has' if has_header else 'others have'} {width}"
        remedy = f"put quotes around a cell that holds the separator, such as {quoted(as_text(row.cells[width - 1]))}"
        raise refusal("data", f"row {row.line} {fault}; {remedy}")
    if spaced and len(row.cells) < width and width > 2:
        raise refusal(
            "data", f"row {row.line} has {len(row.cells)} of {width} cells; write NA for those that are missing"
        )
