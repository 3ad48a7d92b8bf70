"""Evaluates the covariance of the readings' errors on every row, and checks that it is one."""

import numpy as np

from mlenkf_engine.admission.matrices import checked_covariances
from mlenkf_engine.gaussians.covariance import square_root
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.reading_noise import ReadingNoise
from mlenkf_engine.problem.series import Series
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ZERO

_FIELD = "model.observation_covariance"


def build_reading_noise(matrix: SparseMatrix, series: Series) -> ReadingNoise:
    varies = matrix.uses(1 << Op.TIME | 1 << Op.INPUT)

    def place(row: int) -> str:
        return f" at {series.describe(series.times[row])}" if varies else ""

    if varies and matrix.is_diagonal:
        entries = [matrix.entries.get((j, j), ZERO) for j in range(matrix.shape[0])]
        columns = [np.broadcast_to(v, len(series)) for v in evaluate(entries, series.times, series.inputs)]
        variances = np.hstack([checked_covariances(v[:, None, None], _FIELD, place)[:, 0] for v in columns])
        return ReadingNoise(variances, np.sqrt(variances))
    rows = slice(None) if varies else slice(1)
    covariances = checked_covariances(matrix.at(series.times[rows], series.inputs[rows]), _FIELD, place)
    return ReadingNoise(covariances, square_root(covariances))
