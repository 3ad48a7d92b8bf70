"""Each state's quantiles, at the q probabilities that the job names."""

from collections.abc import Iterator
from functools import lru_cache, partial

import numpy as np
import scipy  # which loads `special` on its first use, and so never in the API process

from mlenkf_engine.arrays import TINY_SQUARE, Arrays, Flags, Floats, Integers
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.angles import within_a_turn
from mlenkf_engine.filters.promise import PROBABILITY, ROUNDING, Promise
from mlenkf_engine.filters.statistics.statistic import Gaussians, Sample, Statistic
from mlenkf_engine.filters.target import Target
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.schema.statistics import Quantiles, Statistics

_NEIGHBOUR_DISTANCE = 0.04  # in probability: twice what is promised, so that the slope covers the errors that matter
_MOST_OF_A_TAIL = 0.9  # a neighbour stays this share of the way to probability 0 or 1
_MOST_SPREADS = 1.5  # however it bends, an average of quantiles lies about as near as the furthest of them


class QuantileStatistic(Statistic):
    """A planned run also takes `neighbours`, the quantiles a little below and above each, which tell the density.

    A pilot run takes `ranks` in place of both.
    """

    field = "quantiles"
    reported = ("quantiles",)
    work_for_a_value = 10  # sorting

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self._probabilities = asked = np.array(self.asked.quantiles)
        self._distances = np.minimum(_NEIGHBOUR_DISTANCE, _MOST_OF_A_TAIL * np.array([asked, 1 - asked]))  # (2, q)
        below, above = self._distances
        self._taken = (*asked, *(asked - below), *(asked + above)) if problem.is_planned else (*asked,)

    @staticmethod
    def is_asked_for(asked: Statistics) -> bool:
        return bool(asked.quantiles)

    @property
    def recorded_numbers(self) -> int:
        return len(self._taken) * len(self.states)

    @property
    def reported_numbers(self) -> int:
        return 2 * len(self._probabilities) * len(self.states)

    def of_sample(self, sample: Sample, shared: Arrays) -> Arrays:
        if sample.is_coupled:
            return {"ranks": _ranks_between(sample.values, sample.weights, (*self._probabilities,)).swapaxes(0, 1)}
        found = _quantiles(sample.values, sample.weights, self._taken).swapaxes(0, 1)
        found = found.reshape(len(found), -1, len(self._probabilities), len(self.states))
        if self.problem.is_planned and self.problem.has_particles:
            found[:, 1:] = found[:, :1] + self._moves_between_copies(sample.values)
        return {"quantiles": found[:, 0]} | ({"neighbours": found[:, 1:]} if self.problem.is_planned else {})

    def _moves_between_copies(self, values: Floats) -> Floats:
        """(replicas, 2, q, d), to the neighbours. One particle's copies may span both, and would hide the density."""
        moves, sides = np.zeros((len(values), *self._distances.shape, values.shape[1])), np.array([[-1], [1]])
        distances, members = sides * self._distances, values.shape[2]
        for replica, state in np.ndindex(values.shape[:2]):
            distinct, copies = np.unique(values[replica, state], return_counts=True)
            if (last := len(distinct) - 1) > 0:
                ends = np.cumsum(copies) / members
                own, other = (np.searchsorted(ends[:-1], self._probabilities + each) for each in (0, distances))
                other = np.where(other == own, own + sides, other)
                other = np.where((other < 0) | (other > last), own - sides, other)
                middles = ends - copies / members / 2
                slopes = (distinct[other] - distinct[own]) / (middles[other] - middles[own])
                moves[replica, ..., state] = slopes * distances
        return moves

    def of_gaussians(self, beliefs: Gaussians) -> tuple[Arrays, Arrays]:
        values = beliefs.at_scores(scipy.special.ndtri(self._probabilities))
        return {"quantiles": values}, {"quantiles": np.zeros_like(values)}

    def promises(self, found: Arrays, target: Target, no_spread: Flags) -> Iterator[Promise]:
        subject, names, every = "the quantiles of {}", [*map(quoted, self.states)], slice(None)
        if "ranks" in found:
            yield Promise(subject, names, "ranks", every, np.where(no_spread[:, None], np.inf, PROBABILITY))
        elif "quantiles" in found:
            moves = np.abs(found["neighbours"] - found["quantiles"][:, None])
            slopes = (moves / self._distances[..., None]).swapaxes(0, 1)  # (2, N, q, d), below and above
            allowed = np.where(no_spread[:, None], np.inf, self._allowed_move(found["quantiles"], slopes))
            size_bias = partial(self._bias_of_averaging, slopes, np.isinf(allowed))
            yield Promise(subject, names, "quantiles", every, allowed, size_bias=size_bias)

    def _allowed_move(self, quantiles: Floats, slopes: Floats) -> Floats:
        """How far each may move before its probability is off by what is promised. In a far tail, that is inward."""
        probabilities, (below, above) = self._probabilities[:, None], slopes
        in_a_far_tail = [probabilities <= PROBABILITY, probabilities >= 1 - PROBABILITY]
        slope = np.select(in_a_far_tail, [above, below], (below + above) / 2)
        return np.asarray(np.maximum(PROBABILITY * slope, ROUNDING * np.abs(quantiles) + TINY_SQUARE))

    def _bias_of_averaging(self, slopes: Floats, is_exempt: Flags, members: int) -> Floats:
        """The average of replicas' quantiles is off where the quantile function bends, as it does beside an atom."""
        asked = self._probabilities
        spread = np.sqrt(asked * (1 - asked) / members)[:, None]  # of a replica's quantile, in probability
        below, above = slopes + TINY_SQUARE
        bend = np.abs(np.log(above / below)) / self._distances.sum(axis=0)[:, None]
        bias = spread * np.minimum(bend * spread, _MOST_SPREADS) / PROBABILITY
        return np.asarray(np.where(is_exempt, 0, bias).max(axis=(0, 1)))

    def report(self, values: Arrays, errors: Arrays) -> Quantiles:
        found = within_a_turn(values["quantiles"], self.problem.system.state_periods)
        return Quantiles(probabilities=self._probabilities, values=found, standard_errors=errors.get("quantiles"))


def _quantiles(values: Floats, weights: Floats, probabilities: tuple[float, ...]) -> Floats:
    """(q, replicas, d), of the monotone rearrangement of the distribution function F.

    The rearranged quantile is the least value plus the length of the set where F < p. Each member's jump is
    spread over the width of one level-0 weight, which on one level gives the usual interpolated quantile.
    """
    size = round(1 / weights[0])
    if size == len(weights):
        ordered = np.sort(values, axis=-1)
        left, share = _positions(size, probabilities)
        below = ordered.take(left, axis=-1)
        return np.asarray(below + share * (ordered.take(left + 1, axis=-1) - below)).transpose(2, 0, 1)
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    below, gaps = size * np.cumsum(weights[order[..., :-1]], axis=-1), np.diff(ordered, axis=-1)
    return np.array([ordered[..., 0] + np.vecdot(gaps, np.clip(p * size + 0.5 - below, 0, 1)) for p in probabilities])


@lru_cache(maxsize=8)
def _positions(size: int, probabilities: tuple[float, ...]) -> tuple[Integers, Floats]:
    """Of each quantile among sorted members: the member below it, and its share of the way to the next."""
    position = np.clip(np.array(probabilities) * size - 0.5, 0, size - 1)
    left = np.minimum(position.astype(int), size - 2)
    return left, position - left


def _ranks_between(values: Floats, weights: Floats, probabilities: tuple[float, ...]) -> Floats:
    """(q, replicas, d): the measure up to the point midway between the quantiles of two coupled filters.

    Filters that pile different shares of their members on a bound differ in this, though their quantiles are equal.
    """
    found = _quantiles(values, weights, probabilities)
    middle = (found + np.roll(found, len(values) // 2, axis=1)) / 2
    return np.array([(values <= each[..., None]) @ weights for each in middle])
