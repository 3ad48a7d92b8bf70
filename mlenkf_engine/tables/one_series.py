"""The labels of a table's series, and whether rows only seem to be of one because a column is not used."""

import json
from typing import Any

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import Cell, Kind
from mlenkf_engine.tables.layout import Column, Table
from mlenkf_engine.tables.time_column import TimeColumns, finer_parts, is_headed_as_time, is_mostly_repeats

_FIELD = "observations.time_column"
_MOST_INSTRUMENTS = 10  # so few labels may be repeated readings of one thing, which rows at equal times are for
_MOSTLY = 0.95


def labels_of(table: Table, column: Column) -> list[Cell]:
    """As they are written. X and NA are labels too."""
    labels = [cell if table.is_explicit else as_text(cell) for cell in table.as_written(column)]
    if "" in labels:
        fault = f"row {table.lines[labels.index('')]} has no label in column {quoted(column.name)}"
        raise refusal("observations.series_column", f"{fault}; add it, or remove the row")
    return labels


def check_repeated_times(
    table: Table,
    time: TimeColumns,
    times: list[Any],
    values: list[Column],
    inputs: list[Column],
    series: list[Cell] | None,
) -> list[Notice]:
    """Refuses what would surely merge rows that do not belong together, and warns of what may."""
    times = list(zip(series, times, strict=True)) if series else times
    if not is_mostly_repeats(times):
        return []
    used = {*time.columns, *values, *inputs}  # the model itself knows what an input tells apart
    unused = [column for column in table.columns if column not in used]
    count = len(set(times))
    repeats = f"the {len(times)} rows have only {count} different time{'s' * (count > 1)}"
    if remedy := _finer_time(table, time, values):
        raise refusal(_FIELD, f"is only part of the time, as {repeats}; {remedy}")
    label = next((column for column in unused if tells_apart(column, times, count)), None)
    if label is None:
        return _unexplained(repeats, unused, len(times) / count)
    labels = len(set(label.cells))
    fault = f"{repeats}, and column {quoted(label.name)} tells them apart with {labels} labels"
    remedy = "join both columns into one of labels" if series else _name_it(table, label)
    if label.kind is Kind.NUMBER:
        remedy += (
            f', or if that column is part of the date, name the parts in {_FIELD}, as in {{"year": 1, "month": 2}}'
        )
    if labels > _MOST_INSTRUMENTS or time.parts:
        raise refusal("data", f"seems to hold several series: {fault}; {remedy}")
    message = f"All rows were filtered as readings of one series, but {fault}. If they are several, {remedy}."
    return [Notice(code="several_series", message=message)]


def _unexplained(repeats: str, unused: list[Column], rows_at_a_time: float) -> list[Notice]:
    finer = next((column for column in unused if is_headed_as_time(column) and len(set(column.cells)) > 1), None)
    if not finer and rows_at_a_time <= _MOST_INSTRUMENTS:
        return []
    doubt = f"column {quoted(finer.name)} is part of the time" if finer else "the times lack their finer part"
    message = (
        f"Rows at equal times were filtered as readings of one moment, and {repeats}. "
        f"If {doubt}, give whole times in one column, or name their parts in {_FIELD}."
    )
    return [Notice(code="repeated_times", message=message)]


def explain_disorder(table: Table, time: TimeColumns, values: list[Column], row: int, message: str) -> str:
    """The refusal of a row that is out of order, with what the table's other columns show of the cause."""
    cause = message.partition(";")[0]
    if remedy := _finer_time(table, time, values):
        return f"{cause}; that is only part of the time, so {remedy}"
    used = {*time.columns, *values}
    for column in (column for column in table.columns if column not in used):
        if row > 1 and column.cells[row] != column.cells[row - 1] and len(set(column.cells[:row])) == 1:
            return f"{cause}, where column {quoted(column.name)} changes; {_name_it(table, column)}"
    return message


def _name_it(table: Table, labels: Column) -> str:
    return f"set observations.series_column to {json.dumps(table.name_of(labels), ensure_ascii=False)}"


def _finer_time(table: Table, time: TimeColumns, values: list[Column]) -> str | None:
    read = set(values)
    dates = time.whole or (time.parts["day"] if "year" not in time.parts else None)
    if dates and dates.kind is Kind.DATE and (beside := table.after(dates)) and beside.kind is Kind.CLOCK:
        return None  # the two are joined already
    parts = finer_parts([column for column in table.columns if column not in read], dates)
    if not any(column not in time.columns and len(set(column.cells)) > 1 for column in parts.values()):
        return None
    names = {part: table.name_of(column) for part, column in parts.items()}
    return f"set {_FIELD} to {json.dumps(names, ensure_ascii=False)}"


def tells_apart(column: Column, times: list[Any], count: int) -> bool:
    """Whether its labels come back at many times, but once at each."""
    rows, labels = len(times), len(set(column.cells))
    if not 1 < labels <= rows / 2 or len(set(zip(times, column.cells, strict=True))) < _MOSTLY * rows:
        return False
    # Rounded measurements could do so by chance, but would not fill the grid of times and labels.
    return column.kind is Kind.TEXT or rows >= count * labels / 2
