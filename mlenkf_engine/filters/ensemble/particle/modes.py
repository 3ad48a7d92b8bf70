"""Finds modes of the path's posterior over a window of rows, from many starts at once, by Gauss-Newton steps.

A start is a guess at how the states got to a stretch of far readings: they left the readings behind for some rows,
and met them again after those. Each step is a Kalman smoother of the model linearised about the path, in which a
reading is Gaussian with the precision that gives its likelihood's slope there. For Student's t this is the EM
algorithm. The modes only steer particles, so an error here costs variance and adds no bias.

There are n rows, K starts and d states, which are on the scale of the update.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import TINY, Flags, Floats, Integers
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.ensemble.particle.likelihoods import Likelihood, by_row
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.particle.surprises import Beliefs
from mlenkf_engine.filters.ensemble.twists import Twist
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.problem.problem import Problem

_MOST_STEPS, _SETTLED = 16, 0.1  # the second is a change of the log-evidence
_HOPELESS = -60  # a start with such a log-evidence need not settle, unless it still gains much
_DIFFERENCE = 1e-4  # in deviations, for a slope
_NEAREST = 0.01  # in widths: nearer to its peak, a likelihood's slope is lost in rounding
_MOST_HALVINGS = 30
_ROUNDING = 1e-9  # of a state
_MEMBERS_FOR_A_START = 512
_CURVATURE_STEP = 0.3  # in widths
_WIDENING = 0.75  # the factor on the readings' curvature in a twist


class Starts(NamedTuple):
    """Arrays (K,). The rows count from the first of the job."""

    leaves: Integers  # the first row whose readings are ignored
    arrives: Integers  # the first whose far readings are believed
    horizon: Integers  # the last that counts
    side: Integers  # in deviations: where the search begins, since a nonlinear reading may be met on either side


class Modes(NamedTuple):
    starts: Starts
    evidence: Floats  # (K,), the logarithm of the readings' likelihood along the mode, less that which the run found
    path: Floats  # (n + 1, K, d), from the row before the window
    deviation: Floats  # the same
    twists: list[Twist]  # (n,)


class _Move(NamedTuple):
    """A row takes the states from the path plus x to the path plus `matrix` x + `spread` u + `offset`."""

    matrix: Floats  # (K, d, d)
    spread: Floats  # (K, d, q)
    offset: Floats  # (K, d)


class _Reading(NamedTuple):
    """One reading as a Gaussian one. Arrays are (n, K, ...)."""

    centre: Floats
    slopes: Floats  # of the centre, in the states
    slope: Floats  # of the log-likelihood, in the centre
    precision: Floats
    log_likelihood: Floats


class Window:
    """Some rows of one series, and what a small run believed on them."""

    def __init__(
        self, problem: Problem, beliefs: Beliefs, rows: Integers, particles_for: Callable[[int], Particles]
    ) -> None:
        """`particles_for` makes a single replica of so many members."""
        self.rows, self._problem, self._particles_for = rows, problem, particles_for
        self._terms = np.cumsum(beliefs.scores.log_likelihood[rows, 0])
        mean, deviation = self._before_the_rows(beliefs)
        # These three are (n + 1, d), from the row before the window.
        self._guess = np.vstack([mean, beliefs.mean[rows]])
        self._predicted = np.vstack([mean, beliefs.predicted_mean[rows]])
        self._deviation = np.vstack([deviation, beliefs.predicted_deviation[rows]])
        self._of_readings = [each[rows] for each in beliefs.of_readings]
        readings = range(len(problem.system.observe))
        self._likelihoods = [Likelihood(problem, j, rows, beliefs.mean[rows]) for j in readings]

    def _before_the_rows(self, beliefs: Beliefs) -> tuple[Floats, Floats]:
        """Returns a mean and a deviation (d,). The draws from a prior count among the first row's own numbers."""
        first = int(self.rows[0])
        if self._problem.series.from_the_prior[first]:
            return beliefs.predicted_mean[first], np.zeros(beliefs.mean.shape[1])
        if first:
            return beliefs.mean[first - 1], beliefs.deviation[first - 1]
        particles = self._particles_for(_MEMBERS_FOR_A_START)
        particles.begin()
        states = particles.on_the_update_scale(particles.own_states[:, 0])
        return states.mean(axis=1), states.std(axis=1)

    def distances(self, modes: Modes) -> Floats:
        """Returns how many deviations (n + 1, K) each mode lies from the run's predictions, up to its horizon."""
        counts = np.append(self.rows[0], self.rows)[:, None] <= modes.starts.horizon
        found = self.apart(modes.path, self._predicted[:, None], self._deviation[:, None])
        # Particles on two sides of a nonlinear reading span much that they do not visit, and only the reading shows it.
        for j, likelihood in enumerate(self._likelihoods):
            mean, deviation = (each[:, j, None] for each in self._of_readings)
            error = likelihood.centre(modes.path[1:]) * likelihood.trials[:, None] - mean
            error = nearest_to(0, error, self._problem.system.reading_periods[j])
            found[1:] = np.fmax(
                found[1:], np.abs(error) / np.maximum(deviation, (likelihood.width * likelihood.trials)[:, None])
            )
        return np.where(counts, found, 0)

    def apart(self, path: Floats, other: Floats, deviation: Floats) -> Floats:
        """Returns their largest difference in any state, in units of the deviation."""
        difference = nearest_to(0, path - other, self._problem.system.state_periods)
        return np.asarray(np.max(np.abs(difference) / (deviation + _ROUNDING * np.abs(path) + TINY), axis=-1))

    def search(self, starts: Starts, far_readings: list[int], heartbeat: Callable[[], None]) -> Modes:
        count, size = len(starts.side), self._guess.shape[1]
        sizes = list(map(self._particles_for(1).numbers_in, self.rows))
        particles = self._particles_for(count * (1 + size + max(sizes)))
        numbers = [np.zeros((count, each)) for each in sizes]
        path = self._guess[:, None] + starts.side[:, None] * self._deviation[:, None]
        is_forced, evidence = np.ones(count, dtype=bool), np.full(count, -np.inf)
        for steps_left in reversed(range(_MOST_STEPS)):
            heartbeat()
            moves = self._moves(particles, path, numbers)
            readings = [
                self._reading(likelihood, path[1:], starts, is_forced, j in far_readings)
                for j, likelihood in enumerate(self._likelihoods)
            ]
            found, twists = _backward(path, moves, readings)
            found -= self._terms[starts.horizon - self.rows[0]]
            changes, best_numbers, deviation = _forward(moves, twists)

            gain, evidence = np.abs(found - evidence), np.where(is_forced | np.isnan(found), -np.inf, found)
            is_settled = (gain < _SETTLED) | (found + steps_left * gain < _HOPELESS) | np.isnan(found)
            if is_settled.all() or not steps_left:
                break
            pairs = zip(self._likelihoods, readings, strict=True)
            share = np.min([_trusted_share(*pair, path[1:], changes[1:]) for pair in pairs], axis=0)
            path = path + share[:, None] * changes
            numbers = [old + share[:, None] * (best - old) for old, best in zip(numbers, best_numbers, strict=True)]
            is_forced &= share < 1
        readings = [_widened(*pair) for pair in zip(self._likelihoods, readings, strict=True)]
        return Modes(starts, evidence, path, deviation, _backward(path, moves, readings)[1][1:])

    def _differences(self, path: Floats, places: slice) -> Floats:
        return np.asarray(_DIFFERENCE * (self._deviation[places, None] + _DIFFERENCE * np.abs(path)) + TINY)

    def _moves(self, particles: Particles, path: Floats, numbers: list[Floats]) -> list[_Move]:
        """Linearises the model's own steps by differences. The first move leads to the row before the window."""
        (_, count, size), periods = path.shape, self._problem.system.state_periods
        at_first = np.tile(np.diag(self._deviation[0]), (count, 1, 1))
        moves = [_Move(np.zeros((count, size, size)), at_first, self._guess[0] - path[0])]
        differences = self._differences(path, slice(None))
        for place, (row, own) in enumerate(zip(self.rows.tolist(), numbers, strict=True)):
            steps = np.hstack([differences[place], np.full(own.shape, _DIFFERENCE)])
            inputs = steps.shape[1]
            points = np.hstack([path[place], own])[:, None] + steps[:, None] * np.eye(inputs + 1, inputs, -1)
            ends = particles.follow(row, points.reshape(-1, inputs).T).T.reshape(count, -1, size)
            matrix, spread = np.split(((ends[:, 1:] - ends[:, :1]) / steps[..., None]).mT, [size], axis=2)
            moves.append(
                _Move(matrix, spread, nearest_to(0, ends[:, 0] - path[place + 1], periods) - _times(spread, own))
            )
        return moves

    def _reading(
        self, likelihood: Likelihood, path: Floats, starts: Starts, is_forced: Flags, is_far: bool
    ) -> _Reading:
        """While a start is forced, its guess decides which readings are believed."""
        size, rows, steps = path.shape[2], self.rows[:, None], self._differences(path, slice(1, None))
        nearby = likelihood.centre(path[:, :, None] + steps[:, :, None] * np.eye(size + 1, size, -1))
        centre, slopes = nearby[..., 0], (nearby[..., 1:] - nearby[..., :1]) / steps
        peak, width = likelihood.peak_near(centre), by_row(likelihood.width, centre)

        error = np.copysign(np.maximum(np.abs(peak - centre), _NEAREST * width), peak - centre)
        here, nearer = likelihood.at(peak - error), likelihood.at(peak - (1 - _NEAREST) * error)
        precision = np.maximum(nearer - here, 0) / (error**2 * (_NEAREST - _NEAREST**2 / 2))
        guessed = (is_far & (rows >= starts.arrives)) / width**2
        precision = np.where(is_forced & (rows >= starts.leaves), guessed, precision)
        counts = (rows <= starts.horizon) & likelihood.is_read[:, None]
        slope, precision, here = np.where(counts, [precision * (peak - centre), precision, here], 0)
        return _Reading(centre, np.where(counts[..., None], slopes, 0), slope, precision, here)


def _times(matrices: Floats, vectors: Floats) -> Floats:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def _widened(likelihood: Likelihood, reading: _Reading) -> _Reading:
    """EM's precision would make a twist too narrow, so this one follows the likelihood's curvature. Its slope stays."""
    step = np.copysign(_CURVATURE_STEP * by_row(likelihood.width, reading.centre), reading.slope)
    here, near, far = (likelihood.at(reading.centre + k * step) for k in range(3))
    curvature = np.fmin(np.maximum((2 * near - here - far) / step**2, 0), reading.precision)
    return reading._replace(precision=_WIDENING * curvature)


def _backward(path: Floats, moves: list[_Move], readings: list[_Reading]) -> tuple[Floats, list[Twist]]:
    """The backward information filter. Returns the log-likelihood (K,) of all readings, and each move's twist."""
    slopes = np.sum([each.slope[..., None] * each.slopes for each in readings], axis=0)
    scaled = [np.sqrt(each.precision)[..., None] * each.slopes for each in readings]
    curvatures = np.sum([each[..., None] * each[..., None, :] for each in scaled], axis=0)
    value = np.sum([each.log_likelihood for each in readings], axis=(0, 1))
    slope, curvature, twists = np.zeros(slopes.shape[1:]), np.zeros(curvatures.shape[1:]), []
    for place, (matrix, spread, offset) in reversed(list(enumerate(moves))):
        if place:
            slope, curvature = slope + slopes[place - 1], curvature + curvatures[place - 1]
        added = spread @ spread.mT
        inverse, log_determinant = _inverted(np.eye(added.shape[1]) + curvature @ added)
        blurred_slope, blurred = _times(inverse, slope), inverse @ curvature
        pull, feedback = blurred_slope - _times(blurred, offset), blurred @ matrix
        value += (np.vecdot(slope, _times(added, blurred_slope)) - log_determinant) / 2
        value += np.vecdot(blurred_slope + pull, offset) / 2
        precision, slope, curvature = curvature, _times(matrix.mT, pull), matrix.mT @ feedback
        twists.append(Twist(path[max(place - 1, 0)], slope, curvature, spread, pull, feedback, precision, blurred))
    return value, twists[::-1]


def _inverted(matrices: Floats) -> tuple[Floats, Floats]:
    """Returns the inverses and the log-determinants, with NaN for a start whose path has run away."""
    if matrices.shape[1] == 1:
        return 1 / matrices, np.log(matrices[:, 0, 0])
    sign, logarithm = np.linalg.slogdet(matrices)
    is_sound = (sign > 0) & np.isfinite(logarithm)
    inverse = np.linalg.inv(np.where(is_sound[:, None, None], matrices, np.eye(matrices.shape[1])))
    return inverse, np.where(is_sound, logarithm, np.nan)


def _forward(moves: list[_Move], twists: list[Twist]) -> tuple[Floats, list[Floats], Floats]:
    """Returns the linear model's mode as changes (n + 1, K, d) to the path, its numbers, and its deviations."""
    change, covariance = np.zeros(moves[0].offset.shape), np.zeros(moves[0].matrix.shape)
    changes, numbers, variances = [], [], []
    for (matrix, spread, offset), twist in zip(moves, twists, strict=True):
        numbers.append(_times(spread.mT, twist.pull - _times(twist.feedback, change)))
        change = _times(matrix, change) + _times(spread, numbers[-1]) + offset
        added = spread @ spread.mT
        kept = matrix - added @ twist.feedback
        covariance = kept @ covariance @ kept.mT + added - added @ twist.blurred @ added
        changes.append(change)
        variances.append(diagonal(covariance))
    return np.array(changes), numbers[1:], np.sqrt(np.maximum(variances, 0))


def _trusted_share(likelihood: Likelihood, reading: _Reading, path: Floats, changes: Floats) -> Floats:
    """Returns the largest share (K,) of the changes over which the reading stays roughly linear."""
    shares, foretold = np.ones(path.shape[1]), np.vecdot(reading.slopes, changes)
    for _ in range(_MOST_HALVINGS):
        actual = likelihood.centre(path + shares[:, None] * changes) - reading.centre
        miss = np.where(reading.precision > 0, reading.precision * (actual - shares * foretold) ** 2, 0).sum(axis=0)
        allowed = 1 + np.sum(reading.precision * (shares * foretold) ** 2, axis=0) / 4
        is_too_long = ~(miss <= allowed) & np.isfinite(allowed)
        if not is_too_long.any():
            break
        shares[is_too_long] /= 2
    return shares
