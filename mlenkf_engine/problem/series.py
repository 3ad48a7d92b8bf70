"""The rows of a job as arrays, in time order. Forecasts follow them, as rows in which every reading is missing."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.errors import FilterError
from mlenkf_engine.problem.clock import Clock
from mlenkf_engine.result import Notice


@dataclass(frozen=True)
class Series:
    start: float  # the prior's time, or that of a parent's last row
    times: Floats  # (N,)
    values: Floats  # (N, m), NaN where missing, on the scale on which they are compared
    given: Floats  # the same before any transform, and without the forecasts
    inputs: Floats  # (N, k)
    shown: NDArray[Any]  # (N,), the times as the result gives them
    clock: Clock
    observed: int  # the rows before the forecasts
    input_names: list[str]
    first_inputs: Floats  # (k,), in force before the first row
    rows_before: int  # those of the jobs that this one continues
    notices: list[Notice]  # about how the times were read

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
    def mesh(self) -> Mesh:
        return Mesh.whole(self.starts, self.intervals)

    @cached_property
    def held_inputs(self) -> Floats:
        """The inputs in force during the interval that ends at each row."""
        return np.concatenate([self.first_inputs[None], self.inputs[:-1]])

    def describe(self, time: float) -> str:
        return self.clock.describe(time)

    def expect_finite(self, values: Floats, what: str, remedy: str) -> None:
        """Fails the job at the first row of `values` (N, ...) that is not."""
        if not np.isfinite(values).all():
            when = self.describe(self.times[np.argwhere(~np.isfinite(values))[0, 0]])
            raise FilterError("non_finite", f"{what} is not finite at {when}; {remedy}")
