"""A frame as the table that the engine reads, with the fields of `observations` that say how."""

import json
from collections.abc import Mapping
from typing import Any

from mlenkf.inputs.cells import as_cell, as_text, in_units, is_duration, is_missing, is_number
from mlenkf.inputs.frame import Column, Frame, is_sequence
from mlenkf.inputs.time_column import Hints, find_time
from mlenkf_engine.errors import JobError, listed, quoted, refusal

_NAMING_FIELDS = ("time_column", "value_columns", "input_columns", "censoring_columns", "series_column")


class Table:
    def __init__(self, frame: Frame, observations: Mapping[str, Any], readings: list[object], continues: bool) -> None:
        """`readings` is the model's `observe`, and empty if that is not known yet."""
        self._frame, self._named = frame, list[Column]()
        self.fields = {
            name: self._headers(observations[name], f"observations.{name}")
            for name in _NAMING_FIELDS
            if name in observations
        }
        if "time_column" in self.fields:
            self.time = self._only_one("time_column")
        else:
            read = [
                column for column in frame.columns if column.name in readings and "value_columns" not in self.fields
            ]
            hints = Hints([*self._named, *read], len(readings) or 1, "date_format" in observations, continues)
            self.time = find_time(frame, hints)
            self._settle_time()
        if not self.fields.get("value_columns") and all(column.label is None for column in frame.columns):
            self._read_in_order()

    def as_json(self, unit: str | None) -> bytes:
        """`unit` is that of the times, if they are durations. The index comes last, so columns keep their numbers."""
        columns = [*self._frame.columns, *filter(self._is_wanted, self._frame.levels)]
        rows = list(zip(*(self._cells(column, unit) for column in columns), strict=True))
        return json.dumps({"columns": [column.name for column in columns], "data": rows}).encode()

    def _headers(self, names: Any, field: str) -> Any:
        if isinstance(names, Mapping):
            return {key: self._headers(name, f"{field}.{key}") for key, name in names.items()}
        if field.endswith("_columns") and is_sequence(names):
            return [self._headers(name, f"{field}[{place}]") for place, name in enumerate(names)]
        header = self._frame.header(names, field)
        self._named += self._frame.named(header)
        return header

    def _only_one(self, field: str) -> Column | None:
        found = self._frame.named(self.fields.get(field))
        return found[0] if len(found) == 1 else None

    def _settle_time(self) -> None:
        """Beside a level of times, the other level of an index labels the series."""
        frame = self._frame
        if self.time or len(frame.columns) + len(frame.levels) == 1:
            self.fields["time_column"] = frame.name_of(self.time) if self.time else None
        others = [level for level in frame.levels if level not in [self.time, *self._named]]
        if self.time in frame.levels and others and "series_column" not in self.fields:
            if len(others) > 1:
                names = listed([level.name for level in others])
                remedy = f"use one of {names}, or join them into one level"
                raise refusal("observations.series_column", f"is needed, as the index has several labels; {remedy}")
            self.fields["series_column"] = self._headers(others[0].name, "observations.series_column")

    def _read_in_order(self) -> None:
        """Columns without labels cannot be told apart, so all that have no other use are the readings."""
        free = [column for column in self._frame.columns if column not in [self.time, *self._named]]
        if not free:
            raise refusal("data", "has no column of readings beside its times; add one")
        self.fields["value_columns"] = self._headers(map(self._frame.name_of, free), "observations.value_columns")
        self.fields.setdefault("time_column", None)

    def _is_wanted(self, level: Column) -> bool:
        """Numbers that only tell the rows apart would pass for a column of readings."""
        if level in [self.time, *self._named]:
            return True
        may_be_part_of_a_date = len(self._frame.levels) > 1 and "time_column" not in self.fields
        may_be_labels = len(set(map(as_text, level.cells))) < len(level.cells)
        return (may_be_part_of_a_date or may_be_labels) and (level.label is not None or not is_number(level.first))

    def _cells(self, column: Column, unit: str | None) -> list[float | str | None]:
        field = f"data[{quoted(column.name)}]"
        if column is self._only_one("series_column"):
            return [_label(cell, field) for cell in column.cells]
        if unit and column is self.time:
            return [
                in_units(cell, unit, field) if is_duration(cell) and not is_missing(cell) else as_cell(cell, field)
                for cell in column.cells
            ]
        try:
            return [as_cell(cell, field) for cell in column.cells]
        except JobError:
            if column in [self.time, *self._named] or not {"time_column", "value_columns"} <= self.fields.keys():
                raise
            return list(map(as_text, column.cells))  # the job has no use for it


def _label(cell: Any, field: str) -> float | str | None:
    is_text = is_number(cell) and not is_missing(cell) and abs(cell) >= 2**53
    return as_text(cell) if is_text else as_cell(cell, field)
