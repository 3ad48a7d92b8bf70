"""The description of an ensemble run: all that decides its numbers, besides the problem."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.checking.series import Series


def count_steps(intervals: Floats, longest: Floats) -> Integers:
    with np.errstate(over="ignore"):
        return np.asarray(np.clip(np.ceil(intervals / longest * (1 - 1e-9)), 0, 2**31), dtype=np.int64)


@dataclass(frozen=True)
class Design:
    scheme: str
    step: float
    members: tuple[int, ...]
    replicas: int
    matched: bool
    first_step: float | None = None  # for the first interval, if it needs shorter steps
    streams: int = 0  # the result uses 0; trial runs have random numbers of their own
    twin: Literal["coarse", "fine"] | None = None  # two one-level filters that follow the same Brownian paths

    def steps(self, series: Series) -> Integers:
        """How many steps each interval takes on level 0."""
        # 0.3 - 0.2 is one step of 0.1, and so is the same gap between two large times.
        rounding = 4 * np.spacing(np.maximum(np.abs(series.times), np.abs(series.starts)))
        longest = np.full(len(series), self.step)
        longest[series.first_interval] = min(self.step, self.first_step or self.step)
        return np.maximum(count_steps(series.intervals - rounding, longest), series.intervals > 0)

    def level_costs(self) -> list[int]:
        """The steps of one member or pair on each level, for each step on level 0."""
        return [math.ceil(1.5 * 2**level) if level else 1 for level in range(len(self.members))]
