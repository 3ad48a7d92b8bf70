"""The prior as a Gaussian on the scale of the update, where transformed states are logarithms."""

from collections.abc import Collection

import numpy as np

from mlenkf_engine.admission.matrices import checked_covariances, checked_variances, parse_matrix
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.gaussians.covariance import is_indefinite, square_root
from mlenkf_engine.job import Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.problem import Gaussian
from mlenkf_engine.problem.system import System

_COVARIANCE = "prior.covariance"


def build_prior(prior: Prior, system: System, bounded: Collection[str]) -> Gaussian:
    """The mean must lie inside the bounds of the states named in `bounded`."""
    mean = _matrix(prior.mean, system, "prior.mean").diagonal_at()
    matrix, logs = _matrix(prior.covariance, system, _COVARIANCE), system.log_states
    if matrix.is_diagonal:  # which may be too large to hold as a square
        [covariance] = checked_variances(matrix.diagonal_at()[None], _COVARIANCE)
    else:
        [covariance] = checked_covariances(matrix.at()[None], _COVARIANCE)
    for i, (low, high) in system.equation.bounds.items():
        if system.states[i] in bounded and np.clip(mean[i], low, high) != mean[i]:
            raise refusal(f"prior.mean[{i}]", f"lies outside the bounds of {quoted(system.states[i])}; move it inside")
    for i in logs:
        if mean[i] <= 0:
            raise refusal(f"prior.mean[{i}]", f"must be positive, as {quoted(system.states[i])} is transformed")
    if logs:
        _to_logarithms(mean, covariance, logs)
    return Gaussian(mean, np.sqrt(covariance) if matrix.is_diagonal else square_root(covariance))


def _to_logarithms(mean: Floats, covariance: Floats, logs: list[int]) -> None:
    """In place, for the log-normal distribution with these moments. `covariance` may be only its diagonal."""
    is_square = covariance.ndim == 2
    among_logs = np.ix_(*[logs] * covariance.ndim)
    with np.errstate(all="ignore"):
        covariance[logs] /= mean[logs, None] if is_square else mean[logs]
        covariance[..., logs] /= mean[logs]
        covariance[among_logs] = np.log1p(covariance[among_logs])
    if not np.isfinite(covariance).all() or (is_square and is_indefinite(covariance)):
        raise refusal(_COVARIANCE, "fits no log-normal distribution with that mean; weaken the correlations")
    mean[logs] = np.log(mean[logs]) - (np.diag(covariance) if is_square else covariance)[logs] / 2


def _matrix(source: object, system: System, field: str) -> SparseMatrix:
    matrix = parse_matrix(source, len(system.states), "state", system.names, field)
    if matrix.uses(~(1 << Op.CONSTANT)):
        raise refusal(field, "may use only numbers and parameters")
    return matrix
