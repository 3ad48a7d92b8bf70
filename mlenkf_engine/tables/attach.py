"""Puts an uploaded table's rows into a job, and says how it read them."""

import re
from typing import Any

from mlenkf_engine.admission.dates import AS_NUMBERS, COUNTED, as_text
from mlenkf_engine.admission.rows import TABLE_FIELDS, check_order
from mlenkf_engine.admission.screening import expect_at_most
from mlenkf_engine.errors import FieldError, JobError, Refusals, quoted, refusal
from mlenkf_engine.job import Observations
from mlenkf_engine.limits import Limits
from mlenkf_engine.result import Source
from mlenkf_engine.schema.fields import validated
from mlenkf_engine.tables.cells import Kind, Row, is_blank
from mlenkf_engine.tables.columns import expect_no_serial_dates, guess_time, guess_values, named_column
from mlenkf_engine.tables.delimited import split
from mlenkf_engine.tables.encoding import decode
from mlenkf_engine.tables.layout import Column, find_table
from mlenkf_engine.tables.numbers import decimal_mark, numbers_of
from mlenkf_engine.tables.records import json_rows
from mlenkf_engine.tables.workbook import workbook_rows

_ROW_OF_JOB = re.compile(r"observations\.(?:times|values|inputs\.\w+)\[(\d+)\]")
_LINE_WITH_A_DIGIT = re.compile(r"[0-9][^\r\n]*")
_MOST_CELLS = 15_000_000


class Upload:
    def __init__(self, data: bytes, section: object, limits: Limits) -> None:
        """`section` is the job's `observations`."""
        self._asked = asked = validated(Observations, section, within="observations")
        for name in ("times", "values"):
            if getattr(asked, name) is not None:
                raise refusal(f"observations.{name}", "cannot stand beside an uploaded table; remove one of the two")
        self._facts: dict[str, Any] = {}
        self._table = find_table(self._rows(data, limits), self._facts.get("separator"))
        expect_at_most(len(self._table.lines), "rows", "max_rows", limits, "data")

    def _rows(self, data: bytes, limits: Limits) -> list[Row]:
        asked = self._asked
        if data.startswith(b"PK\x03\x04"):
            rows, self._facts["sheet"] = workbook_rows(data, asked.sheet)
            return rows
        if asked.sheet is not None:
            raise refusal("observations.sheet", "is only for an xlsx workbook; remove it")
        if data.startswith(b"\xd0\xcf\x11\xe0"):
            raise refusal("data", "is an old xls workbook, or one with a password; save it as xlsx or CSV")
        names = [asked.time_column, *(asked.value_columns or []), *asked.input_columns.values()]
        text, self._facts["encoding"] = decode(data, [name for name in names if isinstance(name, str)])
        if re.match(r"\s*(\{\s*\"|\[\s*[\[{])", text):
            return json_rows(text)
        expect_at_most(_LINE_WITH_A_DIGIT.subn("", text)[1], "rows", "max_rows", limits, "data")
        if sum(map(text.count, ",;\t|\n")) + text.count(" ") // 2 > _MOST_CELLS:
            raise refusal("data", f"has over {_MOST_CELLS} cells; leave out the columns that are not needed")
        rows, self._facts["separator"] = split(text, asked.decimal)
        return rows

    def observations(self, readings: list[object]) -> tuple[dict[str, Any], Source]:
        """The job's `observations` with the table's rows. `readings` is the model's `observe`."""
        asked, table = self._asked, self._table
        inputs = {n: named_column(table, h, f"observations.input_columns.{n}") for n, h in asked.input_columns.items()}
        if twice := inputs.keys() & asked.inputs.keys():
            raise refusal(f"observations.input_columns.{min(twice)}", "is in observations.inputs too; remove one")
        values = [
            named_column(table, h, f"observations.value_columns[{j}]") for j, h in enumerate(asked.value_columns or [])
        ]
        if values and len(values) != len(readings):
            need = f"needs {len(readings)}, one for each reading in model.observe"
            raise refusal("observations.value_columns", f"has {len(values)} entries but {need}")
        time = self._time_column([*values, *inputs.values()], 0 if values else len(readings))

        refusals, numeric = Refusals(), [time] if time and time.kind is Kind.NUMBER else []
        with refusals.gather():
            values = values or guess_values(table, [*inputs.values(), *filter(None, [time])], readings)
        decimal = asked.decimal or decimal_mark(
            table, [*values, *inputs.values(), *numeric], self._facts.get("separator")
        )
        section = asked.model_dump(exclude=set(TABLE_FIELDS), exclude_unset=True)
        with refusals.gather():
            if time:
                section["times"] = self._times(time, decimal)
                if not values:  # a table that holds several series should hear so at once
                    check_order(section["times"], asked.date_format)
        refusals.raise_any()
        columns = [numbers_of(table, column, decimal, "observations.value_columns") for column in values]
        section["values"] = columns[0] if len(columns) == 1 else list(map(list, zip(*columns, strict=True)))
        for name, column in inputs.items():
            section.setdefault("inputs", {})[name] = numbers_of(
                table, column, decimal, f"observations.input_columns.{name}"
            )
        return section, Source(
            time_column=time.name if time else None,
            value_columns=[column.name for column in values],
            input_columns={name: column.name for name, column in inputs.items()},
            first_row=table.lines[0],
            last_row=table.lines[-1],
            decimal=decimal,
            **self._facts,
        )

    def _time_column(self, taken: list[Column], readings_wanted: int) -> Column | None:
        asked, table = self._asked, self._table
        if asked.time_column is not None:
            return named_column(table, asked.time_column, "observations.time_column")
        time = None if "time_column" in asked.model_fields_set else guess_time(table, taken, readings_wanted)
        if not time and table.empty_line and len(table.columns) == 1:
            fault = f"row {table.empty_line} is empty, which without times may or may not be a missing reading"
            raise refusal("data", f"{fault}; write NA there, or remove the row")
        return time

    def _times(self, column: Column, decimal: str) -> list[Any]:
        table, field = self._table, "observations.time_column"
        for line, cell in zip(table.lines, column.cells, strict=True):
            if is_blank(cell):
                raise refusal(
                    field, f"row {line} has no time in column {quoted(column.name)}; add it, or remove the row"
                )
        if column.kind is Kind.NUMBER and self._asked.date_format in (None, AS_NUMBERS, *COUNTED):
            numbers = numbers_of(table, column, decimal, field)
            if self._asked.date_format is None:
                expect_no_serial_dates(column, numbers[0] or 0)
            return numbers
        times = list(map(as_text, column.cells))
        clocks = [other for other in table.columns[column.number :][:1] if other.kind is Kind.CLOCK]
        if clocks and not re.search(r"[1-9]\d?:|:\d?[1-9]", "".join(times[:100])):  # the time of day stands beside it
            days = [time.removesuffix("T00:00:00") for time in times]
            return [f"{day} {clock}" for day, clock in zip(days, clocks[0].cells, strict=True)]
        return times

    def in_terms_of_table(self, error: JobError) -> JobError:
        """Adds the file's own row number wherever a refusal counts the job's rows."""

        def row(match: re.Match[str]) -> str:
            index = min(int(match[1]), len(self._table.lines) - 1)
            return f"row {self._table.lines[index]} of the table (data row {index + 1})"

        def reworded(field: str, message: str) -> FieldError:
            place = _ROW_OF_JOB.match(field)
            return FieldError(field, (f"{row(place)}: " if place else "") + _ROW_OF_JOB.sub(row, message))

        return JobError(reworded(*fault) for fault in error.errors)
