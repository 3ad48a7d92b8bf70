"""The mean-field filter and its smoother without the engine: from moments in 60 digits, or from masses on a grid."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal, localcontext
from itertools import pairwise

import numpy as np
from scipy.linalg import solve_banded
from scipy.special import ndtr

Array = np.ndarray
# For a row, a state and some values: bounds on the probability below each. They differ across an atom or a grid's cell.
Below = Callable[[int, int, Array], tuple[Array, Array]]


@dataclass
class Truth:
    """Arrays are (N, d), with the forecasts last."""

    mean: Array
    variance: Array
    predicted_variance: Array
    smoothed_mean: Array | None = None
    smoothed_variance: Array | None = None
    below: Below | None = None
    log_likelihood: float | None = None  # of a posterior

    def in_units(self, unit: float) -> "Truth":
        """Of the state times that unit."""
        scaled = {
            name: values * unit ** (1 + ("variance" in name))
            for name, values in vars(self).items()
            if isinstance(values, Array)
        }
        return replace(self, **scaled, below=lambda row, state, values: self.below(row, state, values / unit))


def normal_below(mean: Array, variance: Array) -> Below:
    def below(row: int, state: int, values: Array) -> tuple[Array, Array]:
        probability = ndtr((values - mean[row, state]) / np.sqrt(variance[row, state]))
        return probability, probability

    return below


def _precise(values: Array) -> Array:
    return np.vectorize(Decimal, otypes=[object])(np.asarray(values, dtype=float))


def _solved(matrix: Array, right: Array) -> Array:
    """For a covariance matrix, by Gauss-Jordan elimination. A direction without variance is left out."""
    rows = np.hstack([matrix, right])
    for k in range(len(rows)):
        rows[k] = rows[k] / rows[k, k] if rows[k, k] > matrix[k, k] * Decimal("1e-40") else rows[k] * 0
        for i in set(range(len(rows))) - {k}:
            rows[i] = rows[i] - rows[i, k] * rows[k]
    return rows[:, len(rows) :]


def filter_moments(
    mean: Array,
    covariance: Array,
    transition: Callable[[int, Array], tuple[Array, Array, Array]],
    observe: Array,
    noise: float,
    readings: Array,
) -> Truth:
    """`transition(row, mean)` gives F, c and Q. With a linear drift the moments close, whatever the noise's law."""
    with localcontext(prec=60):
        mean, covariance, observe, steps = _precise(mean), _precise(covariance), _precise(observe), []
        for row, reading in enumerate(readings):
            matrix, shift, added = map(_precise, transition(row, mean.astype(float)))
            cross = matrix @ covariance
            mean, covariance = predicted = matrix @ mean + shift, cross @ matrix.T + added
            if not np.isnan(reading):
                gain = covariance @ observe / (observe @ covariance @ observe + Decimal(noise))
                mean = mean + gain * (Decimal(reading) - observe @ mean)
                covariance = covariance - np.outer(gain, observe @ covariance)
            steps.append((cross, predicted, (mean, covariance)))
        return _smoothed(steps)


def _smoothed(steps: list[tuple[Array, tuple[Array, Array], tuple[Array, Array]]]) -> Truth:
    """Each step holds the prediction's covariance with the row before, and the predicted and the filtered moments."""
    smoothed = [steps[-1][2]]
    for (_, _, (mean, covariance)), (cross, predicted, _) in reversed([*pairwise(steps)]):
        gain, later = _solved(predicted[1], cross).T, smoothed[0]
        change = gain @ (later[1] - predicted[1]) @ gain.T
        smoothed.insert(0, (mean + gain @ (later[0] - predicted[0]), covariance + change))

    def table(moments: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        return np.array([m for m, _ in moments], float), np.array([np.diag(c) for _, c in moments], float).clip(0)

    return Truth(*table([step[2] for step in steps]), table([step[1] for step in steps])[1], *table(smoothed))


class Grid:
    """A scalar diffusion as a chain that hops between neighbouring nodes, with the same local mean and variance.

    The end nodes reflect, or absorb where drift and noise vanish. The error falls with the square of the spacing.
    """

    def __init__(self, nodes: Array, drift: Array, variance_rate: Array) -> None:
        gaps = np.diff(nodes)
        left, right = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
        rate = np.maximum(variance_rate, np.maximum(drift * right, -drift * left))  # else a hop's rate is negative
        self._up, self._down = (
            (rate + drift * left) / right / (left + right),
            (rate - drift * right) / left / (left + right),
        )
        self._up[0], self._down[0] = max(variance_rate[0] / gaps[0] + drift[0], 0) / gaps[0], 0
        self._down[-1], self._up[-1] = max(variance_rate[-1] / gaps[-1] - drift[-1], 0) / gaps[-1], 0
        self.nodes, self._walls = nodes, nodes[:-1] + gaps / 2

    def _advanced(self, masses: Array, time: float) -> Array:
        """Columns of masses, by an L-stable scheme of second order on steps that start short."""
        gamma, generator = 1 - 0.5**0.5, np.array([self._down, -self._up - self._down, self._up])
        for step in np.diff(np.linspace(0, 1, 200) ** 2.5) * time if time else []:
            bands = np.array([[0], [1], [0]]) - gamma * step * generator
            once = solve_banded((1, 1), bands, masses)
            masses = solve_banded((1, 1), bands, masses + (1 - gamma) / gamma * (once - masses))
        return masses

    def _normal(self, means: Array, variance: float) -> Array:
        """(nodes, means). What lies beyond an end is put on it."""
        if not variance:
            share = np.clip((means - self.nodes[:-1, None]) / np.diff(self.nodes)[:, None], 0, 1)
            return np.diff(1 - share, axis=0, prepend=0, append=1)
        return np.diff(ndtr((self._walls[:, None] - means) / variance**0.5), axis=0, prepend=0, append=1)

    def _moments(self, masses: Array) -> tuple[Array, Array]:
        mean = self.nodes @ masses
        return np.array([mean]), np.array([[(self.nodes - mean) ** 2 @ masses]])

    def filter(self, mean: float, variance: float, intervals: Array, noise: float, readings: Array) -> Truth:
        masses, steps, cumulative = self._normal(np.array([mean]), variance)[:, 0], [], []
        for interval, reading in zip(intervals, readings, strict=True):
            centred = masses * (self.nodes - self.nodes @ masses)
            masses, weighted = self._advanced(np.column_stack([masses, centred]), interval).T
            predicted = self._moments(masses)
            if not np.isnan(reading):
                gain = predicted[1].item() / (predicted[1].item() + noise)
                masses = self._normal(self.nodes + gain * (reading - self.nodes), gain**2 * noise) @ masses
            cross = np.array([[self.nodes @ weighted]])
            steps.append(
                (_precise(cross), *(tuple(map(_precise, each)) for each in (predicted, self._moments(masses))))
            )
            cumulative.append(np.append(0, np.cumsum(masses)))

        def below(row: int, _: int, values: Array) -> tuple[Array, Array]:
            cell = np.searchsorted(self._walls, values)
            return cumulative[row][cell], cumulative[row][cell + 1]

        truth = _smoothed(steps)
        truth.below = below
        return truth
