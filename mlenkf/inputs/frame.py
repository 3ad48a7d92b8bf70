"""A DataFrame, a Series, an array, lists or a dict of columns, all as the same columns."""

from collections.abc import Iterable, Mapping, Set
from dataclasses import dataclass, field
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from mlenkf.inputs.cells import as_text, is_missing, is_pandas, type_of
from mlenkf_engine.errors import listed, quoted, refusal
from mlenkf_engine.tables.headers import plain_header

_KINDS = "a path, a pandas DataFrame or Series, an array, a list, or a dict of columns"


@dataclass(frozen=True, eq=False)
class Column:
    name: str
    cells: list[Any]
    label: Any = None  # as its owner has it; None if it has none

    @cached_property
    def first(self) -> Any:
        """The first cell that is not missing, which shows the column's type."""
        return next((cell for cell in self.cells if not is_missing(cell)), None)


@dataclass(frozen=True)
class Frame:
    columns: list[Column]
    levels: list[Column] = field(default_factory=list)  # of its index, unless that only counts the rows

    def header(self, name: object, field: str) -> object:
        """A job's name for a column, as the engine finds it. A number counts from 1, unless numbers are the labels."""
        labelled = [column for column in [*self.columns, *self.levels] if column.label is not None]
        if name is None or isinstance(name, str):
            return name
        if isinstance(name, Integral) and not any(isinstance(column.label, Integral) for column in labelled):
            return int(name)
        if as_text(name) not in (names := [column.name for column in labelled]):
            raise refusal(field, f"the data have no column {quoted(name)}; use one of {listed(names)}")
        return as_text(name)

    def named(self, header: object) -> list[Column]:
        if isinstance(header, int):
            return self.columns[header - 1 : header]
        everything = [*self.columns, *self.levels] if isinstance(header, str) else []
        loose = [column for column in everything if plain_header(column.name) == plain_header(str(header))]
        return [column for column in loose if column.name == header] or loose

    def name_of(self, column: Column) -> str | int:
        """For a job."""
        is_enough = column.name and self.named(column.name) == [column]
        return column.name if is_enough else self.columns.index(column) + 1


def frame_of(data: Any, field: str) -> Frame:
    if is_pandas(data, "DataFrame", "Series"):
        frame = _of_pandas(data)
    elif isinstance(data, Mapping):
        frame = _of_columns(data, field)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = _of_columns({name: data[name] for name in data.dtype.names}, field)
    elif is_sequence(data):
        frame = _of_rows(items_of(data), field)
    else:
        raise refusal(field, f"is of the type {type_of(data)}; give {_KINDS}")
    if not (frame.columns and frame.columns[0].cells):
        raise refusal(field, "is empty; give at least one row of readings")
    return frame


def is_sequence(value: object) -> bool:
    """Another library's table or labelled array is none: read item by item, it would lose its times."""
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    has_labels = any(hasattr(value, name) for name in ("columns", "coords")) and not isinstance(value, tuple)
    return isinstance(value, Iterable) and not (has_labels or isinstance(value, str | bytes | Mapping | Set))


def items_of(sequence: Any) -> list[Any]:
    if isinstance(sequence, np.ndarray):
        is_plain = sequence.dtype.kind not in "mM"  # tolist() would give dates as counts of nanoseconds
        return sequence.tolist() if is_plain else list(sequence)
    return list(sequence)


def has_index(data: Any) -> bool:
    """Beyond the count from 0 that pandas gives every object."""
    index = data.index
    return index.name is not None or index.dtype.kind not in "iu" or list(index) != list(range(len(index)))


def expect_one_index(parts: Mapping[str, object]) -> None:
    """Columns are joined row by row, so those that have an index must agree in it. `parts` are by field."""
    indexed: list[tuple[str, Any]] = [each for each in parts.items() if is_pandas(each[1], "DataFrame", "Series")]
    for name, part in indexed[1:]:
        if not part.index.equals(indexed[0][1].index):
            remedy = "reindex it, or pass .to_numpy() if its rows are in the same order"
            raise refusal(name, f"has another index than {indexed[0][0]}; {remedy}")


def _of_pandas(data: Any) -> Frame:
    labelled = [(data.name, data)] if data.ndim == 1 else data.items()
    columns = [Column("value" if label is None else as_text(label), list(own), label) for label, own in labelled]
    return Frame(columns, _levels(data, columns))


def _levels(data: Any, columns: list[Column]) -> list[Column]:
    """With the names that `reset_index` would give them."""
    levels: list[Column] = []
    for place, label in enumerate(data.index.names if has_index(data) else []):
        name = "index" if data.index.nlevels == 1 else f"level_{place}"
        name = name if label is None else as_text(label) or name
        while name in (column.name for column in [*columns, *levels]):
            name += " (index)"
        levels.append(Column(name, list(data.index.get_level_values(place)), label))
    return levels


def _of_columns(data: Mapping[Any, Any], field: str) -> Frame:
    expect_one_index({f"{field}[{quoted(label)}]": own for label, own in data.items()})
    columns: list[Column] = []
    for label, own in data.items():
        if not is_sequence(own):
            raise refusal(f"{field}[{quoted(label)}]", "is no column; give a list of cells under each name")
        columns.append(Column(as_text(label), items_of(own), label))
        if (length := len(columns[-1].cells)) != len(columns[0].cells):
            fault = f"has {length} cells, and {quoted(columns[0].name)} has {len(columns[0].cells)}"
            raise refusal(f"{field}[{quoted(label)}]", f"{fault}; write None where a reading is missing")
    indexed = next((own for own in data.values() if is_pandas(own, "Series")), None)
    return Frame(columns, [] if indexed is None else _levels(indexed, columns))


def _of_rows(rows: list[Any], field: str) -> Frame:
    rows = [row._asdict() if hasattr(row, "_asdict") else row for row in rows]
    if rows and all(isinstance(row, Mapping) for row in rows):
        labels = dict.fromkeys(label for row in rows for label in row)
        return _of_columns({label: [row.get(label) for row in rows] for label in labels}, field)
    if any(
        is_pandas(cell, "DataFrame", "Series")
        for row in rows[:1]
        for cell in (row if isinstance(row, tuple) else [row])
    ):
        raise refusal(field, "is a list or a grouping of pandas objects; make one of them, as by concat or mean")
    if not any(map(is_sequence, rows)):
        return Frame([Column("1", rows)])
    cells = [items_of(row) if is_sequence(row) else [row] for row in rows]
    for place, row in enumerate(cells):
        if len(row) != len(cells[0]) or any(map(is_sequence, row)):
            raise refusal(f"{field}[{place}]", f"must be a row of {len(cells[0])} single cells, as the first is")
    return Frame([Column(str(number), list(own)) for number, own in enumerate(zip(*cells, strict=True), 1)])
