"""The covariance of the readings' errors, row by row."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats


@dataclass(frozen=True)
class ReadingNoise:
    """Holds one row where it is constant, and only the diagonals where it has nothing else."""

    covariances: Floats  # (1 or N, m, m), or the variances (1 or N, m)
    square_roots: Floats  # of the same shape

    def at(self, row: int) -> tuple[Floats, Floats]:
        """The covariance (m, m) or the variances (m,), and a square root."""
        row = row if self._varies else 0
        return self.covariances[row], self.square_roots[row]

    def roots(self, rows: range) -> Floats:
        """(n, m, m)."""
        held = self.square_roots.take(np.arange(rows.start, rows.stop) * self._varies, axis=0)
        return np.ascontiguousarray(held[:, :, None] * np.eye(held.shape[1]) if self.is_diagonal else held)

    @cached_property
    def as_matrices(self) -> tuple[Floats, Floats]:
        """Both fields as (1 or N, m, m or 1), where a single column is a diagonal."""
        shape = *self.covariances.shape[:2], -1
        return self.covariances.reshape(shape).copy(), self.square_roots.reshape(shape).copy()

    @cached_property
    def _varies(self) -> bool:
        return len(self.covariances) > 1

    @cached_property
    def is_diagonal(self) -> bool:
        return self.covariances.ndim == 2
