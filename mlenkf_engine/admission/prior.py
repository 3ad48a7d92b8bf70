"""The prior as a Gaussian on the scale of the update, where transformed states are logarithms."""

from collections.abc import Collection

import numpy as np

from mlenkf_engine.admission.matrices import checked_covariances, parse_matrix
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.gaussians.covariance import is_indefinite, square_root
from mlenkf_engine.job import Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Gaussian
from mlenkf_engine.problem.system import System


def build_prior(prior: Prior, system: System, bounded: Collection[str]) -> Gaussian:
    """The mean must lie inside the bounds of the states named in `bounded`."""
    mean = np.diag(_numbers(prior.mean, system, "prior.mean")).copy()
    [covariance] = checked_covariances(_numbers(prior.covariance, system, "prior.covariance")[None], "prior.covariance")
    for i, (low, high) in system.equation.bounds.items():
        if system.states[i] in bounded and np.clip(mean[i], low, high) != mean[i]:
            raise refusal(f"prior.mean[{i}]", f"lies outside the bounds of {quoted(system.states[i])}; move it inside")
    if logs := system.log_states:
        for i in logs:
            if mean[i] <= 0:
                raise refusal(f"prior.mean[{i}]", f"must be positive, as {quoted(system.states[i])} is transformed")
        # The log-normal distribution with the given moments.
        with np.errstate(all="ignore"):
            covariance[logs, :] /= mean[logs, None]
            covariance[:, logs] /= mean[logs]
            covariance[np.ix_(logs, logs)] = np.log1p(covariance[np.ix_(logs, logs)])
        if not np.isfinite(covariance).all() or is_indefinite(covariance):
            raise refusal("prior.covariance", "fits no log-normal distribution with that mean; weaken the correlations")
        mean[logs] = np.log(mean[logs]) - np.diag(covariance)[logs] / 2
    return Gaussian(mean, square_root(covariance))


def _numbers(source: object, system: System, field: str) -> Floats:
    matrix = parse_matrix(source, len(system.states), "state", system.names, field)
    if matrix.uses(~(1 << Op.CONSTANT)):
        raise refusal(field, "may use only numbers and parameters")
    return matrix.at()
