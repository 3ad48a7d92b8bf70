"""A matrix whose entries are expressions."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr


@dataclass(frozen=True)
class SparseMatrix:
    shape: tuple[int, int]
    entries: dict[tuple[int, int], Expr]

    @property
    def is_diagonal(self) -> bool:
        return all(row == column for row, column in self.entries)

    def uses(self, *kinds: Op) -> bool:
        return any(entry.uses(*kinds) for entry in self.entries.values())

    def at(self, time: ArrayLike = 0.0, inputs: Floats | None = None) -> Floats:
        """The values, stacked in the shape of `time`."""
        values = np.zeros((*np.shape(time), *self.shape))
        for (row, column), value in zip(self.entries, evaluate([*self.entries.values()], time, inputs), strict=True):
            values[..., row, column] = value
        return values

    def diagonal_at(self, time: ArrayLike = 0.0, inputs: Floats | None = None) -> Floats:
        """The same for its diagonal alone."""
        entries = {row: entry for (row, column), entry in self.entries.items() if row == column}
        values = np.zeros((*np.shape(time), self.shape[0]))
        for row, value in zip(entries, evaluate([*entries.values()], time, inputs), strict=True):
            values[..., row] = value
        return values
