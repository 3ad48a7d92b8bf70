"""Sorts all of a file's lines into the rows of one table and the lines that are skipped."""

import re
from collections import Counter
from functools import cached_property

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Kind, Row, is_value
from mlenkf_engine.tables.delimited import is_commented
from mlenkf_engine.tables.headers import plain_header
from mlenkf_engine.tables.layout import Column, Table, expect_few_enough_cells, table_of
from mlenkf_engine.tables.row_rule import RowRule, has_figures, is_total
from mlenkf_engine.tables.sections import Section, find_sections, main_section
from mlenkf_engine.tables.skipped import Reason, Skipped

_LAST_LINES = 5  # So many at the end of a table may be totals.


class FileLines:
    """The job's columns decide which lines are rows, so they are first found in a draft of the table."""

    def __init__(self, lines: list[Row], separator: str | None, missing: frozenset[str], names: list[str]) -> None:
        """`names` are the headers that the job uses."""
        self._separator, self._missing = separator, missing
        wanted = {plain_header(name) for name in names if not name.isdigit()}
        self._sections = find_sections(lines, separator, missing, wanted)
        self._main = main_section(self._sections, wanted)

    @cached_property
    def draft(self) -> Table:
        main = self._main
        typical = [row for section in self._sections if section.names == main.names for row in _typical_rows(section)]
        return self._table_of(typical or main.body)

    def table_for(self, times: list[Column], values: list[Column]) -> tuple[Table, Skipped]:
        """Every line is in one of the two. The columns are the draft's, and `values` are readings and inputs."""
        rule, used = RowRule(self.draft, times, values, self._missing), [*times, *values]
        expect_few_enough_cells(len(self._sections) * self._main.width)
        rows: list[Row] = []
        skipped = Skipped()
        for section in self._sections:
            for line in section.preamble:
                reason = Reason.COMMENT if is_commented(line) else Reason.PREAMBLE
                skipped.add([line], reason, is_doubtful=rule.has_time_and_value(line))
            if order := self._column_order(section, used):
                expect_few_enough_cells((len(rows) + len(section.body)) * len(order))
                skipped.add(section.headers[:1], Reason.REPEATED_HEADER if rows else Reason.HEADER)
                skipped.add(section.headers[1:], Reason.REPEATED_HEADER if rows else Reason.UNITS)
                rows += self._rows_of(section, order, rule, skipped)
            else:
                is_doubtful = self._could_be_more_rows(section, used, rule)
                reason = Reason.OTHER_TABLE if section.headers or is_doubtful else Reason.PREAMBLE
                skipped.add(section.headers, reason)
                skipped.add(section.body, reason, is_doubtful)
        skipped.add_continuations(rows)
        return self.draft if rows == self.draft.rows else self._table_of(rows), skipped

    def _table_of(self, rows: list[Row]) -> Table:
        if not rows:
            raise refusal("data", "has no rows below its header; check the file, and the columns that the job names")
        return table_of(rows, self._main.headers, self._main.width, self._missing)

    def _column_order(self, section: Section, used: list[Column]) -> list[int] | None:
        """Where the section has each of the main table's columns, or None if it lacks one that is used.

        A column that it lacks gets an index beyond its cells. The same name over other units is another column.
        """
        main = self._main
        if section is main:
            return list(range(main.width))
        if not (section.headers and main.headers):
            return None
        counts = Counter(section.names)
        places = {name: index for index, name in enumerate(section.names) if counts[name] == 1}
        order = [
            index if section.names[index : index + 1] == (name,) else places.get(name, section.width)
            for index, name in enumerate(main.names)
        ]

        def is_there(column: Column) -> bool:
            index = order[column.number - 1]
            units = zip(section.headers_at(index)[1:], column.headers[1:], strict=False)
            return index < section.width and all(one == other for one, other in units)

        return order if all(map(is_there, used)) else None

    def _could_be_more_rows(self, section: Section, used: list[Column], rule: RowRule) -> bool:
        """A single line under other names above the readings describes the station, whatever it looks like."""
        if any(plain_header(column.name) in section.names for column in used):
            return True
        if section.headers and len(section.body) > 2 and 2 * section.size >= self._main.size:
            return True
        is_headed_above = section.headers and section.body_start < self._main.body_start
        return sum(map(rule.has_time_and_value, section.body)) > (1 if is_headed_above else 0)

    def _rows_of(self, section: Section, order: list[int], rule: RowRule, skipped: Skipped) -> list[Row]:
        """Its rows, with their cells in the main table's order. Its other lines are added to `skipped`."""
        body = section.body
        if order != list(range(section.width)):
            body = [line._replace(cells=[line.at(index) for index in order]) for line in body]
        sure = {line.line: line for line in body if rule.is_row(line)}
        sure_rows = list(sure.values())
        first, last = min(sure, default=0), max(sure, default=body[-1].line + 1 if body else 0)
        headers = [header.cells for header in section.headers]
        rows = []
        for line, written in zip(body, section.body, strict=True):
            is_between_rows = first < line.line < last
            if written.cells in headers:
                skipped.add([written], Reason.REPEATED_HEADER)
            elif line.line in sure or not (reason := rule.why_no_row(line, is_between_rows, sure_rows)):
                self._expect_width(written, section, order)
                rows.append(line)
            elif reason is not Reason.NOTE:
                skipped.add([written], reason, is_doubtful=reason is Reason.NO_TIME)
            else:
                is_under_header = line.line == section.body_start and any(written.cells[1:])
                is_doubtful = rule.could_be_a_row(line, is_between_rows)
                skipped.add([written], Reason.UNITS if is_under_header else reason, is_doubtful)
        return rows

    def _expect_width(self, row: Row, section: Section, order: list[int]) -> None:
        """Too many cells or too few would move the job's cells into other columns."""
        width = section.width
        if self._separator == " " and len(row.cells) < width and width > 2:
            fault = f"row {row.line} has {len(row.cells)} of {width} cells"
            raise refusal("data", f"{fault}; write NA for those that are missing")
        if not (self._separator and any(row.cells[width:])):
            return
        # A remark after the last column is harmless. A cell that was split pushes others to where they do not belong.
        of_text = [order[column.number - 1] for column in self.draft.columns if column.kind in (Kind.TEXT, Kind.BLANK)]
        last = row.at(width - 1)
        has_stray_number = any(map(has_figures, [*map(row.at, of_text), *row.cells[width:]]))
        has_stray_word = width - 1 not in of_text and not is_value(last) and re.search(r"[^\W\d]", str(last))
        if has_stray_number or has_stray_word:
            fault = f"has {len(row.cells)} cells where the {'header has' if section.headers else 'others have'} {width}"
            remedy = f"put quotes around a cell that holds the separator, such as {quoted(as_text(last))}"
            raise refusal("data", f"row {row.line} {fault}; {remedy}")


def _typical_rows(section: Section) -> list[Row]:
    """Those with a value in the leading column, less what would mislead a guess of the job's columns."""
    headers = [header.cells for header in section.headers]
    rows = [row for row in section.body if has_figures(cell := row.at(section.leading)) or is_value(cell)]
    rows = [row for row in rows if row.cells not in headers]
    uncommented = [row for row in rows if not is_commented(row)]
    rows = uncommented if 2 * len(uncommented) > len(rows) else rows
    return rows[:-_LAST_LINES] + [row for row in rows[-_LAST_LINES:] if not is_total(row, rows[:1])]
