"""Cuts a file's lines into sections, each of which is a table with its titles above it and its notes below it.

This goes by the shapes of the lines. It finds the headers, and leaves it to `row_choice` which lines are rows.
"""

from bisect import bisect_left
from collections import Counter
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from itertools import pairwise

from mlenkf_engine.admission.dates import detect_format, read_date
from mlenkf_engine.errors import JobError, refusal
from mlenkf_engine.tables.cells import Cell, Kind, Row, as_number, holds_values, is_blank, is_value, kind_of
from mlenkf_engine.tables.delimited import is_commented
from mlenkf_engine.tables.headers import (
    find_headers,
    header_at,
    is_row_of_years,
    names_in,
    plain_header,
    with_named_header,
)
from mlenkf_engine.tables.layout import SAMPLE_ROWS, Column, table_of
from mlenkf_engine.tables.time_column import is_headed_as_time

_MOST_HEADER_LINES = 10
_MOST_FACTS = 50
_ROWS_IN_ORDER = 4  # So many show whether times go on.
_NEAR = 50  # A header that the job names is sought among so many lines on either side of the first row.


@dataclass(frozen=True, eq=False)
class Section:
    preamble: list[Row]
    headers: list[Row]  # The names come first, and then any units.
    body: list[Row]  # These are all lines below the header, whether or not they are rows.
    body_start: int  # This is the number of the line below the header.
    width: int
    leading: int  # The index of a column that most rows fill, which is likely to be the time.
    size: int  # This grows with the rows, and tells the readings from a list of facts about the station.

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names in their plain form, or none if there is no header."""
        return tuple(plain_header(self.headers_at(index)[0]) for index in range(self.width) if self.headers)

    def headers_at(self, index: int) -> list[str]:
        return [header_at(header.cells, index) for header in self.headers]


def find_sections(lines: list[Row], separator: str | None, missing: frozenset[str], names: set[str]) -> list[Section]:
    """`names` are the headers that the job uses, in their plain form."""
    plain = _without_comments(lines)
    valued = [row for row in plain if holds_values(row)] or [row for row in plain if any(map(is_value, row.cells))]
    if not valued:
        raise refusal("data", "holds no rows of numbers; send a CSV, TSV, xlsx or JSON table")
    starts = [lines[0].line, *_later_headers(lines, plain, valued, separator), lines[-1].line + 1]
    parts = zip(*(_cut(rows, starts) for rows in (lines, plain, valued)), strict=True)
    return [_section(own, own_plain, own_valued, separator, missing, names) for own, own_plain, own_valued in parts]


def main_section(sections: list[Section], names: set[str]) -> Section:
    """The largest table with the most of these names. Sections under the same header count as one table."""
    sizes: Counter[tuple[str, ...]] = Counter()
    for section in sections:
        sizes[section.names] += section.size

    def rank(section: Section) -> tuple[int, int, int]:
        return len(names_in(section.headers, names)), sizes[section.names], section.size

    return max(reversed(sections), key=rank)


def _without_comments(lines: list[Row]) -> list[Row]:
    """A row may begin with # too. It then has values, and as many cells as the line above it."""
    plain: list[Row] = []
    for row in lines:
        if is_commented(row):
            is_kept = bool(plain) and len(row.cells) == len(plain[-1].cells) and holds_values(row)
        else:
            is_kept = not row.is_empty
        if is_kept:
            plain.append(row)
    return plain


def _cut(rows: list[Row], starts: list[int]) -> list[list[Row]]:
    places = [bisect_left(rows, start, key=lambda row: row.line) for start in starts]
    return [rows[start:end] for start, end in pairwise(places)]


def _later_headers(lines: list[Row], plain: list[Row], valued: list[Row], separator: str | None) -> list[int]:
    """The numbers of the lines at which a new table begins, or the same one begins again."""
    if len(valued) == len(plain):
        return []
    place_of = {row.line: place for place, row in enumerate(plain)}
    filled = {line for row in lines if not row.is_empty for line in row.lines}

    def header_above(row: Row, start: int) -> Row | None:
        texts = plain[start : place_of[row.line]][-_MOST_HEADER_LINES:]
        return next((text for text in texts if _could_head(text, row, separator)), None)

    current, starts = header_above(valued[0], 0), []
    for place, (above, below) in enumerate(pairwise(valued), 2):
        if not (text := header_above(below, place_of[above.line] + 1)):
            continue
        shares_a_name = current and any(not is_blank(cell) for cell in set(text.cells) & set(current.cells))
        stands_apart = not filled.issuperset(range(above.line, text.line)) or _changes_columns(text, above, below)
        is_a_note = current and _interrupts_times(text, valued[max(place - _ROWS_IN_ORDER, 0) : place])
        if shares_a_name or (stands_apart and not is_a_note):
            starts.append(text.line)
            current = text
    return starts


def _could_head(text: Row, row: Row, separator: str | None) -> bool:
    """Whether it has a name above most of the row's values. A title or a note has one cell, or other words."""
    values = [index for index, cell in enumerate(row.cells) if is_value(cell)]
    named = sum(bool(header_at(text.cells, index)) for index in values)
    if _is_a_fact(text) or (separator == " " and len(text.cells) != len(row.cells)):
        return False
    names, cells = (sum(not is_blank(cell) for cell in own.cells) for own in (text, row))
    return names >= min(cells, 2) and named >= min(len(values), 2) and 2 * named > len(values)


def _is_a_fact(line: Row) -> bool:
    """Whether it begins as "Station:" or "Source:" does. A header would have a colon after its second name too."""
    label, fact = str(line.at(0)), str(line.at(1))
    return label.endswith(":") and kind_of(label) is Kind.TEXT and not fact.endswith(":")


def _changes_columns(header: Row, above: Row, below: Row) -> bool:
    """Whether a column that it names holds another kind of cell below it. A missing reading is of any kind."""
    pairs = ((above.at(index), below.at(index)) for index, cell in enumerate(header.cells) if not is_blank(cell))
    filled = ((one, other) for one, other in pairs if not is_blank(other) and (one == "" or not is_blank(one)))
    return any(kind_of(one) is not kind_of(other) for one, other in filled)


def _interrupts_times(text: Row, rows: list[Row]) -> bool:
    """Whether the times go on past it, from the last rows above it to the one below, and it is no header for them."""
    above, below = rows[-2:]
    alike = [index for index, cell in enumerate(above.cells) if is_value(cell) and is_value(below.at(index))]
    index = min(alike, key=lambda index: kind_of(above.at(index)) is not Kind.DATE, default=0)
    label, kind = str(text.at(index)), kind_of(above.at(index))
    if _changes_columns(text, above, below) and kind is not Kind.DATE:
        return False
    if is_headed_as_time(Column(index + 1, [label], kind, [])):
        return False
    is_a_phrase_among_dates = " " in label and kind is kind_of(below.at(index)) is Kind.DATE
    return is_a_phrase_among_dates or _are_in_order([row.at(index) for row in rows])


def _are_in_order(cells: list[Cell]) -> bool:
    """Whether they are numbers or dates that only rise, or only fall."""
    numbers = [as_number(cell, ".") or as_number(cell, ",") or 0 for cell in cells]
    if any(kind_of(cell) is not Kind.NUMBER for cell in cells):
        try:
            form = detect_format(cells, None, "data")
            numbers = [read_date(form, cell, "data").replace(tzinfo=UTC).timestamp() for cell in cells if form]
        except JobError:
            return False
    return len(set(numbers)) > 2 and numbers in (sorted(numbers), sorted(numbers, reverse=True))


def _section(
    lines: list[Row],
    plain: list[Row],
    valued: list[Row],
    separator: str | None,
    missing: frozenset[str],
    names: set[str],
) -> Section:
    sample = valued[len(valued) // 3 :: len(valued) // SAMPLE_ROWS + 1]  # Titles may hold numbers too.
    width = Counter(len(row.cells) for row in reversed(sample)).most_common(1)[0][0]
    columns = table_of(sample, [], width, missing).columns
    typed = [column for column in columns if column.kind not in (Kind.BLANK, Kind.TEXT)] or columns[:1]
    leading = _leading_column(typed)

    indices = [column.number - 1 for column in typed]
    plain = _below_the_facts(plain, valued, leading)
    first = plain[_extended_upwards(plain, _first_row(plain, typed, leading, separator), typed, missing)]
    above = [row for row in lines if row.line < first.line]
    headers = find_headers(above, first.line, indices, separator, width)
    near = lines[max(len(above) - _NEAR, 0) : len(above) + _NEAR]
    headers = _without_rows(with_named_header(headers, near, names, indices, separator), names)
    if not headers and is_row_of_years(first):
        headers = [first]

    end = max((header.lines[-1] for header in headers), default=first.line - 1)
    header_lines = {header.line for header in headers}
    return Section(
        preamble=[row for row in lines if row.line <= end and row.line not in header_lines],
        headers=headers,
        body=[row for row in lines if row.line > end],
        body_start=end + 1,
        width=max([width, *(len(header.cells) for header in headers)]),
        leading=leading.number - 1,
        size=len(valued) * min(len(typed), 2),
    )


def _without_rows(headers: list[Row], names: set[str]) -> list[Row]:
    """Only the line of names may hold values. Any other that does is a title, or a row that was taken for units."""
    ranked = sorted(headers, key=lambda row: (-len(names_in([row], names)), holds_values(row), row.line))
    return [row for row in headers if row is ranked[0] or not holds_values(row)]


def _leading_column(typed: list[Column]) -> Column:
    counts = {column: sum(map(is_value, column.cells)) for column in typed}
    most = max(counts.values())
    return min((c for c in typed if 2 * counts[c] > most), key=lambda c: c.kind is not Kind.DATE, default=typed[0])


def _below_the_facts(plain: list[Row], valued: list[Row], leading: Column) -> list[Row]:
    """Where no header parts them from the rows, facts about the station show by a colon or by an empty line."""
    end = 0
    for line, following in pairwise(valued[:_MOST_FACTS]):
        is_unlike = kind_of(line.at(leading.number - 1)) not in (leading.kind, Kind.BLANK)
        is_set_off = is_unlike and plain[plain.index(line) + 1].line > line.lines[-1] + 1
        if is_set_off or (_is_a_fact(line) and not _is_a_fact(following)):
            end = line.line
        elif not is_unlike and not _is_a_fact(line):
            break
    return [line for line in plain if line.line > end]


def _first_row(plain: list[Row], typed: list[Column], leading: Column, separator: str | None) -> int:
    """Its place among the lines. Under a clear header it may be faulty, and must not pass for a second header."""

    def is_clear_header(row: Row) -> bool:
        is_all_text = all(kind_of(row.at(column.number - 1)) is Kind.TEXT for column in typed)
        return is_all_text and _could_head(row, plain[first], separator)

    first = next((place for place, row in enumerate(plain) if holds_values(row)), 0)
    if not any(map(is_clear_header, plain[max(first - 3, 0) : first])):
        led = (place for place, row in enumerate(plain) if kind_of(row.at(leading.number - 1)) is leading.kind)
        first = next(led, first)
    return first


def _extended_upwards(plain: list[Row], first: int, typed: list[Column], missing: frozenset[str]) -> int:
    """The rows begin above that place if lines there differ from them only by missing cells."""
    is_x_a_code = any("X" in row.cells for row in plain[first:])  # It is a usual header too.

    def is_gap(cell: Cell) -> bool:
        return is_blank(cell) or (cell in missing and first > 1 and (cell != "X" or is_x_a_code))

    def fits(line: Row) -> bool:
        cells = {column: line.at(column.number - 1) for column in typed}
        filled = [column for column, cell in cells.items() if not is_gap(cell)]
        may_be_units = not filled and len(line.cells) > 1 and "-" in cells.values()
        is_alike = all(kind_of(cells[column]) is column.kind for column in filled)
        return is_alike and len(line.cells) >= typed[0].number and not may_be_units

    while first and fits(plain[first - 1]):
        first -= 1
    return first
