"""Puts an uploaded table's rows into a job, and says how it read them."""

import re
from typing import Any, NamedTuple

from mlenkf_engine.admission.grouping import OUT_OF_ORDER, Groups
from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.rows import TABLE_FIELDS
from mlenkf_engine.admission.screening import expect_at_most
from mlenkf_engine.admission.times import read_timeline
from mlenkf_engine.errors import FieldError, JobError, Refusals, listed, refusal
from mlenkf_engine.job import Observations, TimeParts
from mlenkf_engine.limits import Limits
from mlenkf_engine.result import Notice, Source
from mlenkf_engine.schema.fields import validated
from mlenkf_engine.tables.cells import Kind, Row, missing_cells
from mlenkf_engine.tables.columns import guess_plain_values, named_column
from mlenkf_engine.tables.delimited import split
from mlenkf_engine.tables.encoding import decode
from mlenkf_engine.tables.layout import Column, Table, expect_few_enough_cells, explicit_table
from mlenkf_engine.tables.limit_marks import marked_limits, marks_of
from mlenkf_engine.tables.numbers import conversions, decimal_mark, expect_calculated, numbers_of, readings_of
from mlenkf_engine.tables.one_series import check_repeated_times, explain_disorder, labels_of
from mlenkf_engine.tables.records import json_rows
from mlenkf_engine.tables.row_choice import FileLines
from mlenkf_engine.tables.row_rule import doubtful_rows
from mlenkf_engine.tables.skipped import Skipped
from mlenkf_engine.tables.time_column import TimeColumns, guess_time, named_time, times_of
from mlenkf_engine.tables.workbook import ZIP_SIGNATURE, workbook_rows

_ROW_OF_JOB = re.compile(r"observations\.(?:times|values|series|inputs\.\w+)\[(\d+)\]")
_MARKS = "observations.censoring_columns"
_LINE_WITH_A_DIGIT = re.compile(r"[0-9][^\r\n]*")
_DURATIONS_IN_DAYS = Notice(
    code="converted_cells",
    message="The times are durations, and were read as days, so 36:00 is 1.5. observations.time_unit changes that.",
)


class TableRows(NamedTuple):
    observations: dict[str, Any]  # the job's, with the table's rows
    source: Source
    notices: list[Notice]
    columns: dict[str, Any]  # the fields of `observations` that name the same columns in another such table


class _JobColumns(NamedTuple):
    time: TimeColumns | None
    values: list[Column]
    inputs: dict[str, Column]
    marks: list[Column | None]
    labels: Column | None

    @property
    def of_time(self) -> list[Column]:
        return self.time.columns if self.time else []

    @property
    def others(self) -> list[Column]:
        """Those that are neither times nor readings."""
        return [*self.inputs.values(), *filter(None, [*self.marks, self.labels])]

    def as_fields(self, table: Table) -> dict[str, Any]:
        """Gives the fields of `observations` that name them."""
        fields: dict[str, Any] = {"value_columns": list(map(table.name_of, self.values))}
        if self.time:
            parts = {part: table.name_of(column) for part, column in self.time.parts.items()}
            fields["time_column"] = table.name_of(self.time.whole) if self.time.whole else parts
        if self.inputs:
            fields["input_columns"] = {name: table.name_of(column) for name, column in self.inputs.items()}
        if any(self.marks):
            fields["censoring_columns"] = [column and table.name_of(column) for column in self.marks]
        return fields

    def among(self, table: Table) -> "_JobColumns":
        """The same columns of a table that has other rows."""
        return _JobColumns(
            time=self.time and self.time.among(table),
            values=list(map(table.like, self.values)),
            inputs={name: table.like(column) for name, column in self.inputs.items()},
            marks=[column and table.like(column) for column in self.marks],
            labels=self.labels and table.like(self.labels),
        )


class Upload:
    def __init__(
        self, data: bytes, section: object, limits: Limits, parents_columns: dict[str, Any] | None = None
    ) -> None:
        """`section` is the job's `observations`. `parents_columns` are its defaults, where the table has them."""
        self.asked = asked = validated(Observations, section, within="observations")
        self.section: dict[str, Any] = section if isinstance(section, dict) else asked.model_dump(exclude_unset=True)
        for name in ("times", "values"):
            if getattr(asked, name) is not None:
                raise refusal(f"observations.{name}", "cannot stand beside an uploaded table; remove one of the two")
        if asked.series is not None:
            raise refusal("observations.series", "cannot stand beside an uploaded table; give series_column instead")
        self._facts: dict[str, Any] = {}
        inherited = _left_open(asked, parents_columns or {})
        names = _headers_named_in(validated(Observations, self.section | inherited, within="observations"))
        (rows, is_explicit), missing = self._rows(data, names, limits), missing_cells(asked.missing)
        separator = self._facts.get("separator")
        self._lines = None if is_explicit else FileLines(rows, separator, missing, names)
        self._limits = limits
        # Until the job's columns are known, this is a draft. After that it has the rows that they decide on.
        self.table = self._lines.draft if self._lines else explicit_table(rows, missing)
        self._time: TimeColumns | None = None
        self._values: list[Column] = []
        expect_at_most(len(self.table.rows), "rows", "max_rows", limits, "data")
        self.settle(**{field: names for field, names in inherited.items() if _are_all_there(self.table, names)})
        self._lacks_parents_readings = "value_columns" in inherited and not self.asked.value_columns

    def settle(self, **fields: object) -> None:
        """Adds to the section fields that do not bear on how the file is split into cells."""
        self.section = self.section | fields
        self.asked = validated(Observations, self.section, within="observations")

    def _rows(self, data: bytes, names: list[str], limits: Limits) -> tuple[list[Row], bool]:
        asked = self.asked
        if data.startswith(ZIP_SIGNATURE):
            rows, self._facts["sheet"] = workbook_rows(data, asked.sheet)
            return rows, False
        if asked.sheet is not None:
            raise refusal("observations.sheet", "is only for an xlsx workbook; remove it")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise refusal("data", "is an old xls workbook, or one with a password; save it as xlsx or CSV")
        text, self._facts["encoding"] = decode(data, names)
        if re.match(r"\s*(\{\s*\"|\[\s*[\[{])", text):
            return json_rows(text)
        expect_at_most(_LINE_WITH_A_DIGIT.subn("", text)[1], "rows", "max_rows", limits, "data")
        expect_few_enough_cells(sum(map(text.count, ",;\t|\n")) + text.count(" ") // 2)
        rows, self._facts["separator"] = split(text, asked.decimal, names)
        return rows, False

    def observations(self, readings: list[object]) -> TableRows:
        """`readings` is the model's `observe`."""
        asked, refusals = self.asked, Refusals()
        drafted, notices = self._job_columns(readings, refusals)
        table, skipped = self._choose_rows(drafted)
        notices += [*skipped.notices(), *doubtful_rows(table)] if self._lines else []
        found = drafted.among(table)
        time, values, inputs, marks, labels = found
        of_time, others = found.of_time, found.others
        self._time, self._values = time, values

        expect_calculated(table, [*of_time, *values, *others])
        notices += conversions([*values, *inputs.values()])
        numeric_time = [time.whole] if time and time.whole and time.whole.kind is Kind.NUMBER else []
        used = [*values, *inputs.values(), *numeric_time]
        decimal = asked.decimal or decimal_mark(table, used, self._facts.get("separator"))
        section = asked.model_dump(exclude=set(TABLE_FIELDS), exclude_unset=True)
        with refusals.gather():
            if labels:
                section["series"] = labels_of(table, labels)
            if time:
                section["times"] = times = times_of(table, time, decimal, asked, [*values, *others])
                if time.are_durations and not asked.date_format and not section.pop("time_unit", None):
                    notices.append(_DURATIONS_IN_DAYS)
                notices += check_repeated_times(table, time, times, values, others, section.get("series"))
                if not (values or time.are_durations):  # a table that holds several series should hear so at once
                    read_timeline(times, asked, Groups.of(section.get("series"), len(times)))
        refusals.raise_any()

        columns = [
            readings_of(table, column, decimal, marks_of(table, own, f"{_MARKS}[{j}]") if own else None)
            for j, (column, own) in enumerate(zip(values, marks, strict=True))
        ]
        section["values"] = columns[0] if len(columns) == 1 else list(map(list, zip(*columns, strict=True)))
        for name, column in inputs.items():
            field = f"observations.input_columns.{name}"
            section.setdefault("inputs", {})[name] = numbers_of(table, column, decimal, field)
        source = Source(
            time_column=", ".join(column.name for column in of_time) or None,
            value_columns=[column.name for column in values],
            input_columns={name: column.name for name, column in inputs.items()},
            censoring_columns=[own.name if own else None for own in marks] if any(marks) else None,
            series_column=labels.name if labels else None,
            first_row=table.lines[0],
            last_row=table.lines[-1],
            rows_read=len(table.rows),
            lines_skipped=skipped.runs(),
            decimal=decimal,
            **self._facts,
        )
        unmarked = [column for column, own in zip(values, marks, strict=True) if not own]
        notices += marked_limits(table, unmarked, of_time, others)
        return TableRows(section, source, notices, found.as_fields(table))

    def _job_columns(self, readings: list[object], refusals: Refusals) -> tuple[_JobColumns, list[Notice]]:
        """If the readings cannot be guessed, that refusal waits for any about the times."""
        count = len(readings)
        inputs, values = self._named_inputs(), self._named_values(count)
        found = _JobColumns(None, values, inputs, self._named_marks(count), self._named_labels())
        found = found._replace(time=self._time_columns(values, found.others, 0 if values else count, found.labels))
        notices: list[Notice] = []
        if not values:
            with refusals.gather():
                values, notices = guess_plain_values(self.table, [*found.others, *found.of_time], readings)
            if self._lacks_parents_readings and values and values[0].headers:
                notices = [_other_columns_than_the_parents(values)]
        if not (values or found.time):
            refusals.raise_any()
        return found._replace(values=values), notices

    def _choose_rows(self, columns: _JobColumns) -> tuple[Table, Skipped]:
        if not self._lines:
            return self.table, Skipped()
        self.table, skipped = self._lines.table_for(columns.of_time, [*columns.values, *columns.inputs.values()])
        expect_at_most(len(self.table.rows), "rows", "max_rows", self._limits, "data")
        if not columns.time and len(self.table.columns) == 1:
            _expect_no_empty_line(self.table, skipped)
        return self.table, skipped

    def _named_marks(self, readings: int) -> list[Column | None]:
        if (named := self.asked.censoring_columns) is None:
            return [None] * readings
        expect_length(named, readings, "reading in model.observe", _MARKS)
        return [None if n is None else named_column(self.table, n, f"{_MARKS}[{j}]") for j, n in enumerate(named)]

    def _named_labels(self) -> Column | None:
        name = self.asked.series_column
        return None if name is None else named_column(self.table, name, "observations.series_column")

    def _named_inputs(self) -> dict[str, Column]:
        named = self.asked.input_columns
        inputs = {n: named_column(self.table, h, f"observations.input_columns.{n}") for n, h in named.items()}
        if twice := inputs.keys() & self.asked.inputs.keys():
            raise refusal(f"observations.input_columns.{min(twice)}", "is in observations.inputs too; remove one")
        return inputs

    def _named_values(self, readings: int) -> list[Column]:
        field, named = "observations.value_columns", self.asked.value_columns or []
        if named:
            expect_length(named, readings, "reading in model.observe", field)
        return [named_column(self.table, header, f"{field}[{j}]") for j, header in enumerate(named)]

    def _time_columns(
        self, values: list[Column], others: list[Column], readings_wanted: int, labels: Column | None
    ) -> TimeColumns | None:
        asked, table = self.asked, self.table
        if asked.time_column is not None:
            return named_time(table, asked.time_column)
        is_guessed, taken = "time_column" not in asked.model_fields_set, [*values, *filter(None, [labels])]
        return guess_time(table, taken, others, readings_wanted) if is_guessed else None

    def in_terms_of_table(self, error: JobError) -> JobError:
        """Adds the file's own row number wherever a refusal counts the job's rows."""

        def row(match: re.Match[str]) -> str:
            index = min(int(match[1]), len(self.table.lines) - 1)
            return f"row {self.table.lines[index]} of the table (data row {index + 1})"

        def reworded(field: str, message: str) -> FieldError:
            place = _ROW_OF_JOB.match(field)
            if place and self._time and not self.asked.series_column and message.startswith(OUT_OF_ORDER):
                message = explain_disorder(self.table, self._time, self._values, int(place[1]), message)
            return FieldError(field, (f"{row(place)}: " if place else "") + _ROW_OF_JOB.sub(row, message))

        return JobError(reworded(*fault) for fault in error.errors)


def _left_open(asked: Observations, columns: dict[str, Any]) -> dict[str, Any]:
    """Gives those of the fields that the job does not settle itself."""
    settled = asked.model_fields_set | ({"input_columns"} if asked.inputs else set())
    return {field: names for field, names in columns.items() if field not in settled}


def _are_all_there(table: Table, names: Any) -> bool:
    """A column that has only a number may be another one in this table."""
    each = names.values() if isinstance(names, dict) else names if isinstance(names, list) else [names]
    return all(isinstance(name, str) and len(table.headed(name)) == 1 for name in each if name is not None)


def _other_columns_than_the_parents(values: list[Column]) -> Notice:
    return Notice(
        code="guessed_column",
        message="The table lacks the columns that earlier jobs read, so the readings are from "
        f"{listed([column.name for column in values])}. Name them in observations.value_columns.",
    )


def _expect_no_empty_line(table: Table, skipped: Skipped) -> None:
    rows = set(table.lines)
    for line in range(table.lines[0], table.lines[-1]):
        if line not in rows and line not in skipped:
            fault = f"row {line} is empty, which without times may or may not be a missing reading"
            raise refusal("data", f"{fault}; write NA there, or remove the row")


def _headers_named_in(asked: Observations) -> list[str]:
    of_time = dict(asked.time_column).values() if isinstance(asked.time_column, TimeParts) else [asked.time_column]
    names = [*of_time, *(asked.value_columns or []), *asked.input_columns.values()]
    names += [*(asked.censoring_columns or []), asked.series_column]
    return [name for name in names if isinstance(name, str)]
