"""A particle's log-weight as a graph: the log-density of one row's readings, given its states."""

import math
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.graph import Expr, add_up, apply


class LogWeight(NamedTuple):
    """It leaves out the censored readings."""

    graph: Expr
    inputs: Floats  # (N, ...): the rows' own, and then what the graph needs of their readings

    @classmethod
    def of(cls, problem: Problem) -> "LogWeight":
        series, system = problem.series, problem.system
        is_read = ~np.isnan(series.values) & (series.censoring == 0)
        columns = [series.inputs]

        def as_inputs(values: Floats) -> list[Expr]:
            first = sum(each.shape[1] for each in columns)
            columns.append(values)
            return [Expr(Op.INPUT, value=first + k) for k in range(values.shape[1])]

        readings = as_inputs(np.where(is_read, series.values, 0))
        if problem.reading_noise.is_diagonal:
            terms = [
                each.log_density_on_a_circle(y, period) if period else each.log_density(y)
                for each, y, period in zip(system.distributions, readings, system.reading_periods, strict=True)
            ]
            counted = zip(as_inputs(is_read * 1.0), terms, is_read.all(axis=0), strict=True)
            graph = add_up(term if always else apply(Op.WHERE, flag, term, 0) for flag, term, always in counted)
        else:
            whiteners, constants = _whiteners(problem.reading_noise.covariances, is_read)
            errors = [y - h for y, h in zip(readings, system.observe, strict=True)]
            lines = (as_inputs(whiteners[:, i, : i + 1]) for i in range(len(errors)))
            scores = [add_up(w * error for w, error in zip(line, errors, strict=False)) for line in lines]
            graph = as_inputs(constants[:, None])[0] - 0.5 * add_up(score * score for score in scores)
        return cls(graph, np.ascontiguousarray(np.hstack(columns)))


def _whiteners(covariances: Floats, is_read: Floats) -> tuple[Floats, Floats]:
    """The inverse Cholesky factors (N, m, m) among the readings that are there, and the densities' log-constants."""
    among_read = is_read[:, :, None] * is_read[:, None, :]
    roots = np.linalg.cholesky(np.where(among_read, covariances, np.eye(is_read.shape[1])))
    constants = -np.log(diagonal(roots)).sum(axis=1) - is_read.sum(axis=1) * math.log(2 * math.pi) / 2
    return np.linalg.inv(roots) * among_read, constants
