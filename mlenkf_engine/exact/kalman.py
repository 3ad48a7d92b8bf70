"""The Kalman filter in square-root form, whose covariances cannot turn negative however unequal the scales."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgeqrf, dtrtrs

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.covariance import square_root, symmetrised
from mlenkf_engine.errors import FilterError
from mlenkf_engine.exact.discretise import discretise
from mlenkf_engine.exact.linear import LinearSystem
from mlenkf_engine.forcing import resolving_step
from mlenkf_engine.prior import Gaussian
from mlenkf_engine.problem import Problem

_NUMBERS_AT_ONCE = 2**16
_ROUNDING = 1e-14


class Step(NamedTuple):
    """z becomes matrix z + offset + noise_root N(0, I), and is read as observe z + reading_offset."""

    matrix: Floats
    offset: Floats
    noise_root: Floats
    observe: Floats
    reading_offset: Floats


@dataclass(frozen=True)
class Block:
    """What the filter found on a run of rows."""

    rows: slice
    predicted_mean: Floats  # (n, d)
    predicted_root: Floats  # (n, d, 2 d)
    mean: Floats  # (n, d)
    root: Floats  # (n, d, d)
    reading_mean: Floats  # (n, m)
    reading_variance: Floats  # (n, m)
    rejected: Floats  # (n, m)
    log_likelihood: Floats  # (n,)


_lower = lru_cache(maxsize=8)(np.tri)


def triangular_root(root: Floats) -> Floats:
    """The square lower-triangular factor with the same product root root'."""
    size = len(root)
    packed: Floats = dgeqrf(root.T, lwork=64 * size)[0][:size].T
    return packed * _lower(size)


def predict(belief: Gaussian, step: Step) -> Gaussian:
    root = np.concatenate([step.matrix @ belief.root, step.noise_root], axis=1)
    return Gaussian(step.matrix @ belief.mean + step.offset, root)


def update(belief: Gaussian, observe: Floats, innovation: Floats, noise_root: Floats) -> tuple[Gaussian, float]:
    """The belief given k readings, and their log-likelihood. observe is (k, d) and noise_root (k, m)."""
    count, (size, width) = len(innovation), belief.root.shape
    if not count:
        return Gaussian(belief.mean, triangular_root(belief.root)), 0.0
    # The joint root of readings and states. With the noise last, a tiny one is not lost beside a huge prior.
    joint = np.zeros((count + size, width + noise_root.shape[1]))
    joint[:count, :width], joint[:count, width:], joint[count:, :width] = (
        observe @ belief.root,
        noise_root,
        belief.root,
    )
    triangle = triangular_root(joint)
    pivots = np.abs(triangle.diagonal()[:count])
    scale = np.abs(belief.root).max(axis=1)
    determined = pivots <= _ROUNDING * (np.abs(observe) @ scale + np.abs(noise_root).max(axis=1))
    if determined.any():  # by the state and the readings before it, so it has nothing to add
        others = np.arange(count) != determined.argmax()
        return update(belief, observe[others], innovation[others], noise_root[others])
    score = dtrtrs(triangle[:count, :count], innovation, lower=1)[0]
    root = triangle[count:, count:]
    if not noise_root.diagonal().all():  # what an exact reading leaves of a variance is rounding noise
        root[np.abs(root).max(axis=1) <= _ROUNDING * scale] = 0
    log_likelihood = -(score @ score + count * np.log(2 * np.pi)) / 2 - np.log(pivots).sum()
    return Gaussian(belief.mean + triangle[count:, :count] @ score, root), log_likelihood


def filter_exactly(problem: Problem, linear: LinearSystem, progress: Callable[[float], None]) -> Iterator[Block]:
    series, belief, inflation = problem.series, problem.prior, problem.job.method.inflation
    size, readings = len(belief.mean), series.values.shape[1]
    at_once = min(max(_NUMBERS_AT_ONCE // (size * (size + readings)), 1), 2000)
    longest = resolving_step(problem, series.intervals.max())
    for first in range(0, len(series), at_once):
        pulse = partial(progress, first / len(series))
        pulse()
        rows = slice(first, min(first + at_once, len(series)))
        found = []
        for row, step in enumerate(_steps(problem, linear, rows, longest, pulse), first):
            predicted = predict(belief, step)
            noise, noise_root = problem.reading_noise.at(row)
            reading_mean = step.observe @ predicted.mean + step.reading_offset
            reading_variance = np.square(step.observe @ predicted.root).sum(axis=1) + noise.diagonal()
            innovation = series.values[row] - reading_mean
            rejected = np.zeros(readings)
            used: Integers = (innovation == innovation).nonzero()[0]
            belief, likelihood = update(predicted, step.observe[used], innovation[used], noise_root[used])
            if len(used) and inflation != 1:
                belief = Gaussian(belief.mean, inflation * belief.root)
            found.append((*predicted, *belief, reading_mean, reading_variance, rejected, likelihood))
        block = Block(rows, *map(np.array, zip(*found, strict=True)))
        _expect_finite(problem, block)
        yield block


def _steps(
    problem: Problem, linear: LinearSystem, rows: slice, longest: float, pulse: Callable[[], None]
) -> Iterator[Step]:
    series = problem.series
    matrix, noise = discretise(
        linear, series.starts[rows], series.times[rows], series.held_inputs[rows], longest, pulse
    )
    noise = symmetrised(noise[:, :-1, :-1])
    finite = np.isfinite(noise).all(axis=(1, 2), keepdims=True)
    noise_root = np.where(finite, square_root(np.where(finite, noise, 0)), np.nan)
    observe = linear.observe.at(series.times[rows], series.inputs[rows])
    return map(Step, matrix[:, :-1, :-1], matrix[:, :-1, -1], noise_root, observe[:, :, :-1], observe[:, :, -1])


def _expect_finite(problem: Problem, block: Block) -> None:
    states = block.mean + np.square(block.predicted_root).sum(axis=2)
    faulty = ~np.isfinite(np.column_stack([states, block.reading_mean + block.reading_variance]))
    if faulty.any():
        row, column = np.argwhere(faulty)[0]
        names = problem.system.states
        what = f"state {names[column]!r}" if column < len(names) else f"model.observe[{column - len(names)}]"
        when = problem.series.describe(problem.series.times[block.rows][row])
        raise FilterError(
            "non_finite",
            f"{what} is not finite at {when}; check that the coefficients are defined there, "
            "and the signs and the time unit of the drift",
        )
