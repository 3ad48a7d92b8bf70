"""The exact filter's Gaussians turned into the estimates that a job asks for."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.exact.expectations import GaussianExpectation
from mlenkf_engine.exact.kalman import Block, filter_exactly
from mlenkf_engine.exact.linear import LinearSystem
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.gaussians.smoothing import smooth
from mlenkf_engine.reporting.estimates import Estimates, histogram_edges

_HISTOGRAM_REACH = 4.5  # standard deviations


def solve_exactly(
    problem: Problem, linear: LinearSystem, progress: Callable[[float], None]
) -> tuple[Estimates, Arrays]:
    """The estimates, and the belief after the last row of readings."""
    logs, last = problem.system.log_states, problem.series.observed - 1
    integrals = [GaussianExpectation(e, logs, problem.seed) for e in problem.expectations.values()]
    parts, blocks, belief = [], [], {}
    for block in filter_exactly(problem, linear, progress):
        parts.append(_summarise(problem, block, integrals))
        blocks += [block] if problem.job.smooth else []
        if 0 <= (row := last - block.rows.start) < len(block.mean):
            belief = {"mean": block.mean[row], "root": block.root[row]}
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return Estimates(**found, **(_smoothed(problem, blocks, partial(progress, 1)) if blocks else {})), belief


def _summarise(problem: Problem, block: Block, integrals: list[GaussianExpectation]) -> dict[str, Floats]:
    logs, statistics, series = problem.system.log_states, problem.job.statistics, problem.series
    found = {"standard_error": np.zeros_like(block.mean), "readings": block.readings}
    found["predicted_mean"], found["predicted_variance"] = lognormal.marginals(
        block.predicted[:, 0], block.predicted[:, 1], logs
    )
    found["mean"], found["variance"] = lognormal.marginals(block.mean, np.square(block.root).sum(axis=2), logs)
    if problem.wants_covariance:
        found["covariance"] = lognormal.covariances(found["mean"], block.root @ block.root.mT, logs)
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
        found["quantile_errors"] = np.zeros_like(found["quantiles"])
    if statistics.histogram_bins:
        low, high = at_score(np.array([-_HISTOGRAM_REACH, _HISTOGRAM_REACH])).swapaxes(0, 1)
        found["edges"] = histogram_edges(low, high, statistics.histogram_bins)
        inner = found["edges"][..., 1:-1].copy()
        inner[:, logs] = np.log(np.maximum(inner[:, logs], 0))
        found["below_edges"] = np.nan_to_num(ndtr((inner - block.mean[..., None]) / deviation[..., None]))
    return found


def _smoothed(problem: Problem, blocks: list[Block], pulse: Callable[[], None]) -> Arrays:
    rows, logs = problem.series.observed, problem.system.log_states
    mean, root, transitions, noise_roots, predicted, readings = (
        np.concatenate([getattr(block, name) for block in blocks])[:rows]
        for name in ("mean", "root", "transitions", "noise_roots", "predicted", "readings")
    )
    own_root = np.concatenate([root, np.zeros_like(root)], axis=2)
    next_root = np.concatenate([transitions[1:, :, :-1] @ root[:-1], noise_roots[1:]], axis=2)
    inflations = problem.inflations(readings[1:])
    smoothed = smooth(mean, own_root, predicted[1:, 0], next_root, inflations, problem.lag, pulse)
    mean, variance = lognormal.marginals(smoothed.mean, diagonal(smoothed.covariance), logs)
    found = {"smoothed_mean": mean, "smoothed_variance": variance, "smoothed_error": np.zeros_like(mean)}
    if problem.wants_covariance:
        found["smoothed_covariance"] = lognormal.covariances(mean, smoothed.covariance, logs)
    return found
