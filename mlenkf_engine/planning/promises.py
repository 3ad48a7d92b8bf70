"""What `met` promises of each part of a result.

A promise gives one check for each state, reading or expectation. All K checks of a job stand in one vector, with the
filtered means first, and every error in it is in units of what the promise allows.
"""

from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import groupby

import numpy as np

from mlenkf_engine.arrays import TINY, TINY_SQUARE, Arrays, Flags, Floats, RowIndex
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.angles import periods_by_name
from mlenkf_engine.filters.ensemble.averages import WITHOUT_ERRORS
from mlenkf_engine.filters.ensemble.particle.collapse import Collapse
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.promise import DEVIATION_SHARE, ROUNDING, VARIANCE_SHARE, Promise, as_judged, over_points
from mlenkf_engine.filters.statistics.statistic import Statistic
from mlenkf_engine.filters.target import NO_SPREAD, VANISHED, Target, rms
from mlenkf_engine.kernels.operations import Op

_FORGOTTEN = 1e-6  # of a deviation: what is left of it after one interval may count as none
_SPREADLESS_SHARE = 0.01  # of a field's average variance on a row: a point with less has no statistics to keep
_UNREADABLE = 0.1  # of a reading's deviation: a signal with less spread counts as having so much
_UNJUDGED = {"scores", *WITHOUT_ERRORS}
_LOOSEST_LIKELIHOOD = 0.1  # in a row
_FEW_NUMBERS = 2000  # of a promise: with more, a call costs nothing beside its work
_WORST_ERROR = 1e100  # also stands for one that is not a number


def judged(arrays: Mapping[str, Floats], statistics: list[Statistic]) -> Arrays:
    """Of a record's arrays, those that promises are about, with their last axis over the checks."""
    found = {name: values for name, values in arrays.items() if name not in _UNJUDGED}
    scores = ReadingScores(arrays["scores"])
    found |= {"reading_mean": scores.prediction, "reading_variance": scores.variance}
    for statistic in statistics:
        found |= statistic.for_promises(found)
    return found


class Promises:
    def __init__(self, program: Program, found: Arrays) -> None:
        """What is allowed follows from `found`, a run's judged averages. Parts that the run lacks are left out."""
        self._problem, self._found, self._target = program.problem, found, Target(program.problem)
        self.periods = periods_by_name(program.system)
        self._states, self.points = [quoted(name) for name in program.system.variables], program.system.points
        self._of_states = partial(Promise, points=self.points)
        self.observed_rows, self._forecast_rows = program.series.observed_rows, program.series.forecast_rows
        self.tolerance = self._target.tolerance(
            found["mean"][self.observed_rows], found["variance"][self.observed_rows]
        )
        self.collapse = Collapse.of(found) if program.problem.has_particles else None
        self.each = [*self._of_filtering(), *self._of_forecasts(), *self._of_readings()]
        self.each += [*self._of_particles(), *self._of_smoothing(), *self._of_signal()]
        for statistic in program.statistics:
            least = np.maximum(self._least_variance, _SPREADLESS_SHARE * over_points(found["variance"], self.points))
            self.each += statistic.promises(found, self._target, found["variance"] <= least)

    def __len__(self) -> int:
        return sum(len(promise.names) for promise in self.each)

    def gather(self, of_one: Callable[[Promise], Floats]) -> Floats:
        """(..., K), from (..., k) for each promise."""
        gathered = np.concatenate([of_one(promise) for promise in self.each], axis=-1)
        return np.asarray(np.fmin(gathered, _WORST_ERROR))

    def gather_in_groups(self, of_some: Callable[[list[Promise], slice], Floats]) -> Floats:
        """The same from neighbours with equally many entries, and their place among the checks. It saves calls."""

        def entries(promise: Promise) -> int:
            size = self._found[promise.quantity][promise.rows].size
            return size // len(promise.names) if size < _FEW_NUMBERS else -id(promise)

        parts, first = [], 0
        for some in (list(group) for _, group in groupby(self.each, entries)):
            last = first + sum(len(promise.names) for promise in some)
            parts.append(of_some(some, slice(first, last)))
            first = last
        return np.asarray(np.fmin(np.concatenate(parts, axis=-1), _WORST_ERROR))

    def size_of(self, errors: Mapping[str, Floats]) -> Floats:
        """(K,), of errors (N, ..., k)."""

        def of_one(promise: Promise) -> Floats:
            scaled = promise.scaled(errors[promise.quantity])
            return rms(scaled) if promise.pooled else np.abs(scaled).max(axis=0)

        return self.gather(of_one)

    @cached_property
    def by_tolerance(self) -> Flags:
        return np.repeat([p.by_tolerance for p in self.each], [len(p.names) for p in self.each])

    @cached_property
    def pooled(self) -> Flags:
        return np.repeat([p.pooled for p in self.each], [len(p.names) for p in self.each])

    def check_of(self, quantity: str) -> int:
        """The place of the first about it."""
        return [promise.quantity for promise in self.each for _ in promise.names].index(quantity)

    def subjects(self) -> list[str]:
        return [promise.subject.format(name) for promise in self.each for name in promise.names]

    def _of_filtering(self) -> Iterator[Promise]:
        found, states, rows = self._found, self._states, self.observed_rows
        yield self._of_states("the mean of {}", states, "mean", rows, self.tolerance, pooled=True, by_tolerance=True)
        # A few rows under a wide prior can make a relative tolerance too wide for all the others.
        allowed = self._target.loosely(found["mean"][rows], found["variance"][rows])
        yield self._of_states("the mean of {} on most rows", states, "mean", rows, allowed, pooled=True)
        allowed = self._target.loosely(found["predicted_mean"][rows], found["predicted_variance"][rows])
        yield self._of_states("the predicted mean of {}", states, "predicted_mean", rows, allowed, pooled=True)
        yield self._of_variance("the deviation of {}", "variance", rows)
        yield self._of_variance("the predicted deviation of {}", "predicted_variance", rows, pooled=True)

    def _of_forecasts(self) -> Iterator[Promise]:
        rows = self._forecast_rows
        mean, variance = self._found["mean"][rows], self._found["variance"][rows]
        if len(mean):
            allowed = self._target.tolerance(mean[None], variance[None])  # each row on its own
            if not self._problem.job.method.tolerance:
                allowed = np.maximum(allowed, self._vanished[rows])
            is_field = self.points > 1  # then each row has checks of its own, over the points
            names, subject = self._states * (len(mean) if is_field else 1), "the forecast mean of {}"
            yield self._of_states(subject, names, "mean", rows, allowed, pooled=is_field, by_tolerance=True)
            yield self._of_variance("the forecast deviation of {}", "variance", rows)

    def _of_readings(self) -> Iterator[Promise]:
        """Where a reading is a state, the promises of the prediction cover it."""
        system, found, every = self._problem.system, self._found, slice(None)
        if system.field or any(reading.op is not Op.STATE for reading in system.observe):
            names = [quoted(text) for text in system.observed_texts]
            least = (_FORGOTTEN * rms(found["reading_mean"])) ** 2 + TINY_SQUARE
            variance = np.maximum(found["reading_variance"], least)
            allowed = self._target.loose_share * np.sqrt(variance)
            yield Promise("the predicted reading {}", names, "reading_mean", every, allowed, pooled=True)
            allowed = VARIANCE_SHARE * variance
            yield Promise("the deviation of the reading {}", names, "reading_variance", every, allowed, pooled=True)

    def _of_particles(self) -> Iterator[Promise]:
        if not (collapse := self.collapse):
            return
        last, shortfall = slice(-1, None), np.array([collapse.shortfall])
        yield Promise("the log-likelihood", [""], "log_likelihood", last, np.array(self.allowed_in_likelihood))
        # Larger replicas mend a collapse, as they do a bias of their size.
        yield Promise("the weights", [""], "log_likelihood", last, np.array(np.inf), size_bias=lambda _: shortfall)

    @cached_property
    def allowed_in_likelihood(self) -> float:
        """Each row's term may err by the share of a deviation by which the means may, and these errors add up."""
        rows = int(np.sum(~np.isnan(self._problem.series.values).all(axis=1)))
        deviation = np.sqrt(np.abs(self._found["variance"][self.observed_rows]).mean(axis=0))
        return float(min(np.min(self.tolerance / (deviation + TINY)), _LOOSEST_LIKELIHOOD) * max(rows, 1) ** 0.5)

    def _of_smoothing(self) -> Iterator[Promise]:
        found, states, rows = self._found, self._states, self.observed_rows
        if "smoothed_mean" in found:
            subject = "the smoothed mean of {}"
            allowed = self._target.tolerance(found["smoothed_mean"][rows], found["smoothed_variance"][rows])
            yield self._of_states(subject, states, "smoothed_mean", rows, allowed, pooled=True, by_tolerance=True)
            yield self._of_variance("the smoothed deviation of {}", "smoothed_variance", rows)

    def _of_signal(self) -> Iterator[Promise]:
        system, found = self._problem.system, self._found
        names = [quoted(text) for text in system.observed_texts]
        is_on_its_scale = np.array([own is mean for own, mean in zip(system.signals, system.observe, strict=True)])
        least = is_on_its_scale * _UNREADABLE**2 * np.abs(found["reading_variance"]).min(axis=0) + TINY_SQUARE
        for kind, rows in [("signal", slice(None)), ("smoothed_signal", self.observed_rows)]:
            if f"{kind}_mean" in found:
                mean, variance = found[f"{kind}_mean"][rows], np.abs(found[f"{kind}_variance"][rows])
                usual = np.maximum(variance.mean(axis=0), (NO_SPREAD * rms(mean)) ** 2 + least)
                variance = np.where(found["signal_is_undefined"][rows], np.inf, np.maximum(variance, usual))
                subject, allowed = f"the {kind.replace('_', ' ')} {{}}", self._target.loose_share * np.sqrt(variance)
                yield Promise(subject, names, f"{kind}_mean", rows, allowed, pooled=True)
                allowed = VARIANCE_SHARE * variance
                yield Promise(f"the deviation of {subject}", names, f"{kind}_variance", rows, allowed, pooled=True)

    def _of_variance(self, subject: str, quantity: str, rows: RowIndex, pooled: bool = False) -> Promise:
        variance = np.maximum(np.abs(self._found[quantity][rows]), self._least_variance[rows])
        allowed = VARIANCE_SHARE * as_judged(variance, self.points)
        return self._of_states(subject, self._states, quantity, rows, allowed, pooled)

    @cached_property
    def _vanished(self) -> Floats:
        """(N, d): so small a share of the largest size that a state has had is rounding beside it."""
        means, variances = self._problem.before_each_row(self._found["mean"], self._found["variance"])
        largest_so_far = np.maximum.accumulate(np.abs(means) + np.sqrt(np.abs(variances)))
        return np.asarray(VANISHED * largest_so_far + TINY)

    @cached_property
    def _least_variance(self) -> Floats:
        """(N, d): anything below it counts as no spread."""
        found = self._found
        rounding = ROUNDING**2 * (found["mean"] ** 2 + found["predicted_mean"] ** 2 + found["predicted_variance"])
        _, before = self._problem.before_each_row(found["mean"], found["variance"])
        has_forgotten = found["predicted_variance"] < _FORGOTTEN * before
        remnant = _FORGOTTEN**2 * np.where(has_forgotten, before, 0)
        return over_points(np.maximum(rounding, remnant) + (self._vanished / DEVIATION_SHARE) ** 2, self.points)

    @cached_property
    def collapsed(self) -> Flags:
        """(K,): the deviations of noisy states whose members have all run onto a bound.

        Some may truly be left, too few to be drawn, and their spread is then unknown.
        """
        system, lost = self._problem.system, np.zeros(len(self._states))
        equation = system.equation
        for i, limits in (system.field.bounds_within_reach if system.field else equation.bounds).items():
            lost[i] = bool(equation.noise_of(i)) and self._runs_onto(i, [each for each in limits if each is not None])
        return self.gather(lambda p: lost if p.quantity == "variance" else np.zeros(len(p.names))) > 0

    def _runs_onto(self, state: int, bounds: list[float]) -> bool:
        """Whether all members lie on a bound, before or after some update, and have not been there all along."""
        own = slice(state * self.points, (state + 1) * self.points)
        means, variances = (
            np.hstack([self._found[f"predicted_{name}"][:, own], self._found[name][:, own]]).reshape(-1, self.points)
            for name in ("mean", "variance")
        )
        slack = self._vanished[:, own].max() if self.points > 1 else 0  # A field's step leaves its rounding errors.
        is_beside = np.isclose(means[..., None], bounds, rtol=ROUNDING, atol=slack).any(axis=2)
        on_bound = np.all(is_beside & (variances <= slack**2), axis=1)
        began_on_bound = np.isin(self._problem.priors.means[0, own], bounds).all()
        return bool(np.any(on_bound & (np.logical_or.accumulate(~on_bound) | ~began_on_bound)))
