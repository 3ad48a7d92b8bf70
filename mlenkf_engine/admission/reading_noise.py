"""Evaluates the covariance of the readings' errors on every row, and checks that it is one."""

import numpy as np

from mlenkf_engine.admission.matrices import checked_covariances, checked_variances
from mlenkf_engine.arrays import Flags
from mlenkf_engine.errors import refusal
from mlenkf_engine.gaussians.covariance import diagonal, square_root
from mlenkf_engine.job import Method
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.reading_noise import ReadingNoise
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System

_FIELD = "model.observation_covariance"
_LEAST_EIGENVALUE = 1e-12  # of the correlations


def build_reading_noise(matrix: SparseMatrix, series: Series) -> ReadingNoise:
    varies = matrix.uses(Op.TIME, Op.INPUT)

    def place(row: int) -> str:
        return f" at {series.describe(row)}" if varies else ""

    rows = slice(None) if varies else slice(1)
    if matrix.is_diagonal:
        variances = checked_variances(matrix.diagonal_at(series.times[rows], series.inputs[rows]), _FIELD, place)
        return ReadingNoise(variances, np.sqrt(variances))
    covariances = checked_covariances(matrix.at(series.times[rows], series.inputs[rows]), _FIELD, place)
    return ReadingNoise(covariances, square_root(covariances))


def check_reading_noise(method: Method, system: System, noise: ReadingNoise, series: Series) -> None:
    """A square-root update and particles need its inverse."""
    if method.update == "square_root" and method.localization and not noise.is_diagonal:
        raise refusal(_FIELD, "must be diagonal for a local square_root update; use the perturbed one")
    is_needed = ~np.isnan(series.values)
    is_needed[:, list(system.varying_variances)] = False
    is_needed[:, [each.is_of_counts for each in system.distributions]] = False
    if method.update == "square_root" and _is_singular(noise, ~np.isnan(series.values)):
        raise refusal(_FIELD, "makes a reading exact, which square_root cannot take; raise it, or use perturbed")
    if method.name == "particle" and _is_singular(noise, is_needed):
        raise refusal(_FIELD, "makes a reading exact, which no particle would meet; raise it, or use mlenkf")


def _is_singular(noise: ReadingNoise, is_read: Flags) -> bool:
    variances = noise.covariances if noise.is_diagonal else diagonal(noise.covariances)
    is_singular = ((variances == 0) & is_read).any()
    if not (is_singular or noise.is_diagonal):
        scale = np.sqrt(variances) + (variances == 0)
        correlations = noise.covariances / scale[:, None] / scale[..., None]
        correlations += (variances == 0)[..., None] * np.eye(len(scale[0]))
        is_singular = np.linalg.eigvalsh(correlations).min() < _LEAST_EIGENVALUE
    return bool(is_singular)
