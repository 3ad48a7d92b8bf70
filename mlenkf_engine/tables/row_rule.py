"""Whether a line below the header is a row. The job's own columns decide that, by one rule:

    a line is a row if it has a time, and it is a note if it has neither a time nor a value.

A line with a value and no time is a total if it says so. Otherwise it is kept between two rows, so that the job is
refused there, and is skipped with a warning above or below them. Without times, a value stands in for the time.
"""

import re
from collections import Counter
from collections.abc import Iterator

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import Cell, Kind, Row, Uncalculated, is_blank, is_value, kind_of
from mlenkf_engine.tables.delimited import holds_a_row, is_commented
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.skipped import Reason

_TOTAL = re.compile(
    r"\b((grand|sub) ?)?(totals?|totale|totaal|sum|summe|somme|suma|gesamt|insgesamt|итого|всего"
    r"|合計|合计|總計|总计|합계|mean|average|avg|median|mittel(wert)?|moyenne|平均|min(imum)?|max(imum)?"
    r"|count|std|st\.? ?dev)\b",
    re.IGNORECASE,
)
_LONGEST_LABEL = 40
_MOST_TOTALS = 0.25  # as a share of the rows
_DIGITS_AND_NO_WORD = re.compile(r"[\d .,:/-]*\d\Z|(?=.*\d)(?!.*[^\W\d]{2})", re.DOTALL)  # The first part is quick.


class RowRule:
    def __init__(self, draft: Table, times: list[Column], values: list[Column], missing: frozenset[str]) -> None:
        """`times` and `values` are columns of the draft. The values are the readings and the inputs."""
        self._time_forms = {column.number - 1: _usual_form(column) for column in times}
        self._values = [column.number - 1 for column in values]
        self._missing = missing
        self._width = len(draft.columns)
        self._begins_with_text = draft.columns[0].kind is Kind.TEXT

    def is_row(self, line: Row) -> bool:
        """Whether it is a row wherever it stands."""
        if is_commented(line):  # The mark may only be how a label begins, as in "#12".
            is_first_used = 0 in self._time_forms or 0 in self._values
            if is_first_used or len(line.cells) != self._width or self._has_text_for_value(line):
                return False
        if self._time_forms:
            return self._has_time(line)
        if not self._begins_with_text and _TOTAL.match(str(line.cells[0])):
            return False
        cells = (line.at(index) for index in self._values)
        return any(has_figures(cell) or is_value(cell) or self._is_missing_code(cell) for cell in cells)

    def why_no_row(self, line: Row, is_between_rows: bool, rows: list[Row]) -> Reason | None:
        """The reason to skip a line that `is_row` has turned down, or None if it has to be kept."""
        if is_commented(line):
            return Reason.COMMENT
        if is_between_rows and not self._time_forms:  # Without times, leaving out a line would move all later ones.
            return None
        if line.is_empty:
            return Reason.EMPTY
        if rows and self._has_value(line) and is_total(line, rows):
            return Reason.TOTAL
        if not self._time_forms:
            return None if any(map(is_value, line.cells)) or _shares_a_label(line, rows) else Reason.NOTE
        if not self._has_value(line):
            return Reason.NOTE
        has_faulty_time = any(re.search(r"\d", str(line.at(index))) for index in self._time_forms)
        return None if is_between_rows or has_faulty_time else Reason.NO_TIME

    def could_be_a_row(self, note: Row, is_between_rows: bool) -> bool:
        """Whether a note may be a row that is garbled, or that has slipped into other columns."""
        is_in_a_rows_place = is_between_rows or self._width == 1
        if is_in_a_rows_place and self._has_text_for_value(note):
            return True
        return holds_a_row("\t".join(map(as_text, note.cells)))

    def has_time_and_value(self, line: Row) -> bool:
        """Whether it has a value, and a time that is written as the rows write theirs."""
        is_timed = all(form.fullmatch(str(line.at(index))) for index, form in self._time_forms.items())
        return bool(self._time_forms) and is_timed and self._has_value(line) and not is_commented(line)

    def _has_time(self, line: Row) -> bool:
        """A faulty time counts too, so that it is refused."""
        for index, form in self._time_forms.items():
            cell = line.at(index)
            if not (has_figures(cell) or (form.fullmatch(str(cell)) and not _TOTAL.match(str(cell)))):
                return False
        return True

    def _has_value(self, line: Row) -> bool:
        return any(is_value(line.at(index)) for index in self._values)

    def _has_text_for_value(self, line: Row) -> bool:
        cells = (line.at(index) for index in self._values)
        return any(kind_of(cell) is Kind.TEXT and cell not in self._missing for cell in cells)

    def _is_missing_code(self, cell: Cell) -> bool:
        return cell != "" and (is_blank(cell) or cell in self._missing)


def has_figures(cell: Cell) -> bool:
    """Whether it is meant as a number or a date, even if it is no valid one."""
    return not isinstance(cell, str) or isinstance(cell, Uncalculated) or bool(_DIGITS_AND_NO_WORD.match(cell))


def is_total(line: Row, rows: list[Row]) -> bool:
    """Whether it has a label such as "Total" that the rows do not have."""
    sample = rows[:20] + rows[:: len(rows) // 100 + 1]
    for index, cell in enumerate(line.cells):
        if _is_label_of_a_total(cell) and all(row.at(index) != cell for row in sample):
            return True
    return False


def doubtful_rows(table: Table) -> Iterator[Notice]:
    """Warns of rows that the rule keeps, although whoever wrote the file may not have meant them as rows."""
    rows = table.rows
    commented = [row for row in rows if is_commented(row)]
    suspects = {
        "begins like a comment": commented if len(commented) < len(rows) else [],
        "is labelled like a total": _labelled_like_totals(table),
        "has a quoted cell that takes in further lines, which look like rows": list(filter(_takes_in_rows, rows)),
    }
    for doubt, found in suspects.items():
        if found:
            others = f" The same holds for {len(found) - 1} more." if len(found) > 1 else ""
            message = f"Line {found[0].line} was read as one row, but it {doubt}.{others}"
            yield Notice(code="doubtful_rows", message=f"{message} If that is wrong, correct or remove the line.")


def _labelled_like_totals(table: Table) -> list[Row]:
    """Gives the rows with a label such as "Total", in a column where most rows have another."""
    places: set[int] = set()
    for column in table.columns:
        counts = Counter(column.cells) if column.kind in (Kind.TEXT, Kind.BLANK) else {}
        labels = {cell for cell in counts if _is_label_of_a_total(cell)}
        if labels and sum(counts[label] for label in labels) <= _MOST_TOTALS * len(column.cells):
            places |= {place for place, cell in enumerate(column.cells) if cell in labels}
    return [table.rows[place] for place in sorted(places)]


def _is_label_of_a_total(cell: Cell) -> bool:
    return isinstance(cell, str) and len(cell) <= _LONGEST_LABEL and bool(_TOTAL.search(cell))


def _takes_in_rows(row: Row) -> bool:
    return bool(row.more_lines) and any(not is_value(cell) and holds_a_row(str(cell)) for cell in row.cells)


def _usual_form(column: Column) -> re.Pattern[str]:
    """Matches what is written like most of the column, such as "3 May 2024", whatever its words and digits."""

    def pattern_of(part: re.Match[str]) -> str:
        return r"\d+" if part["digits"] else r"[^\W\d]+" if part["word"] else re.escape(part[0])

    parts = re.compile(r"(?P<digits>\d+)|(?P<word>[^\W\d]+)|\W")
    forms = Counter(parts.sub(pattern_of, str(cell)[:100]) for cell in column.sample)
    return re.compile(forms.most_common(1)[0][0] if forms else r"\d+")


def _shares_a_label(line: Row, rows: list[Row]) -> bool:
    labels = set(line.cells) - {""}
    return any(not labels.isdisjoint(row.cells) for row in rows[:20] + rows[-20:])
