"""Steers particles towards a sharp reading, and weighs them for it so that the answer stays exact.

A particle's way to the row rests on q standard normal numbers u: each Brownian motion's increment over the whole
interval, and at a series' first row its draw from the prior. The rest of its path, a Brownian bridge, stays as it was
drawn, and so do the directions of u that the readings hardly see. In the others, Gauss-Newton steps find the u that
best meets the readings, and the particle draws its own about that. Where the way is linear, this is the optimal
proposal.

Arrays are (..., replicas, members).
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import TINY_SQUARE, Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.particle.members import Particles

_UNGUIDED_SHARE = 0.1  # which bounds the weights where the proposal's tails are too light
_MOST_STEPS, _LONGEST_STEP = 10, 4.0
_DIFFERENCE = 1e-4  # in u, for a slope
_CLOSE_ENOUGH = 0.2  # deviations of the readings' errors


class _Linearisation(NamedTuple):
    """The errors of g readings, in units of their deviations, are about `at_zero` - `slopes` u."""

    at_zero: Floats  # (g, ...)
    slopes: Floats  # (g, q, ...)

    def errors(self, numbers: Floats) -> Floats:
        return np.asarray(self.at_zero - np.einsum("gq...,q...->g...", self.slopes, numbers))

    def posterior(self) -> tuple[Floats, Floats, Floats]:
        """Of u: its mean, a root of its covariance, and minus that root's log-determinant. By Potter's update."""
        size, shape = self.slopes.shape[1], self.at_zero.shape[1:]
        mean, root, narrowing = (
            np.zeros((size, *shape)),
            np.multiply.outer(np.eye(size), np.ones(shape)),
            np.zeros(shape),
        )
        for at_zero, slope in zip(self.at_zero, self.slopes, strict=True):
            seen = np.einsum("qk...,q...->k...", root, slope)
            variance, along = 1 + np.sum(seen**2, axis=0), np.einsum("qk...,k...->q...", root, seen)
            mean += along * (at_zero - np.sum(slope * mean, axis=0)) / variance
            root -= along[:, None] * (seen / (variance + np.sqrt(variance)))
            narrowing += np.log(variance) / 2
        return mean, root, narrowing


class _Way:
    """From the start of a row's interval to its readings, as a function of u (q, ...)."""

    def __init__(self, particles: Particles, row: int, start: Floats, readings: list[int]) -> None:
        self._particles, self._row, self._start, self._readings = particles, row, start, readings
        series, is_exact = particles.series, particles.design.scheme == EXACT
        self._moves = bool(series.intervals[row] > 0)
        # A nonlinear flow of several states can fold a wide prior, and steps would find only one way to the reading.
        is_unfolded = is_exact or particles.size == 1 or not self._moves
        self._of_prior = particles.size if series.from_the_prior[row] and is_unfolded else 0
        self.size = self._of_prior + (particles.noises if self._moves else 0)
        self._drawn = particles.brownian_increments(row) if self._moves and not is_exact else None
        self._directions: Floats | None = None  # (q, g, ...), if only these are guided
        self._rest: Floats | float = 0.0  # and the part of u across them

    def narrow(self, draws: Floats) -> None:
        """To one direction for each reading, with these draws across. A Gaussian could not follow a curved valley."""
        origin = np.zeros(draws.shape)
        directions: list[Floats] = []
        for slope in np.nan_to_num(self._slopes(origin, *self.predictions(origin))):  # Gram and Schmidt
            own = slope - sum(each * np.sum(each * slope, axis=0) for each in directions)
            length = np.linalg.norm(own, axis=0)
            directions.append(np.where(length > _DIFFERENCE * np.linalg.norm(slope, axis=0), own / length, 0))
        self._rest = draws - sum(each * np.sum(each * draws, axis=0) for each in directions)
        self._directions, self.size = np.stack(directions, axis=1), len(directions)

    def take(self, numbers: Floats) -> None:
        if self._directions is not None:
            numbers = self._rest + np.einsum("qg...,g...->q...", self._directions, numbers)
        particles, row, (of_prior, of_noise) = self._particles, self._row, np.split(numbers, [self._of_prior])
        if self._of_prior:
            particles.place_in_prior(row, of_prior)
        else:
            particles.states[:] = self._start
        if self._drawn is not None:
            particles.step_again(row, of_noise - self._drawn)
        elif self._moves:
            particles.step_exactly(row, of_noise)
        particles.observe(row)

    def predictions(self, numbers: Floats) -> tuple[Floats, Floats]:
        """The readings' means and deviations (g, ...)."""
        self.take(numbers)
        particles, readings = self._particles, np.array(self._readings)
        means, variances = (particles.by_row[first + readings] for first in (0, particles.rows.first_draw))
        return means, np.sqrt(np.maximum(variances, TINY_SQUARE))

    def _slopes(self, numbers: Floats, means: Floats, deviations: Floats) -> Floats:
        nearby = (self.predictions(numbers + _DIFFERENCE * axis[:, None, None])[0] for axis in np.eye(self.size))
        return np.stack([(each - means) / (_DIFFERENCE * deviations) for each in nearby], axis=1)

    def linearised(self) -> _Linearisation:
        """About each particle's best u. One that has arrived moves no more, whatever the others of its batch do."""
        values = self._particles.series.values[self._row, self._readings, None, None]
        numbers, found = np.zeros((self.size, *self._particles.log_weights.shape)), None
        is_moving = np.ones(numbers.shape[1:], dtype=bool)
        for _ in range(_MOST_STEPS):
            means, deviations = self.predictions(numbers)
            errors = (values - means) / deviations
            if found:
                best = found.posterior()[0]
                is_moving &= (
                    np.linalg.norm(np.vstack([errors - found.errors(numbers), best - numbers]), axis=0) > _CLOSE_ENOUGH
                )
                if not is_moving.any():
                    break
            slopes = self._slopes(numbers, means, deviations)
            new = _Linearisation(errors + np.einsum("gq...,q...->g...", slopes, numbers), slopes)
            is_usable = is_moving & np.isfinite(new.at_zero).all(axis=0)
            earlier = found or _Linearisation(np.zeros(1), np.zeros(1))
            found = _Linearisation(*(np.where(is_usable, *both) for both in zip(new, earlier, strict=True)))
            step = found.posterior()[0] - numbers
            numbers += is_moving * step / np.maximum(np.linalg.norm(step, axis=0) / _LONGEST_STEP, 1)
        assert found
        return found


def guide(particles: Particles, row: int, start: Floats) -> None:
    """The particles have gone from `start` to the row. Only their predicted readings stay those of that way."""
    series = particles.series
    readings = [
        j for j in particles.guiding_readings if not (np.isnan(series.values[row, j]) or series.censoring[row, j])
    ]
    if not (readings and (way := _Way(particles, row, start, readings)).size):
        return
    with particles.keeping_predicted_readings():
        _guide_along(way, particles, row, len(readings))


def _guide_along(way: _Way, particles: Particles, row: int, readings: int) -> None:
    generators = [particles.generator(replica, row) for replica in range(particles.replicas)]

    def normal_numbers() -> Floats:
        return np.stack([each.standard_normal((way.size, particles.count)) for each in generators], axis=1)

    if way.size > readings:
        way.narrow(normal_numbers())
    linear, draws = way.linearised(), normal_numbers()
    mean, root, narrowing = linear.posterior()
    is_guided = np.array([each.random(particles.count) for each in generators]) > _UNGUIDED_SHARE
    numbers = np.where(is_guided, mean + np.einsum("qk...,k...->q...", root, draws), draws)
    way.take(numbers)

    # The logarithm of the proposal's density over that of a standard normal u.
    distance = np.sum((numbers - mean) ** 2, axis=0) + np.sum(
        (linear.errors(numbers) - linear.errors(mean)) ** 2, axis=0
    )
    excess = narrowing + (np.sum(numbers**2, axis=0) - distance) / 2
    particles.log_weights[:] -= np.logaddexp(np.log(_UNGUIDED_SHARE), np.log(1 - _UNGUIDED_SHARE) + excess)
