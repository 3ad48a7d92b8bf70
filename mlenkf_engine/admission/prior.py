"""The prior as a Gaussian on the scale of the update, where transformed states are logarithms."""

from collections.abc import Collection

import numpy as np

from mlenkf_engine.admission.inputs import expect_first_inputs
from mlenkf_engine.admission.matrices import checked_covariances, checked_variances, parse_matrix
from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.gaussians.covariance import is_indefinite, square_root
from mlenkf_engine.gaussians.lognormal import on_the_update_scale
from mlenkf_engine.job import Observations, Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.problem import Priors
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System

_COVARIANCE = "prior.covariance"
_MOST_NUMBERS = 2**24


def parse_prior(prior: Prior, system: System) -> tuple[SparseMatrix, SparseMatrix]:
    """Its mean on a diagonal, and its covariance."""
    return _matrix(prior.mean, system, "prior.mean"), _matrix(prior.covariance, system, _COVARIANCE)


def build_priors(
    matrices: tuple[SparseMatrix, SparseMatrix],
    system: System,
    bounded: Collection[str],
    series: Series,
    observations: Observations,
) -> Priors:
    """One for each series if it uses inputs, and else one for all. It must lie inside the bounds of `bounded`."""
    (of_mean, of_covariance), logs = matrices, system.log_states
    varies = any(matrix.uses(Op.INPUT) for matrix in matrices)
    firsts = series.firsts[: None if varies else 1]
    if series.rows_before and varies:  # it is long past, and this job's inputs say nothing of it
        return Priors(np.zeros((1, len(system.states))), np.ones((1, len(system.states), 1)))
    numbers = len(firsts) * len(system.states) ** (1 if of_covariance.is_diagonal else 2)
    if varies and numbers > _MOST_NUMBERS:
        raise refusal(
            "prior", f"would hold {numbers} numbers for all series; use no inputs in it, or send fewer series"
        )
    expect_first_inputs([*of_mean.entries.values(), *of_covariance.entries.values()], series, observations.inputs)

    def place(number: int) -> str:
        return series.in_which_series(firsts[number]) if varies else ""

    def forbid(is_faulty: Flags, field: str, fault: str, remedy: str) -> None:
        if is_faulty.any():
            raise refusal(field, f"{fault}{place(int(is_faulty.argmax()))}{remedy}")

    times, inputs = series.times[firsts], series.inputs[firsts]
    means = of_mean.diagonal_at(times, inputs)
    forbid(~np.isfinite(means.sum(axis=1)), "prior.mean", "is not finite", "; check its expressions")
    if of_covariance.is_diagonal:  # which may be too large to hold as a square
        covariances = checked_variances(of_covariance.diagonal_at(times, inputs), _COVARIANCE, place)
    else:
        covariances = checked_covariances(of_covariance.at(times, inputs), _COVARIANCE, place)
    for i, (low, high) in system.equation.bounds.items():
        if (name := system.states[i]) in bounded:
            is_outside = np.clip(means[:, i], low, high) != means[:, i]
            forbid(is_outside, f"prior.mean[{i}]", f"lies outside the bounds of {quoted(name)}", "; move it inside")
    for i in logs:
        forbid(
            means[:, i] <= 0, f"prior.mean[{i}]", "must be positive", f", as {quoted(system.states[i])} is transformed"
        )
    if logs:
        fault, remedy = "fits no log-normal distribution with that mean", "; weaken the correlations"
        forbid(~_to_logarithms(means, covariances, logs), _COVARIANCE, fault, remedy)
    spreads = np.sqrt(covariances)[..., None] if of_covariance.is_diagonal else square_root(covariances)
    return Priors(means, np.ascontiguousarray(spreads))


def _to_logarithms(means: Floats, covariances: Floats, logs: list[int]) -> Flags:
    """In place, for the log-normal distributions with these moments. Returns which of them exist.

    `covariances` may be only their diagonals.
    """
    is_square = covariances.ndim == 3
    with np.errstate(all="ignore"):
        if is_square:
            means[:], covariances[:] = on_the_update_scale(means, covariances, logs)
        else:  # each state is a distribution of its own
            mean, variance = on_the_update_scale(means[:, logs, None], covariances[:, logs, None, None], [0])
            means[:, logs], covariances[:, logs] = mean[..., 0], variance[..., 0, 0]
    exists = np.asarray(np.isfinite(covariances).reshape(len(means), -1).all(axis=1))
    return ~is_indefinite(covariances) if is_square and exists.all() else exists


def _matrix(source: object, system: System, field: str) -> SparseMatrix:
    matrix = parse_matrix(source, len(system.states), "state", system.names, field)
    if matrix.uses(Op.STATE, Op.TIME):
        raise refusal(field, "may use only numbers, parameters and inputs")
    return matrix
