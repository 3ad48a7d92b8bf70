"""Chooses among a table's columns where an upload would be refused for not naming them, and says what it chose."""

import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import groupby

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import JobError, listed, quoted, refusal
from mlenkf_engine.tables.attach import Upload
from mlenkf_engine.tables.cells import Kind, as_number, without_mark
from mlenkf_engine.tables.columns import guess_values, named_column, numeric_columns
from mlenkf_engine.tables.headers import words_of
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.limit_marks import holds_only_marks
from mlenkf_engine.tables.one_series import tells_apart
from mlenkf_engine.tables.time_column import TimeColumns, guess_time, is_mostly_repeats, is_ordered, named_time

_WORDS_FOR_READINGS = re.compile(r"dv|y|values?|readings?|observed|observations?|conc(entration)?|close")
_WORDS_FOR_ANGLES = re.compile(r"dir\b|direction|heading|bearing|azimuth")
_ROWS_LOOKED_AT = 5000
_FEWEST_OF_A_COUNTER = 8  # rows: fewer readings may well lie on a line


class ColumnChoice:
    """It settles them in the upload."""

    def __init__(self, upload: Upload, readings: Sequence[object], may_be_fewer: bool) -> None:
        """`readings` are the model's `observe`."""
        table, asked = self._table, self._asked = upload.table, upload.asked
        self._settle, self.is_order_guessed = upload.settle, False
        self.notes: list[str] = []
        values = self._named(asked.value_columns or [], "value_columns")
        others = self._named([*asked.input_columns.values()], "input_columns")
        others += self._named(asked.censoring_columns or [], "censoring_columns")
        labels = self._named([asked.series_column], "series_column")
        time = self._time([*values, *labels], others, 0 if values else 1 if may_be_fewer else len(readings))
        of_time = time.columns if time else []
        if time and "series_column" not in asked.model_fields_set:
            labels = self._labels(time, [c for c in table.columns if c not in (*of_time, *values, *others)])
        if not values:
            values = self._values([*of_time, *labels, *others], labels, readings, may_be_fewer)
            self._settle(value_columns=list(map(table.name_of, values)))
        if "censoring_columns" not in asked.model_fields_set:
            self._marks(values)

    def _named(self, names: Sequence[str | int | None], field: str) -> list[Column]:
        return [named_column(self._table, name, f"observations.{field}") for name in names if name is not None]

    def _time(self, values: list[Column], others: list[Column], wanted: int) -> TimeColumns | None:
        table, given = self._table, self._asked.time_column
        if "time_column" in self._asked.model_fields_set:
            return None if given is None else named_time(table, given)
        try:
            time = guess_time(table, values, others, wanted)
        except JobError:
            free = [column for column in table.columns if column not in (*values, *others)]
            dated = [column for column in free if column.kind is Kind.DATE]
            able = dated or [
                c for c in free if c.kind is Kind.NUMBER and is_ordered(c) and (c.number == 1 or _is_even(c))
            ]
            time = next((TimeColumns(c, {}) for c in able if dated or not is_mostly_repeats(c.cells)), None)
            if able and not time:  # it may be part of a date
                raise
            taken = f"column {quoted(time.columns[0].name)} was taken" if time else "the rows are at times 1 to N"
            self.notes.append(f"No column stands out as the time, so {taken}. observations.time_column changes that.")
        parts = {part: table.name_of(column) for part, column in time.parts.items()} if time else None
        self._settle(time_column=table.name_of(time.whole) if time and time.whole else parts)
        return time

    def _labels(self, time: TimeColumns, free: list[Column]) -> list[Column]:
        """A column whose labels each come once at a time, or each start the time again."""
        times = list(zip(*(column.cells for column in time.columns), strict=True))
        has_numbers = time.whole is not None and time.whole.kind is Kind.NUMBER
        numbers = _numbers(time.columns[0], len(times)) if has_numbers else np.zeros(0)
        falls, count = np.flatnonzero(np.diff(numbers) < 0) + 1, len(set(times))
        if not (is_mostly_repeats(times) or 0 < len(falls) < len(times) / 2):
            return []
        for column in sorted(free, key=lambda each: each.kind is not Kind.TEXT):
            firsts = np.cumsum([len(list(run)) for _, run in groupby(column.cells)])
            is_in_blocks = len(firsts) == len(set(column.cells)) and len(falls) > 0 and np.isin(falls, firsts).all()
            if (is_in_blocks and len(firsts) <= len(times) / 2) or tells_apart(column, times, count):
                self._settle(series_column=self._table.name_of(column))
                self.notes.append(
                    f"Column {quoted(column.name)} labels {len(set(column.cells))} series, which share one fit."
                )
                return [column]
        return []

    def _values(
        self, taken: list[Column], labels: list[Column], readings: Sequence[object], may_be_fewer: bool
    ) -> list[Column]:
        table = self._table
        with suppress(JobError):
            return guess_values(table, taken, readings)
        numeric = numeric_columns([column for column in table.columns if column not in taken], 1)
        able = [column for column in numeric if _could_be_readings(column, labels)]
        able = able if len(able) >= (1 if may_be_fewer else len(readings)) else numeric
        if not able or (len(able) < len(readings) and not may_be_fewer):
            fault = f"has {len(able)} columns of numbers beside the times, and the model reads {len(readings)}"
            raise refusal("data", f"{fault}; check the file, observations.time_column and model.observe")
        by_words = sorted(able, key=_rank_by_header)
        chosen = sorted(by_words[: len(readings)], key=lambda column: column.number)
        self.is_order_guessed = len(chosen) > 1
        if left := [column.name for column in able if column not in chosen]:
            self.notes.append(
                f"The readings are from {listed([column.name for column in chosen])}. "
                f"observations.value_columns can name {listed(left, 8)} instead."
            )
        return chosen

    def _marks(self, values: list[Column]) -> None:
        """Before their numbers, or else after them."""
        columns = self._table.columns
        marked = [column for column in columns if holds_only_marks(column)]
        side = -1 if all(_is_number(columns, column.number + 1) for column in marked) else 1
        own = [next((each for each in marked if each.number == column.number + side), None) for column in values]
        if any(own):
            self._settle(censoring_columns=[each and self._table.name_of(each) for each in own])
            self.notes.append(f"A < or > in {listed([each.name for each in own if each])} marks a reading as a limit.")


def _rank_by_header(column: Column) -> int:
    """An angle would need a period."""
    words = words_of(column.name)
    return 0 if _WORDS_FOR_READINGS.fullmatch(words) else 2 if _WORDS_FOR_ANGLES.search(words) else 1


def _is_number(columns: list[Column], number: int) -> bool:
    return any(column.kind is Kind.NUMBER for column in columns[number - 1 : number])


def _numbers(column: Column, rows: int) -> Floats:
    cells = (without_mark(cell)[1] if isinstance(cell, str) else cell for cell in column.cells[:rows])
    return np.array([as_number(cell, ",") if (x := as_number(cell, ".")) is None else x for cell in cells], dtype=float)


def _is_even(column: Column) -> bool:
    """Whether it goes up or down by steps that are all alike."""
    steps = np.diff(_numbers(column, _ROWS_LOOKED_AT))
    return len(steps) >= _FEWEST_OF_A_COUNTER and bool(np.ptp(steps) <= 0.25 * np.abs(steps).min())


def _could_be_readings(column: Column, labels: list[Column]) -> bool:
    """Not if it only counts the rows or the time, or stays the same within each series."""
    numbers = _numbers(column, _ROWS_LOOKED_AT)
    steps = np.diff(numbers) if len(numbers) > 1 else np.zeros(1)
    is_part_of_a_date = np.mean(steps == 1) > 0.7 or (np.isin(steps, (0, 1)).all() and numbers[0] > 0)
    if _is_even(column) or (len(steps) >= _FEWEST_OF_A_COUNTER and is_part_of_a_date):
        return False
    series = labels[0].cells if labels else [""] * len(column.cells)
    return len(set(zip(series, column.cells, strict=True))) > len(set(series))


def inputs_among(table: Table, names: Sequence[str]) -> dict[str, str | int]:
    """Those of the names that head a column of numbers."""
    headed = {name: table.headed(name) for name in names}
    return {n: table.name_of(own[0]) for n, own in headed.items() if len(own) == 1 and own[0].kind is Kind.NUMBER}
