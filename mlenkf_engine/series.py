"""The rows of a job as arrays, in time order."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Observations
from mlenkf_engine.matrices import expect_length
from mlenkf_engine.system import System


@dataclass(frozen=True)
class Series:
    start: float  # the prior's time
    times: Floats  # (N,)
    values: Floats  # (N, m), NaN where missing, on the scale on which they are compared
    inputs: Floats  # (N, k)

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
        return f"t = {time:.10g}"


def build_series(observations: Observations, prior_time: float | None, system: System) -> Series:
    values = _values(observations.values, system)
    times = np.arange(1.0, len(values) + 1)
    if observations.times is not None:
        expect_length(observations.times, len(values), "row of values", "observations.times")
        times = np.array(observations.times)
    order = _time_order(times)
    start = times[order][0] if prior_time is None else prior_time
    if start > times[order][0]:
        raise refusal("prior.time", "is after the first row; move it back, or leave out the earlier rows")
    if not np.isfinite(float(times[order][-1]) - float(start)):
        raise refusal("observations.times", "span more than a number can hold; use a larger unit")
    return Series(float(start), times[order].copy(), values[order].copy(), np.empty((len(times), 0)))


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


def _time_order(times: Floats) -> slice:
    rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
    if not falls.any():
        return slice(None)
    if not rises.any():
        return slice(None, None, -1)
    row = 1 + int((falls if rises.sum() >= falls.sum() else rises).argmax())
    raise refusal(
        f"observations.times[{row}]",
        f"is out of order: {times[row]:.10g} follows {times[row - 1]:.10g}; "
        "sort the rows, or send each series as a job of its own",
    )
