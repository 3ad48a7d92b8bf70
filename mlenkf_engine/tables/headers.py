"""Which of the rows above a table's first one name its columns."""

import re
import unicodedata
from collections.abc import Iterable
from itertools import takewhile

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.tables.cells import Cell, Row, holds_values, is_blank, is_value
from mlenkf_engine.tables.delimited import is_commented

_MOST_ROWS = 3  # names, units, and what a logger did with them
_UNIT = re.compile(r".*[/\[(%°^].*|-|deg.*|yr|mo|dy|hr|mn|sec|min|days?|years?|[kcm]?[mgs]|h|K|h?Pa|pp[mb]|ft|nmi")


def header_at(cells: list[Cell], index: int) -> str:
    return as_text(cells[index]) if index < len(cells) and not is_blank(cells[index]) else ""


def find_headers(above: list[Row], first_line: int, typed: list[int], separator: str | None, width: int) -> list[Row]:
    """The names come first. `above` are the lines above the first row, and `typed` the columns of numbers and dates."""
    spaced = separator == " "

    def names_the_columns(row: Row) -> bool:
        named = [index for index in typed if header_at(row.cells, index)]
        is_too_wide = spaced and len(row.cells) > width
        return bool(named) and named[-1] == typed[-1] and len(named) >= len(typed) - 1 and not is_too_wide

    def is_partly_filled(row: Row) -> bool:
        """Units may stand under some of the names only, and some columns may have no name."""
        return (len(row.cells) == width or not separator) and not any(map(is_value, row.cells))

    plain = [row for row in above if not is_commented(row) and not row.is_empty]
    has_some_units = len(plain) > 1 and width > 1 and is_partly_filled(plain[-1]) and not names_the_columns(plain[-1])
    if has_some_units and names_the_columns(plain[-2]):
        plain.pop()
    is_parted = plain and holds_values(plain[-1]) and plain[-1].lines[-1] < first_line - 1
    candidates = [] if is_parted else _adjoining(plain)[: _MOST_ROWS if len(typed) > 1 else 1]
    if spaced and candidates and len(candidates[0].cells) == width - 1 > 1:  # R gives its row names no header
        candidates = [candidates[0]._replace(cells=["", *candidates[0].cells])]
    headers = list(takewhile(names_the_columns, candidates))[::-1]
    if len(headers) == _MOST_ROWS and len(headers[0].cells) != width:  # a logger's own description of itself
        headers.pop(0)
    if len(headers) > 1 and len(set(headers[0].cells) - {""}) < len(set(headers[1].cells) - {""}):
        headers.append(headers.pop(0))  # The first row labels groups of columns.
    partial = [row for row in candidates[:1] if is_partly_filled(row) and sum(row.at(i) != "" for i in typed) > 1]
    return headers or _in_comments(above, first_line, spaced, width) or partial


def with_named_header(
    headers: list[Row], lines: list[Row], names: set[str], typed: list[int], separator: str | None
) -> list[Row]:
    """A line that would not pass for the header by its place is one after all, if it has more of the job's names."""

    def could_be_header(row: Row) -> bool:
        """A row's label may be such a name too, but does not stand where the others have their values."""
        is_narrow = separator and len(row.cells) <= typed[-1]
        return not is_narrow and any(plain_header(header_at(row.cells, index)) in names for index in typed)

    found = len(names_in(headers, names))
    if found == len(names):
        return headers
    able = list(filter(could_be_header, (_uncommented(row, separator == " ") for row in lines)))
    best = max(reversed(able), key=lambda row: len(names_in([row], names)), default=None)
    if best is None or len(names_in([best], names)) <= found:
        return headers
    return [next(row for row in able if row.cells == best.cells)]


def is_row_of_years(row: Row) -> bool:
    """Whether it heads a table that has a column for each year."""
    years = [int(text) for text in map(as_text, row.cells) if re.fullmatch("(19|20)[0-9][0-9]", text)]
    return len(years) > 3 and years == list(range(years[0], years[0] + len(years))) and not is_value(row.cells[0])


def names_in(headers: Iterable[Row], names: set[str]) -> set[str]:
    """Those of the names, which are in their plain form, that these lines hold."""
    return names.intersection(plain_header(as_text(cell)) for row in headers for cell in row.cells)


def _uncommented(row: Row, spaced: bool) -> Row:
    if not is_commented(row):
        return row
    cells: list[Cell] = [str(row.cells[0]).lstrip("#%/ "), *row.cells[1:]]
    return row._replace(cells=cells[1:] if spaced and not cells[0] else cells)


def _adjoining(rows: list[Row]) -> list[Row]:
    """The last row and those directly above it, from the bottom up."""
    found = rows[-1:]
    for row in reversed(rows[-_MOST_ROWS:-1]):
        if row.lines[-1] != found[-1].line - 1:
            break
        found.append(row)
    return found


def _in_comments(above: list[Row], first_line: int, spaced: bool, width: int) -> list[Row]:
    """NumPy writes its header as a comment, and some add a second one with the units."""
    rows: list[Row] = []
    for row in _adjoining(above)[:2] if above and above[-1].line == first_line - 1 else []:
        header = _uncommented(row, spaced)
        if not is_commented(row) or len(header.cells) != width:
            break
        rows.append(header)
    units = sum(bool(_UNIT.fullmatch(str(cell)[:40])) for row in rows[:1] for cell in row.cells)
    return rows[::-1] if len(rows) == 2 and 2 * units >= width else rows


def plain_header(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().lstrip("#").split())


def words_of(header: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", plain_header(header)))
