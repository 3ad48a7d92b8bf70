"""The rows of a job as arrays, in time order."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Floats
from mlenkf_engine.clock import Clock
from mlenkf_engine.dates import as_text, detect_format
from mlenkf_engine.errors import refusal
from mlenkf_engine.inputs import input_table
from mlenkf_engine.job import Observations
from mlenkf_engine.matrices import expect_length
from mlenkf_engine.system import System

TABLE_FIELDS = ("time_column", "value_columns", "input_columns", "decimal", "sheet")
_TIMES = "observations.times"


@dataclass(frozen=True)
class Series:
    start: float  # the prior's time
    times: Floats  # (N,)
    values: Floats  # (N, m), NaN where missing, on the scale on which they are compared
    inputs: Floats  # (N, k)
    shown: NDArray[Any]  # (N,), the times as the result gives them
    clock: Clock

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def starts(self) -> Floats:
        """Where the interval that ends at each row begins."""
        return np.concatenate([[self.start], self.times[:-1]])

    @cached_property
    def intervals(self) -> Floats:
        return self.times - self.starts

    @cached_property
    def first_interval(self) -> int:
        """The first row that needs a prediction."""
        return int(np.argmax(self.intervals > 0))

    @cached_property
    def typical_intervals(self) -> tuple[Floats, Floats]:
        """A few lengths that stand for all intervals after the first, and for how many each stands."""
        later = self.intervals[self.first_interval + 1 :]
        lengths, repeats = np.unique(later[later > 0], return_counts=True)
        ends = np.unique(np.linspace(0, len(lengths) - 1, min(len(lengths), 64)).round().astype(int))
        return lengths[ends], np.diff(np.cumsum(repeats)[ends], prepend=0).astype(float)

    @cached_property
    def held_inputs(self) -> Floats:
        """The inputs in force during the interval that ends at each row."""
        return np.concatenate([self.inputs[:1], self.inputs[:-1]])

    def describe(self, time: float) -> str:
        return self.clock.describe(time)


def build_series(observations: Observations, prior_time: float | str | None, system: System) -> Series:
    for name in TABLE_FIELDS:
        if getattr(observations, name):
            raise refusal(
                f"observations.{name}", "is only for an uploaded table; remove it, or send the table as `data`"
            )
    if observations.values is None:
        raise refusal("observations.values", "is required; add it, or upload a table as the part `data`")
    values = _values(observations.values, system)
    given = [*map(float, range(1, len(values) + 1))] if observations.times is None else observations.times
    expect_length(given, len(values), "row of values", _TIMES)
    clock = _clock(given, observations, prior_time)
    times, shown = clock.read(given, _TIMES)
    order = _time_order(times, shown)
    start = times[order][0] if prior_time is None else clock.read([prior_time], "prior.time", indexed=False).numbers[0]
    if start > times[order][0]:
        raise refusal("prior.time", "is after the first row; move it back, or leave out the earlier rows")
    if not np.isfinite(float(times[order][-1]) - float(start)):
        raise refusal(_TIMES, "span more than a number can hold; use a larger unit")
    inputs = input_table(observations.inputs, values, system)
    return Series(float(start), times[order].copy(), values[order].copy(), inputs[order].copy(), shown[order], clock)


def _clock(times: Sequence[float | str], observations: Observations, prior_time: float | str | None) -> Clock:
    dates = detect_format(times, observations.date_format, _TIMES)
    if dates is None:
        if observations.time_unit:
            raise refusal("observations.time_unit", "is only for dates, and these times are numbers; remove it")
        return Clock()
    ends = [dates.read(times[row], f"{_TIMES}[{row}]") for row in (0, len(times) - 1)]
    origin = min(ends, key=lambda moment: moment.replace(tzinfo=moment.tzinfo or UTC))
    if isinstance(prior_time, float) and prior_time < 10**7 and not dates.pattern:
        raise refusal("prior.time", "is a number, but the rows' times are dates; give a date, or leave it out")
    if prior_time is not None:
        origin = dates.read(prior_time, "prior.time")
    return Clock(dates, observations.time_unit or "day", origin)


def check_order(times: Sequence[float | str], date_format: str | None) -> None:
    _time_order(*_clock(times, Observations(date_format=date_format), None).read(times, _TIMES))


def _values(rows: list[float | None] | list[list[float | None] | None], system: System) -> Floats:
    count, field = len(system.observe), "observations.values"
    if not rows:
        raise refusal(field, "is empty; give at least one row")
    flat = not any(isinstance(row, list) for row in rows)
    if flat and count > 1 and any(row is not None for row in rows):
        raise refusal(field, f"is a flat list, but the model has {count} readings; give rows, or set model.observe")
    if flat and count == 1:
        values = np.array(rows, dtype=float)[:, None]
    else:
        for index, row in enumerate(rows):
            if isinstance(row, list):
                expect_length(row, count, "reading in model.observe", f"{field}[{index}]")
        values = np.array([row or [None] * count for row in rows], dtype=float)
    for j in system.log_readings:
        if (values[:, j] <= 0).any():
            place = f"{field}[{(values[:, j] <= 0).argmax()}]" + ("" if flat else f"[{j}]")
            raise refusal(place, "must be positive under observation_transform; make it null, or drop the transform")
        values[:, j] = np.log(values[:, j])
    return values


def _time_order(times: Floats, shown: NDArray[Any]) -> slice:
    rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
    if not falls.any():
        return slice(None)
    if not rises.any():
        return slice(None, None, -1)
    row = 1 + int((falls if rises.sum() >= falls.sum() else rises).argmax())
    raise refusal(
        f"{_TIMES}[{row}]",
        f"is out of order: {as_text(shown[row].item())} follows {as_text(shown[row - 1].item())}; "
        "sort the rows, or send each series as a job of its own",
    )
