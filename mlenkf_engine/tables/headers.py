"""Which of the rows above a table's first one name its columns."""

import re
import unicodedata
from itertools import takewhile

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.tables.cells import Cell, Row, is_blank, is_value
from mlenkf_engine.tables.delimited import is_comment

_MOST_ROWS = 3  # names, units, and what a logger did with them
_FARTHEST_ROW = 10
_UNIT = re.compile(r".*[/\[(%°^].*|-|deg.*|yr|mo|dy|hr|mn|sec|min|days?|years?|[kcm]?[mgs]|h|K|h?Pa|pp[mb]|ft|nmi")


def header_at(cells: list[Cell], index: int) -> str:
    return as_text(cells[index]) if index < len(cells) and not is_blank(cells[index]) else ""


def find_headers(
    above: list[Row], with_comments: list[Row], first_line: int, typed: list[int], spaced: bool, width: int
) -> list[list[Cell]]:
    """The names come first. `typed` lists the columns of numbers and dates. Both lists of rows end above the table."""

    def names_the_columns(cells: list[Cell]) -> bool:
        named = [index for index in typed if header_at(cells, index)]
        return (
            bool(named)
            and named[-1] == typed[-1]
            and len(named) >= len(typed) - 1
            and not (spaced and len(cells) > width)
        )

    if len(above) > 1 and width > 1 and not names_the_columns(above[-1].cells) and names_the_columns(above[-2].cells):
        has_some_units = len(above[-1].cells) == width and not any(map(is_value, above[-1].cells))
        above = above[:-1] if has_some_units else above
    candidates = [row.cells for row in _adjoining(above)[: _MOST_ROWS if len(typed) > 1 else 1]]
    if spaced and candidates and len(candidates[0]) == width - 1 > 1:  # R gives its row names no header
        candidates = [["", *candidates[0]]]
    headers = list(takewhile(names_the_columns, candidates))[::-1]
    if len(headers) == _MOST_ROWS and len(headers[0]) != width:  # a logger's own description of itself
        headers.pop(0)
    if len(headers) > 1 and len(set(headers[0]) - {""}) < len(set(headers[1]) - {""}):  # labels of groups of columns
        headers.append(headers.pop(0))
    return headers or _in_comments(with_comments, first_line, spaced, width)


def with_named_header(
    headers: list[list[Cell]], above: list[Row], names: list[str], spaced: bool, width: int
) -> list[list[Cell]]:
    """A row that would not pass for the header by its place is one after all, if it has a name that the job uses."""
    wanted = {plain_header(name) for name in names if not name.isdigit()}

    def has_a_name(cells: list[Cell]) -> bool:
        return any(plain_header(as_text(cell)) in wanted for cell in cells if not is_blank(cell))

    if not wanted or any(map(has_a_name, headers)):
        return headers
    nearest_first = (_uncommented(row, spaced) for row in reversed(above[-_FARTHEST_ROW:]))
    return next(([cells] for cells in nearest_first if len(cells) == width and has_a_name(cells)), headers)


def _uncommented(row: Row, spaced: bool) -> list[Cell]:
    cells: list[Cell] = [str(row.cells[0]).lstrip("#%/ "), *row.cells[1:]]
    return cells[1:] if spaced and not cells[0] else cells


def _adjoining(rows: list[Row]) -> list[Row]:
    """The last row and those directly above it, from the bottom up."""
    from_below = enumerate(reversed(rows[-_MOST_ROWS:]))
    return [row for _, row in takewhile(lambda pair: pair[1].line == rows[-1].line - pair[0], from_below)]


def _in_comments(above: list[Row], first_line: int, spaced: bool, width: int) -> list[list[Cell]]:
    """NumPy writes its header as a comment, and some add a second one with the units."""
    rows: list[list[Cell]] = []
    for row in _adjoining(above)[:2] if above and above[-1].line == first_line - 1 else []:
        cells = _uncommented(row, spaced)
        if not is_comment(str(row.cells[0])) or len(cells) != width:
            break
        rows.append(cells)
    ends_with_units = len(rows) == 2 and 2 * sum(bool(_UNIT.fullmatch(str(cell)[:40])) for cell in rows[0]) >= width
    return rows[::-1] if ends_with_units else rows


def plain_header(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().lstrip("#").split())


def words_of(header: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", plain_header(header)))
