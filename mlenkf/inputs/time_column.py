"""Finds a frame's times by its types and its index. Where those say nothing, the engine looks as it does in a file."""

from itertools import pairwise
from numbers import Integral
from typing import NamedTuple

from mlenkf.inputs.cells import is_date, is_duration, is_missing, is_number
from mlenkf.inputs.frame import Column, Frame
from mlenkf_engine.admission.dates import is_compact_date, looks_like_date
from mlenkf_engine.errors import JobError, listed, refusal
from mlenkf_engine.tables import layout
from mlenkf_engine.tables.cells import Kind
from mlenkf_engine.tables.time_column import is_headed_as_time


class Hints(NamedTuple):
    """What the job says that bears on the search."""

    taken: list[Column]  # for readings, inputs, marks or labels
    readings: int
    has_date_format: bool
    continues: bool


def find_time(frame: Frame, hints: Hints) -> Column | None:
    levels, columns = ([each for each in own if each not in hints.taken] for own in (frame.levels, frame.columns))
    in_index = [level for level in levels if _is_typed(level) or _is_like_time(level)]
    if len(in_index) > 1 and (sum(map(_is_typed, in_index)) > 1 or any(level.label is None for level in in_index)):
        raise _undecided("several levels of the index hold times", in_index)
    if in_index:
        return in_index[0] if len(in_index) == 1 else None  # several are the parts of a date, which the engine joins
    if len(typed := list(filter(_is_typed, columns))) > 1:
        raise _undecided("several columns hold times", typed)
    if typed:
        return typed[0]
    rivals = [column for column in columns if _is_like_time(column)] if len(frame.columns) > 1 else []
    fractional = [level for level in levels if is_number(level.first) and not isinstance(level.first, Integral)]
    if len(fractional) == 1 and not rivals:
        return fractional[0]
    if fractional or (len(levels) > 1 and not rivals):
        raise _undecided("no one column or level of the index stands out", [*levels, *rivals])
    return _plain_index(levels[0], columns, hints) if levels and not rivals else None


def _plain_index(index: Column, columns: list[Column], hints: Hints) -> Column:
    """One of text or of whole numbers, beside columns of which none is like a time."""
    if not (is_number(index.first) or hints.has_date_format):
        raise _undecided("the index holds neither numbers nor dates", [])
    if index.label is None and is_number(index.first):  # it may be what is left of the count of a longer frame's rows
        numeric = [column for column in columns if is_number(column.first)]
        wanted = 0 if len(hints.taken) >= hints.readings else hints.readings
        rivals = numeric[:1] if len(numeric) > wanted and _is_rising(numeric[0]) else []
        if rivals or hints.continues:
            raise _undecided("the index may hold times or only count the rows", [index, *rivals])
    return index


def _is_typed(column: Column) -> bool:
    return is_date(column.first) or is_duration(column.first)


def _is_like_time(column: Column) -> bool:
    if is_headed_as_time(layout.Column(1, [column.name], Kind.NUMBER, [])):
        return True
    if isinstance(column.first, str | Integral) and all(is_compact_date(str(cell)) for cell in column.cells[:100]):
        return True
    return isinstance(column.first, str) and looks_like_date(column.first)


def _is_rising(column: Column) -> bool:
    is_whole = all(is_number(cell) and not is_missing(cell) for cell in column.cells)
    return is_whole and all(earlier <= later for earlier, later in pairwise(column.cells))


def _undecided(cause: str, choices: list[Column]) -> JobError:
    remedy = f"use one of {listed([column.name for column in choices])}, or give" if choices else "give"
    return refusal("observations.time_column", f"is needed, as {cause}; {remedy} None for times 1 to N")
