"""The rows of a job as arrays, in the order in which they are filtered.

S series stand one after the other, each in time order, and a filter starts again from the prior at each one's first
row. A series' forecasts follow it, as rows in which every reading is missing.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Flags, Floats, Integers, RowIndex
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.problem.clock import Clock
from mlenkf_engine.result import Notice


@dataclass(frozen=True)
class Series:
    times: Floats  # (N,)
    values: Floats  # (N, m), NaN where missing, on the scale on which they are compared
    censoring: Integers  # (N, m): -1 or 1 where a reading lies below or above its value, and else 0
    inputs: Floats  # (N, k), followed by the parameters that have a value for each series
    shown: NDArray[Any]  # (N,), the times as the result gives them
    given: Floats  # the values as they were written, and without the forecasts
    job_rows: Integers  # where each of those stands in the job
    firsts: Integers  # (S,), the row at which each series begins
    beginnings: Floats  # (S,), the time of its prior, or that of a parent's last row
    labels: list[float | str] | None  # S, if the job gives them
    clock: Clock
    input_names: list[str]
    inputs_before: Floats | None  # (k,), the last of the job that this one continues
    rows_before: int  # those of the jobs that this one continues
    notices: list[Notice]  # about how the times were read

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def numbers(self) -> Integers:
        """(N,): the series that each row belongs to."""
        return np.repeat(np.arange(len(self.firsts)), np.diff(self.firsts, append=len(self)))

    @cached_property
    def ends(self) -> Integers:
        """(N,): the row after the last of each row's series."""
        return np.asarray(np.append(self.firsts[1:], len(self))[self.numbers])

    @property
    def forecasts(self) -> int:
        """How many each series has."""
        return (len(self) - len(self.given)) // len(self.firsts)

    @cached_property
    def _is_forecast(self) -> Flags:
        return np.asarray(np.arange(len(self)) >= self.ends - self.forecasts)

    @cached_property
    def observed_rows(self) -> RowIndex:
        return self.observed_indices if self._is_interleaved else slice(len(self.given))

    @cached_property
    def observed_indices(self) -> Integers:
        """The same rows, and never as a slice."""
        return np.flatnonzero(~self._is_forecast)

    @cached_property
    def forecast_rows(self) -> RowIndex:
        return np.flatnonzero(self._is_forecast) if self._is_interleaved else slice(len(self.given), None)

    @property
    def _is_interleaved(self) -> bool:
        return len(self.firsts) > 1 and len(self) > len(self.given)

    @cached_property
    def last_observed(self) -> int:
        return int(self.observed_indices[-1])

    @cached_property
    def from_the_prior(self) -> Flags:
        """(N,): the rows that follow no other."""
        found = np.zeros(len(self), dtype=bool)
        found[self.firsts] = not self.rows_before
        return found

    @cached_property
    def starts(self) -> Floats:
        """Where the interval that ends at each row begins."""
        return self.before_each_row(self.times, self.beginnings)

    @cached_property
    def intervals(self) -> Floats:
        return self.times - self.starts

    @cached_property
    def first_interval(self) -> int:
        """The first row that needs a prediction."""
        return int(np.argmax(self.intervals > 0))

    @cached_property
    def mesh(self) -> Mesh:
        return Mesh.whole(self.starts, self.intervals)

    @cached_property
    def held_inputs(self) -> Floats:
        """The inputs in force during the interval that ends at each row."""
        at_first = self.inputs[self.firsts] if self.inputs_before is None else self.inputs_before
        return self.before_each_row(self.inputs, at_first)

    def before_each_row(self, values: Floats, at_first: Floats) -> Floats:
        """The values (N, ...) of the rows before, with others (1 or S, ...) at each series' first row."""
        shifted = np.concatenate([values[:1], values[:-1]])
        shifted[self.firsts] = at_first
        return shifted

    def describe(self, row: int) -> str:
        return self.clock.describe(self.times[row]) + self.in_which_series(row)

    def describe_interval(self, row: int) -> str:
        return f"between {self.clock.describe(self.starts[row])} and {self.describe(row)}"

    def in_which_series(self, row: int) -> str:
        return f" in series {quoted(self.labels[self.numbers[row]])}" if self.labels else ""

    def expect_finite(self, values: Floats, what: str, remedy: str) -> None:
        """Fails the job at the first row of `values` (N, ...) that is not."""
        if not np.isfinite(values).all():
            when = self.describe(np.argwhere(~np.isfinite(values))[0, 0])
            raise FilterError("non_finite", f"{what} is not finite at {when}; {remedy}")
