"""Runs the exact filter over a series, a block of rows at a time."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.transitions import ExactSteps, discretise
from mlenkf_engine.gaussians.covariance import as_square
from mlenkf_engine.kernels.kalman import filter_rows
from mlenkf_engine.kernels.scores import CHANNELS
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.system import LinearSystem

_NUMBERS_AT_ONCE = 2**19
_MOST_ROWS_AT_ONCE = 8000


class Matrices(NamedTuple):
    """Of n rows."""

    transitions: Floats  # (n, d, d + 1)
    noise_roots: Floats  # (n, d, d)
    observe: Floats  # (n, m, d + 1)
    reading_roots: Floats  # (n, m, m)


@dataclass(frozen=True)
class Block:
    """What the filter found on n rows, and the matrices that led to it."""

    rows: slice
    matrices: Matrices
    predicted_mean: Floats  # (n, d)
    predicted_variance: Floats  # (n, d)
    means: Floats  # (n + 1, d), beginning with the belief before these rows
    roots: Floats  # (n + 1, d, d)
    scores: ReadingScores  # (n, m)

    @property
    def mean(self) -> Floats:
        return self.means[1:]

    @property
    def root(self) -> Floats:
        return self.roots[1:]


def _first_belief(problem: Problem) -> tuple[Floats, Floats]:
    """Its mean (d,), and a root (d, d) of its covariance."""
    parent = problem.parent_arrays
    return (parent["mean"], parent["root"]) if parent else problem.priors.with_square_roots(0)


def _matrices_of(problem: Problem, rows: slice, heartbeat: Callable[[], None]) -> Matrices:
    linear, series, numbers = problem.linear_system, problem.series, range(rows.start, rows.stop)
    assert linear, "admission finds it for a job that this filter is to run"
    steps = discretise(linear.equation, problem.forcing.resolved, numbers, series.held_inputs, heartbeat)
    return Matrices(
        *_with_entries(problem, linear, rows, steps),
        linear.observe.at(series.times[rows], series.inputs[rows]),
        problem.reading_noise.roots(numbers),
    )


def _with_entries(problem: Problem, linear: LinearSystem, rows: slice, steps: ExactSteps) -> ExactSteps:
    """With what comes before each interval: `after_row`, or a new series' prior in place of the states."""
    series, (matrices, noise_roots) = problem.series, steps
    from_the_prior = series.from_the_prior[rows]
    if linear.after_row:
        follows = ~from_the_prior
        after_row = linear.after_row.at(series.starts[rows][follows], series.held_inputs[rows][follows])
        matrices[follows] = _after(after_row, matrices[follows])
    if len(restarts := np.flatnonzero(from_the_prior & (series.numbers[rows] > 0))):
        mean, root = problem.priors.with_square_roots(series.numbers[rows][restarts])
        both = np.concatenate([matrices[restarts, :, :-1] @ root, noise_roots[restarts]], axis=2)
        noise_roots[restarts] = as_square(both)
        matrices[restarts] = _after(np.concatenate([np.zeros_like(root), mean[..., None]], axis=2), matrices[restarts])
    return ExactSteps(matrices, noise_roots)


def _after(first: Floats, second: Floats) -> Floats:
    """Two affine maps (n, d, d + 1) as one."""
    joined = second[..., :-1] @ first
    joined[..., -1] += second[..., -1]
    return joined


def filter_exactly(problem: Problem, progress: Callable[[float], None]) -> Iterator[Block]:
    series, (mean, root) = problem.series, _first_belief(problem)
    d, m = len(mean), series.values.shape[1]
    at_once = min(max(_NUMBERS_AT_ONCE // (d + m) ** 2, 1), _MOST_ROWS_AT_ONCE)
    for first in range(0, len(series), at_once):
        heartbeat = partial(progress, first / len(series))
        heartbeat()
        count = min(at_once, len(series) - first)
        rows = slice(first, first + count)
        block = Block(
            rows,
            _matrices_of(problem, rows, heartbeat),
            predicted_mean=np.empty((count, d)),
            predicted_variance=np.empty((count, d)),
            means=np.empty((count + 1, d)),
            roots=np.empty((count + 1, d, d)),
            scores=ReadingScores(np.zeros((count, CHANNELS, m))),
        )
        block.means[0], block.roots[0] = mean, root
        filter_rows(
            *block.matrices,
            series.values[rows],
            problem.system.reading_periods,
            problem.inflation or 1.0,
            problem.outlier_sigma,
            block.means,
            block.roots,
            block.predicted_mean,
            block.predicted_variance,
            block.scores.channels,
        )
        _expect_finite(problem, block)
        mean, root = block.means[-1], block.roots[-1]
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
        when = problem.series.describe(block.rows.start + row)
        raise FilterError(
            "non_finite",
            f"{what} is not finite at {when}; check that the coefficients are defined there, "
            "and the signs and the time unit of the drift",
        )
