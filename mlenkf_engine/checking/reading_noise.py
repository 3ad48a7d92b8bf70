"""The covariance of the readings' errors, row by row."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.matrices import SparseMatrix, checked_covariances
from mlenkf_engine.checking.series import Series
from mlenkf_engine.gaussians.covariance import square_root
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ZERO
from mlenkf_engine.symbolic.operations import Op

_FIELD = "model.observation_covariance"


class ReadingNoise:
    """Holds one matrix where it is constant, and only the variances where it is diagonal."""

    def __init__(self, matrix: SparseMatrix, series: Series) -> None:
        self._varies = matrix.uses(1 << Op.TIME | 1 << Op.INPUT)
        self._only_variances = self._varies and matrix.is_diagonal

        def place(row: int) -> str:
            return f" at {series.describe(series.times[row])}" if self._varies else ""

        if self._only_variances:
            entries = [matrix.entries.get((j, j), ZERO) for j in range(matrix.shape[0])]
            columns = [np.broadcast_to(v, len(series)) for v in evaluate(entries, series.times, series.inputs)]
            self._values = np.hstack([checked_covariances(v[:, None, None], _FIELD, place)[:, 0] for v in columns])
            self._roots = np.sqrt(self._values)
        else:
            rows = slice(None) if self._varies else slice(1)
            self._values = checked_covariances(matrix.at(series.times[rows], series.inputs[rows]), _FIELD, place)
            self._roots = square_root(self._values)

    def at(self, row: int) -> tuple[Floats, Floats]:
        """The covariance (m, m), and a square root of it."""
        row = row if self._varies else 0
        if self._only_variances:
            return np.diag(self._values[row]), np.diag(self._roots[row])
        return self._values[row], self._roots[row]

    def roots(self, rows: range) -> Floats:
        """(n, m, m)."""
        held = self._roots[np.array(rows) * self._varies]
        return np.ascontiguousarray(held[:, :, None] * np.eye(held.shape[1]) if self._only_variances else held)
