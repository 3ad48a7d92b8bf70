"""Fails a job before it runs if a prior without spread rules out one of its readings."""

import numpy as np

from mlenkf_engine.arrays import Flags
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.calculus import evaluate, substitute
from mlenkf_engine.symbolic.graph import constant, state, walk

_ROUNDING = 1e-9  # of a reading


def expect_possible_readings(problem: Problem) -> None:
    series, system, (means, variances) = problem.series, problem.system, problem.prior_marginals
    if system.field or problem.context.parent or problem.job.method.outlier_sigma or variances.all():
        return
    # A row has one value for each state that is known for certain, and NaN for the others.
    priors, of_series = np.unique(np.where(variances == 0, means, np.inf), axis=0, return_inverse=True)
    priors[np.isinf(priors)] = np.nan
    of_rows = of_series.ravel()[np.minimum(series.numbers, len(means) - 1)]
    is_at_the_prior = series.from_the_prior & (series.intervals == 0)
    stays = np.array([_stays(system, dict(enumerate(prior.tolist()))) for prior in priors])
    known = np.where(is_at_the_prior[:, None] | stays[of_rows], priors[of_rows], np.nan)

    for j, distribution in enumerate(system.distributions):
        used = sorted({int(node.value) for node in walk(system.terms_of_reading(j)) if node.op is Op.STATE})
        terms = [distribution.mean, distribution.variance, distribution.parameters.get("trials", constant(np.inf))]
        mean, variance, most = evaluate(terms, series.times, series.inputs, known.T)
        mean = np.clip(mean, 0, most) if distribution.is_of_counts else mean
        excess, sides = series.values[:, j] - mean, series.censoring[:, j]
        is_off = np.where(sides, sides * excess, np.abs(excess)) > _ROUNDING * np.abs(mean)
        is_impossible = is_off & (variance == 0) & np.isfinite(known[:, used]).all(axis=1)
        if used and is_impossible.any():
            row = int(is_impossible.argmax())
            raise _failure(problem, row, j, used, bool(is_at_the_prior[row]))


def _stays(system: System, values: dict[int, float]) -> Flags:
    """Tells which states keep these values for ever, as an epidemic that starts from no case does."""
    staying, equation = {i: constant(value) for i, value in values.items() if not np.isnan(value)}, system.equation

    def moves(i: int) -> bool:
        changes = [equation.drift[i], *equation.noise_of(i).values(), system.after_row.get(i, state(i)) - state(i)]
        return any(change.op is not Op.CONSTANT or change.value for change in substitute(changes, staying))

    while moving := list(filter(moves, staying)):
        staying = {i: value for i, value in staying.items() if i not in moving}
    return np.isin(list(values), list(staying))


def _failure(problem: Problem, row: int, reading: int, states: list[int], is_at_the_prior: bool) -> FilterError:
    names = " and ".join(quoted(problem.system.states[i]) for i in states)
    cause = f"the prior gives {names} no spread, and the equation changes nothing after prior.time"
    remedy = "change prior.mean or prior.covariance"
    if is_at_the_prior:
        cause = f"the prior holds at that very time, and gives {names} no spread"
        remedy = f"set prior.time before that row, or {remedy}"
    where = f"{problem.reading_name(reading)} at {problem.series.describe(row)}"
    return FilterError("impossible_reading", f"the reading of {where} is impossible: {cause}; {remedy}")
