"""What `met` promises of each part of a result.

A promise gives one check for each state, reading or expectation. All K checks of a job stand in one vector, with the
filtered means first, and every error in it is in units of what the promise allows.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.measure import distances_to_neighbours
from mlenkf_engine.errors import quoted
from mlenkf_engine.planning.target import VANISHED, Target, rms
from mlenkf_engine.symbolic.operations import Op
from mlenkf_engine.symbolic.parser import COMPARISONS

DEVIATION_SHARE = 0.05
PROBABILITY = 0.02
VARIANCE_SHARE = 1 - (1 - DEVIATION_SHARE) ** 2
_INTEGRAND_SHARE = 0.5  # of its variance: unless that is known so well, an expectation's error bar is not
_ROUNDING = 1e-12  # of a mean: a smaller deviation cannot be told from none
_FORGOTTEN = 1e-6  # of a deviation: what is left of it after one interval may count as none
_UNJUDGED = ("readings", "repair", "level_mean", "level_variance")
_MOST_EDGES = 16  # of a histogram that are judged, evenly spread


@dataclass(frozen=True)
class Promise:
    subject: str  # in a message, with {} for what it is of
    names: Sequence[str]  # k
    quantity: str  # as `judged` names it
    rows: slice
    allowed: Floats  # broadcasts to (rows, ..., k)
    pooled: bool = False  # it holds for the root-mean-square over rows, and otherwise for each entry
    by_tolerance: bool = False  # the job chose the limit

    def scaled(self, errors: Mapping[str, Floats]) -> Floats:
        """(entries, k), from arrays (N, ..., k)."""
        return (errors[self.quantity][self.rows] / self.allowed).reshape(-1, len(self.names))

    def scaled_by_replica(self, errors: Mapping[str, Floats]) -> Floats:
        """(replicas, entries, k), from arrays (replicas, N, ..., k)."""
        values = errors[self.quantity][:, self.rows] / self.allowed
        return values.reshape(len(values), -1, len(self.names))


def judged(arrays: Mapping[str, Floats]) -> Arrays:
    """Of a record's arrays, those that promises are about, with their last axis over the checks."""
    found = {name: arrays[name] for name in arrays if "covariance" not in name and name not in _UNJUDGED}
    found |= {"reading_mean": arrays["readings"][..., 0, :], "reading_variance": arrays["readings"][..., 1, :]}
    if "below_edges" in found:
        stride = found["below_edges"].shape[-1] // _MOST_EDGES + 1
        found["below_edges"] = found["below_edges"][..., stride // 2 :: stride].swapaxes(-1, -2)
    return found


class Promises:
    def __init__(self, problem: Problem, found: Mapping[str, Floats]) -> None:
        """What is allowed follows from `found`, a run's judged averages. Parts that the run lacks are left out."""
        self.problem, self._found, self._target = problem, found, Target(problem)
        self._states = [quoted(name) for name in problem.system.states]
        self._observed, self._ahead = slice(problem.series.observed), slice(problem.series.observed, None)
        self.tolerance = self._target.tolerance(found["mean"][self._observed], found["variance"][self._observed])
        self.each = [*self._of_filtering(), *self._of_readings(), *self._of_smoothing(), *self._of_statistics()]

    def __len__(self) -> int:
        return sum(len(promise.names) for promise in self.each)

    def gather(self, of_one: Callable[[Promise], Floats]) -> Floats:
        """(..., K), from (..., k) for each promise."""
        gathered = np.concatenate([of_one(promise) for promise in self.each], axis=-1)
        return np.asarray(np.fmin(gathered, 1e100))  # NaN too

    def size_of(self, errors: Mapping[str, Floats]) -> Floats:
        """(K,), of errors (N, ..., k)."""
        return self.gather(lambda p: rms(p.scaled(errors)) if p.pooled else np.abs(p.scaled(errors)).max(axis=0))

    @cached_property
    def by_tolerance(self) -> Flags:
        return np.repeat([p.by_tolerance for p in self.each], [len(p.names) for p in self.each])

    @cached_property
    def pooled(self) -> Flags:
        return np.repeat([p.pooled for p in self.each], [len(p.names) for p in self.each])

    def subjects(self) -> list[str]:
        return [promise.subject.format(name) for promise in self.each for name in promise.names]

    def _of_filtering(self) -> Iterator[Promise]:
        found, states, rows, ahead = self._found, self._states, self._observed, self._ahead
        yield Promise("the mean of {}", states, "mean", rows, self.tolerance, pooled=True, by_tolerance=True)
        # A few rows under a wide prior can make a relative tolerance too wide for all the others.
        yield Promise("the mean of {} on most rows", states, "mean", rows, self._loosely("", rows), pooled=True)
        loosely = self._loosely("predicted_", rows)
        yield Promise("the predicted mean of {}", states, "predicted_mean", rows, loosely, pooled=True)
        yield Promise("the deviation of {}", states, "variance", rows, self._of_variance("variance", rows))
        allowed = self._of_variance("predicted_variance", rows)
        yield Promise("the predicted deviation of {}", states, "predicted_variance", rows, allowed, pooled=True)
        if len(found["mean"][ahead]):
            allowed = self._target.tolerance(found["mean"][None, ahead], found["variance"][None, ahead])
            allowed = allowed if self.problem.job.method.tolerance else np.maximum(allowed, self._vanished[ahead])
            yield Promise("the forecast mean of {}", states, "mean", ahead, allowed, by_tolerance=True)
            allowed = self._of_variance("variance", ahead)
            yield Promise("the forecast deviation of {}", states, "variance", ahead, allowed)

    def _of_readings(self) -> Iterator[Promise]:
        """Where a reading is a state, the promises of the prediction cover it."""
        system, found, every = self.problem.system, self._found, slice(None)
        if any(reading.op is not Op.STATE for reading in system.observe):
            names = [quoted(text) for text in system.observed_texts]
            variance = np.maximum(found["reading_variance"], (_FORGOTTEN * rms(found["reading_mean"])) ** 2 + 1e-200)
            allowed = self._target.loose_share * np.sqrt(variance)
            yield Promise("the predicted reading {}", names, "reading_mean", every, allowed, pooled=True)
            allowed = VARIANCE_SHARE * variance
            yield Promise("the deviation of the reading {}", names, "reading_variance", every, allowed, pooled=True)

    def _of_smoothing(self) -> Iterator[Promise]:
        found, states, rows = self._found, self._states, self._observed
        if "smoothed_mean" in found:
            allowed = self._target.tolerance(found["smoothed_mean"][rows], found["smoothed_variance"][rows])
            yield Promise(
                "the smoothed mean of {}", states, "smoothed_mean", rows, allowed, pooled=True, by_tolerance=True
            )
            allowed = self._of_variance("smoothed_variance", rows)
            yield Promise("the smoothed deviation of {}", states, "smoothed_variance", rows, allowed)

    def _of_statistics(self) -> Iterator[Promise]:
        found, every = self._found, slice(None)
        no_spread = (found["variance"] <= self._least_variance)[:, None]  # then only the mean can be judged
        if "quantiles" in found:
            allowed = np.where(no_spread, np.inf, self._of_quantiles())
            yield Promise("the quantiles of {}", self._states, "quantiles", every, allowed)
        if "ranks" in found:  # as twins take them
            yield Promise("the quantiles of {}", self._states, "ranks", every, np.where(no_spread, np.inf, PROBABILITY))
        if "below_edges" in found and found["below_edges"].size:
            allowed = np.where(no_spread, np.inf, PROBABILITY)
            yield Promise("the histogram of {}", self._states, "below_edges", every, allowed)
        if "expectations" in found:
            yield from self._of_expectations(no_spread[:, 0])

    def _of_expectations(self, no_spread: Flags) -> Iterator[Promise]:
        found, every = self._found, slice(None)
        value, variance = found["expectations"], np.maximum(found["integrand_variance"], 0)
        # What is only ever 0 or 1 has this variance, however it is written.
        is_event = np.all(np.abs(variance - value * (1 - value)) < 0.01, axis=0) & (variance.max(axis=0) > 0.02)
        is_event |= np.array([expression.op in COMPARISONS for expression in self.problem.expectations.values()])
        variance = np.maximum(np.maximum(variance, variance.mean(axis=0)), (1e-3 * rms(value)) ** 2 + 1e-200)
        names, allowed = [*map(quoted, self.problem.expectations)], self._target.loose_share * np.sqrt(variance)
        is_certain = [no_spread[:, e.state_indices].all(axis=1) for e in self.problem.expectations.values()]
        allowed = np.where(is_event, np.where(np.transpose(is_certain), np.inf, PROBABILITY), allowed)
        yield Promise("the expectation {}", names, "expectations", every, allowed)
        allowed = np.where(is_event, np.inf, _INTEGRAND_SHARE * variance)
        yield Promise("the standard error of the expectation {}", names, "integrand_variance", every, allowed)

    def _loosely(self, prefix: str, rows: slice) -> Floats:
        mean, variance = self._found[f"{prefix}mean"][rows], self._found[f"{prefix}variance"][rows]
        return self._target.loosely(mean, variance)

    def _of_variance(self, quantity: str, rows: slice) -> Floats:
        return VARIANCE_SHARE * np.maximum(np.abs(self._found[quantity][rows]), self._least_variance[rows])

    @cached_property
    def quantile_slopes(self) -> Floats:
        """(2, N, q, d): of the quantile against its probability, below and above."""
        distances = distances_to_neighbours(self.problem.job.statistics.quantiles)[..., None]
        moves = np.abs(self._found["neighbours"] - self._found["quantiles"][:, None])
        return np.asarray(moves / distances).swapaxes(0, 1)

    def _of_quantiles(self) -> Floats:
        """How far each may move before its probability is off by what is allowed."""
        probabilities = np.array(self.problem.job.statistics.quantiles)[:, None]
        below, above = self.quantile_slopes
        slope = np.select(
            [probabilities <= PROBABILITY, probabilities >= 1 - PROBABILITY], [above, below], (below + above) / 2
        )
        return np.asarray(np.maximum(PROBABILITY * slope, _ROUNDING * np.abs(self._found["quantiles"]) + 1e-200))

    @cached_property
    def _vanished(self) -> Floats:
        """(N, d): so small a share of the largest size that a state has had is rounding beside it."""
        (mean, variance), found = self.problem.prior_marginals, self._found
        sizes = np.abs(np.vstack([mean, found["mean"]])) + np.sqrt(np.abs(np.vstack([variance, found["variance"]])))
        return np.asarray(VANISHED * np.maximum.accumulate(sizes)[:-1] + 1e-100)

    @cached_property
    def _least_variance(self) -> Floats:
        """(N, d): anything below it counts as no spread."""
        found = self._found
        before = np.vstack([self.problem.prior_marginals[1], found["variance"][:-1]])
        rounding = _ROUNDING**2 * (found["mean"] ** 2 + found["predicted_mean"] ** 2 + found["predicted_variance"])
        remnant = _FORGOTTEN**2 * np.where(found["predicted_variance"] < _FORGOTTEN * before, before, 0)
        return np.asarray(np.maximum(rounding, remnant) + (self._vanished / DEVIATION_SHARE) ** 2)

    @cached_property
    def collapsed(self) -> Flags:
        """(K,): the deviations of noisy states whose members have all run onto a bound.

        Some may truly be left, too few to be drawn, and their spread is then unknown.
        """
        problem, found = self.problem, self._found
        equation, lost = problem.system.equation, np.zeros(len(self._states))
        for i, limits in equation.bounds.items():
            means = np.column_stack([found["predicted_mean"][:, i], found["mean"][:, i]]).ravel()
            variances = np.column_stack([found["predicted_variance"][:, i], found["variance"][:, i]]).ravel()
            bounds = [limit for limit in limits if limit is not None]
            on_bound = (variances <= 0) & np.isclose(means[:, None], bounds, rtol=_ROUNDING, atol=0).any(axis=1)
            was_off = np.logical_or.accumulate(~on_bound) | (problem.prior.mean[i] not in bounds)
            lost[i] = bool(equation.noise_of(i)) and np.any(on_bound & was_off)
        return self.gather(lambda p: lost if p.quantity == "variance" else np.zeros(len(p.names))) > 0
