"""Finds the readings that may favour paths beyond all particles, from the moments of a small run."""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import TINY, Arrays, Floats
from mlenkf_engine.filters.ensemble.particle.likelihoods import Likelihood
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.calculus import evaluate

_DISTANCES = np.arange(-12, 12.5, 0.5)  # in deviations of the prediction
_MIDDLE = len(_DISTANCES) // 2
_ALL_THE_REST = 1e6  # such steps beyond the last
_BEYOND_PARTICLES = 5  # such deviations
_TELLING_SHARE = 0.01  # of a row's variance
# Of Page's cumulative sum. Two outliers on one side raise its alarm, and ordinary rows do so once in a thousand.
_LARGEST_SURPRISE, _ORDINARY_SURPRISE, _ALARM = 3, 1, 3
_EXCESS_OF_STUDENT = 1.8  # over its degrees of freedom: the share by which its deviance exceeds a normal reading's
_FEWEST_EFFECTIVE = 5
_ROWS_OF_A_CONTINUED_RUN = 4
_ONSET = 0.6  # of the largest surprise in a stretch
_DIFFERENCE = 1e-3  # in deviations, for a slope


class Beliefs(NamedTuple):
    """What a run found, on the scale of the update. Arrays are (N, d)."""

    mean: Floats
    deviation: Floats
    predicted_mean: Floats
    predicted_deviation: Floats
    scores: ReadingScores
    effective: Floats  # (N,), members
    of_readings: tuple[Floats, Floats]  # (N, m) each: the predicted mean, and its deviation without the reading's error

    @classmethod
    def of(cls, problem: Problem, run: Arrays) -> "Beliefs":
        """From the record of a single replica."""
        logs, moments = problem.system.log_states, []
        for kind in ("", "predicted_"):
            mean, variance = run[f"{kind}mean"][:, 0].copy(), np.maximum(run[f"{kind}variance"][:, 0], 0)
            variance[:, logs] = np.log1p(variance[:, logs] / mean[:, logs] ** 2)
            mean[:, logs] = np.log(mean[:, logs]) - variance[:, logs] / 2
            moments += [mean, np.sqrt(variance)]
        series, scores = problem.series, ReadingScores(run["scores"][:, 0])
        variances = [each.variance for each in problem.system.distributions]
        noises = evaluate(variances, series.times, series.inputs, run["predicted_mean"][:, 0].T)
        spread = np.sqrt(np.maximum([own - noise for own, noise in zip(scores.variance.T, noises, strict=True)], 0)).T
        return cls(
            moments[0], moments[1], moments[2], moments[3], scores, run["effective"][:, 0], (scores.prediction, spread)
        )


class Stretch(NamedTuple):
    """Rows of one series on which the readings lie to one side of the particles."""

    first: int
    last: int
    readings: list[int]


def surprises(problem: Problem, beliefs: Beliefs) -> tuple[Floats, Floats]:
    """Returns two arrays (N, m): how far each reading lies from its prediction, and what may be missed for that.

    The first is signed, and about standard normal under the model. The second is the share of the row's variance that
    comes from beyond the particles, if the prediction has normal tails.
    """
    rows, found = np.arange(len(problem.series)), []
    for j, distribution in enumerate(problem.system.distributions):
        likelihood = Likelihood(problem, j, rows, beliefs.predicted_mean)
        mean, deviation = (each[:, j, None] / likelihood.trials[:, None] for each in beliefs.of_readings)
        surprise, missed = _surprise(likelihood, mean + _DISTANCES * deviation)
        if distribution.centre.op is not Op.STATE:  # a reading may be skewed where the states are normal
            centres = _along_the_steepest_line(beliefs, likelihood)
            below, middle, above = centres[:, np.isin(_DISTANCES, [-1, 0, 1])].T
            # Where the line's values are unlike the particles' own, they have several modes and it shows nothing.
            is_alike = np.maximum(4 * np.abs(middle - mean[:, 0]), deviation[:, 0] / 2) < np.abs(above - below)
            other, also_missed = is_alike * np.array(_surprise(likelihood, centres))
            surprise, missed = np.where(np.abs(other) > np.abs(surprise), other, surprise), np.fmax(missed, also_missed)
        found.append([surprise, missed])
    surprise, missed = np.stack(found, axis=2)
    return surprise, missed


def _surprise(likelihood: Likelihood, centres: Floats) -> tuple[Floats, Floats]:
    """`centres` (N, distances) are the reading's at each distance from the prediction."""
    peak = likelihood.peak_near(centres[:, _MIDDLE])
    # A sharp reading lies between two distances, so each distance stands for all values up to the next one out.
    beyond = centres[:, [0, -1]] + _ALL_THE_REST * (centres[:, [0, -1]] - centres[:, [1, -2]])
    ends = np.column_stack([beyond[:, 0], centres, beyond[:, 1]])
    nearest = np.clip(peak[:, None], np.fmin(ends[:, :-1], ends[:, 1:]), np.fmax(ends[:, :-1], ends[:, 1:]))
    distances, values = np.insert(_DISTANCES, _MIDDLE, 0), likelihood.at(np.column_stack([peak, nearest]))
    deviance = 2 * np.maximum(values[:, :1] - values[:, 1:], 0)

    calibrated = distances**2 + deviance / (1 + _EXCESS_OF_STUDENT / likelihood.degrees_of_freedom[:, None])
    surprise = np.sign(peak - centres[:, _MIDDLE]) * np.sqrt(calibrated.min(axis=1)) * likelihood.is_read
    costs = distances**2 + deviance
    weights = np.exp((costs.min(axis=1, keepdims=True) - costs) / 2)
    squares = (distances - distances[costs.argmin(axis=1), None]) ** 2 + 1
    missed = np.max(weights * squares * (np.abs(distances) >= _BEYOND_PARTICLES), axis=1)
    return np.nan_to_num(surprise), np.nan_to_num(missed)


def _along_the_steepest_line(beliefs: Beliefs, likelihood: Likelihood) -> Floats:
    """Returns the reading's centre (N, distances) as the states move in the way that changes it most."""
    mean, deviation, size = beliefs.predicted_mean[:, None], beliefs.predicted_deviation[:, None], len(beliefs.mean.T)
    nearby = likelihood.centre(mean + _DIFFERENCE * deviation * np.eye(size + 1, size, -1))
    slopes = nearby[:, None, 1:] - nearby[:, None, :1]
    direction = slopes / (np.linalg.norm(slopes, axis=2, keepdims=True) + TINY)
    return likelihood.centre(mean + _DISTANCES[:, None] * deviation * direction)


def stretches(problem: Problem, surprise: Floats, missed: Floats) -> list[Stretch]:
    """Returns those that need a closer look, in order. They do not overlap."""
    is_suspect = missed.max(axis=1) > _TELLING_SHARE
    is_read = ~np.isnan(problem.series.values)
    for j in range(surprise.shape[1]):
        for side in (-1, 1):
            for first, last in _runs(problem, side * surprise[:, j], is_read[:, j]):
                is_suspect[first : last + 1] = True
    joins_the_next = np.append(is_suspect[1:] & is_suspect[:-1] & (np.diff(problem.series.numbers) == 0), False)
    firsts, lasts = (np.flatnonzero(is_suspect & ~np.roll(joins_the_next, shift)) for shift in (1, 0))
    found = []
    for first, last in zip(firsts.tolist(), lasts.tolist(), strict=True):
        sizes = np.abs(surprise[first : last + 1]).sum(axis=0)
        found.append(Stretch(first, last, np.flatnonzero(sizes >= _ONSET * sizes.max()).tolist()))
    return found


def is_too_sharp(beliefs: Beliefs, surprise: Floats) -> bool:
    """Tells whether the run first collapsed at an ordinary reading. Its later surprises are then its own fault."""
    first = np.flatnonzero(beliefs.effective < _FEWEST_EFFECTIVE)[:1]
    return bool(len(first) and np.abs(surprise[first]).max() < _LARGEST_SURPRISE)


def continues_a_run(problem: Problem, beliefs: Beliefs, surprise: Floats) -> bool:
    """Tells whether a run of surprises began in the parent's rows, of which only the likelihood's terms are left."""
    is_read = ~np.isnan(problem.series.values)
    if not (problem.parent_arrays and is_read.any()):
        return False
    rows = np.flatnonzero(is_read.any(axis=1))[:_ROWS_OF_A_CONTINUED_RUN]
    ordinary_term = -np.sum(np.log(2 * np.pi * beliefs.scores.variance[rows[0], is_read[rows[0]]] + TINY) + 1) / 2
    terms = problem.parent_arrays["terms"].mean(axis=0)
    earlier = np.sqrt(2 * np.maximum(ordinary_term - terms[terms != 0], 0))
    # Their sides are unknown, so more of them counts as ordinary.
    inherited = _capped_sums(np.minimum(earlier - 2 * _ORDINARY_SURPRISE, _LARGEST_SURPRISE - _ORDINARY_SURPRISE))[-1]
    own = np.minimum([surprise[rows], -surprise[rows]], _LARGEST_SURPRISE) - _ORDINARY_SURPRISE
    return bool(inherited > _ORDINARY_SURPRISE and inherited + np.cumsum(own, axis=1).max() >= _ALARM)


def _capped_sums(gains: Floats) -> Floats:
    """Returns Page's sums, from 0 before the first gain. They are capped, so that they fall soon after a long run."""
    return np.array(list(accumulate(gains, lambda total, gain: min(max(total + gain, 0), _ALARM), initial=0.0)))


def _runs(problem: Problem, surprise: Floats, is_read: Floats) -> list[tuple[int, int]]:
    """Returns the first and the last row of each run of surprises above 0."""
    gains = np.where(is_read, np.minimum(surprise, _LARGEST_SURPRISE) - _ORDINARY_SURPRISE, 0)
    unbounded = np.cumsum(np.append(0, gains))
    if np.max(unbounded - np.minimum.accumulate(unbounded)) < _ALARM:
        return []
    found = []
    for begin, end in zip(problem.series.firsts, np.unique(problem.series.ends), strict=True):
        sums = _capped_sums(gains[begin:end])[1:]
        for rows in np.split(np.arange(begin, end), np.flatnonzero(sums == 0)):
            if (is_alarmed := (sums[rows - begin] == _ALARM) & is_read[rows]).any():
                sizes = np.minimum(surprise[rows], 2 * _LARGEST_SURPRISE)
                last = int(rows[is_alarmed][-1])
                found.append((min(int(rows[np.argmax(sizes >= _ONSET * sizes.max())]), last), last))
    return found
