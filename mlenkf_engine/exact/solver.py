"""The exact filter's Gaussians turned into the estimates that a job asks for."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr, ndtri

from mlenkf_engine.arrays import Floats
from mlenkf_engine.estimates import Estimates, histogram_edges
from mlenkf_engine.exact.expectations import GaussianExpectation
from mlenkf_engine.exact.kalman import Block, filter_exactly
from mlenkf_engine.exact.linear import LinearSystem
from mlenkf_engine.problem import Problem

_HISTOGRAM_REACH = 4.5  # standard deviations


def solve_exactly(problem: Problem, linear: LinearSystem, progress: Callable[[float], None]) -> Estimates:
    logs = problem.system.log_states
    integrals = [GaussianExpectation(e, logs, problem.seed) for e in problem.expectations.values()]
    parts = [_summarise(problem, block, integrals) for block in filter_exactly(problem, linear, progress)]
    return Estimates(**{name: np.concatenate([part[name] for part in parts]) for name in parts[0]})


def _summarise(problem: Problem, block: Block, integrals: list[GaussianExpectation]) -> dict[str, Floats]:
    logs, statistics, series = problem.system.log_states, problem.job.statistics, problem.series
    found = {"standard_error": np.zeros_like(block.mean), "readings": block.readings}
    found["predicted_mean"], found["predicted_variance"] = _marginals(*block.predicted.swapaxes(0, 1), logs=logs)
    found["mean"], found["variance"] = _marginals(block.mean, np.square(block.root).sum(axis=2), logs=logs)
    if problem.wants_covariance:
        found["covariance"] = _covariance(found["mean"], block.root, logs)
    if integrals:
        rows = (block.mean, block.root, series.times[block.rows], series.inputs[block.rows])
        found["expectations"], found["expectation_errors"] = np.stack([each(*rows) for each in integrals], axis=-1)

    deviation = np.linalg.norm(block.root, axis=2)

    def at_score(score: Floats) -> Floats:
        values: Floats = block.mean[:, None] + score[:, None] * deviation[:, None]
        values[..., logs] = np.exp(values[..., logs])
        return values

    if statistics.quantiles:
        found["quantiles"] = at_score(ndtri(statistics.quantiles))
    if statistics.histogram_bins:
        low, high = at_score(np.array([-_HISTOGRAM_REACH, _HISTOGRAM_REACH])).swapaxes(0, 1)
        found["edges"] = histogram_edges(low, high, statistics.histogram_bins)
        inner = found["edges"][..., 1:-1].copy()
        inner[:, logs] = np.log(np.maximum(inner[:, logs], 0))
        found["below_edges"] = np.nan_to_num(ndtr((inner - block.mean[..., None]) / deviation[..., None]))
    return found


def _marginals(mean: Floats, variance: Floats, *, logs: list[int]) -> tuple[Floats, Floats]:
    mean, variance = mean.copy(), variance.copy()
    mean[:, logs] = np.exp(mean[:, logs] + variance[:, logs] / 2)
    variance[:, logs] = np.expm1(variance[:, logs]) * mean[:, logs] ** 2
    return mean, variance


def _covariance(state_mean: Floats, root: Floats, logs: list[int]) -> Floats:
    covariance = root @ root.mT
    rows, columns = np.ix_(logs, logs)
    covariance[:, rows, columns] = np.expm1(covariance[:, rows, columns])
    covariance[:, logs, :] *= state_mean[:, logs, None]
    covariance[:, :, logs] *= state_mean[:, None, logs]
    return covariance
