"""The description of an ensemble run: all that decides its numbers, besides the problem."""

import math
from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Integers
from mlenkf_engine.series import Series


@dataclass(frozen=True)
class Design:
    scheme: str
    step: float
    members: tuple[int, ...]
    replicas: int
    matched: bool

    def steps(self, series: Series) -> Integers:
        """How many steps each interval takes on level 0."""
        # 0.3 - 0.2 is one step of 0.1, and so is the same gap between two large times.
        rounding = 4 * np.spacing(np.maximum(np.abs(series.times), np.abs(series.starts)))
        steps = np.ceil((series.intervals - rounding) / self.step * (1 - 1e-9))
        return np.asarray(np.clip(steps, series.intervals > 0, 2**31), dtype=np.int64)

    def level_costs(self) -> list[int]:
        """The steps of one member or pair on each level, for each step on level 0."""
        return [math.ceil(1.5 * 2**level) if level else 1 for level in range(len(self.members))]
