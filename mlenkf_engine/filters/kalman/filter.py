"""Runs the exact filter over a series, a block of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.transitions import discretise
from mlenkf_engine.kernels.kalman import filter_rows
from mlenkf_engine.kernels.scores import CHANNELS
from mlenkf_engine.problem.problem import Problem

_NUMBERS_AT_ONCE = 2**17
_MOST_ROWS_AT_ONCE = 8000


@dataclass(frozen=True)
class Block:
    """What the filter found on n rows, and the steps that led to them."""

    rows: slice
    transitions: Floats  # (n, d, d + 1)
    noise_roots: Floats  # (n, d, d)
    predicted_mean: Floats  # (n, d)
    predicted_variance: Floats  # (n, d)
    mean: Floats  # (n, d)
    root: Floats  # (n, d, d)
    scores: ReadingScores  # (n, m)


def filter_exactly(problem: Problem, progress: Callable[[float], None]) -> Iterator[Block]:
    linear = problem.linear_system
    assert linear, "admission finds it for a job that this filter is to run"
    series, method, mean, root = problem.series, problem.job.method, problem.prior.mean, problem.prior.root
    if problem.parent_arrays:
        mean, root = problem.parent_arrays["mean"], problem.parent_arrays["root"]
    d, m = len(mean), series.values.shape[1]
    at_once = min(max(_NUMBERS_AT_ONCE // (d + m) ** 2, 1), _MOST_ROWS_AT_ONCE)
    for first in range(0, len(series), at_once):
        heartbeat = partial(progress, first / len(series))
        heartbeat()
        rows = slice(first, first + at_once)
        times, count = series.times[rows], len(series.times[rows])
        numbers = range(first, first + count)
        steps = discretise(linear.equation, problem.forcing.resolved, numbers, series.held_inputs, heartbeat)
        means, roots = np.empty((count + 1, d)), np.empty((count + 1, d, d))
        means[0], roots[0] = mean, root
        block = Block(
            rows,
            transitions=steps.matrices,
            noise_roots=steps.noise_roots,
            predicted_mean=np.empty((count, d)),
            predicted_variance=np.empty((count, d)),
            mean=means[1:],
            root=roots[1:],
            scores=ReadingScores(np.zeros((count, CHANNELS, m))),
        )
        filter_rows(
            block.transitions,
            block.noise_roots,
            linear.observe.at(times, series.inputs[rows]),
            problem.reading_noise.roots(numbers),
            series.values[rows],
            problem.inflation or 1.0,
            method.outlier_sigma or np.inf,
            means,
            roots,
            block.predicted_mean,
            block.predicted_variance,
            block.scores.channels,
        )
        _expect_finite(problem, block)
        mean, root = means[-1], roots[-1]
        yield block


def _expect_finite(problem: Problem, block: Block) -> None:
    if np.isfinite(block.predicted_variance.sum() + block.scores.channels.sum() + block.mean.sum()):
        return
    stages = [
        block.predicted_mean + block.predicted_variance,
        block.scores.prediction + block.scores.variance,
        block.mean,
    ]
    faulty = ~np.isfinite(np.column_stack(stages))
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        states = [f"state {quoted(name)}" for name in problem.system.states]
        readings = [f"{quoted(text)} in model.observe[{j}]" for j, text in enumerate(problem.system.observed_texts)]
        what = [*states, *readings, *states][column]
        when = problem.series.describe(problem.series.times[block.rows][row])
        raise FilterError(
            "non_finite",
            f"{what} is not finite at {when}; check that the coefficients are defined there, "
            "and the signs and the time unit of the drift",
        )
