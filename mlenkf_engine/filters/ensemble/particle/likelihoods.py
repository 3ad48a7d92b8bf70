"""A reading's likelihood in NumPy, as a function of the states or of its distribution's centre."""

from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import TINY, Floats, Integers
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.distributions import Binomial, StudentT
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.calculus import Evaluator
from mlenkf_engine.symbolic.graph import apply, state

_BEYOND_A_LIMIT = 2  # widths: a censored reading is nearly certain from there on
_LEAST_VARIANCE_OF_A_COUNT = 0.25
_IMPOSSIBLE = -1e6  # stands for the logarithm of 0


class Likelihood:
    """Of one reading on some rows. Arrays are (rows, ...), and states are (rows, ..., d) on the scale of the update."""

    def __init__(self, problem: Problem, reading: int, rows: Integers, usual_states: Floats) -> None:
        """The distribution's other entries are held at their values for `usual_states` (rows, d)."""
        system, series = problem.system, problem.series
        distribution, self._logs = system.distributions[reading], system.log_states
        self._times, self._inputs = series.times[rows], series.inputs[rows]
        self._values, self._sides = series.values[rows, reading], series.censoring[rows, reading]
        self._period, self.is_read = system.reading_periods[reading], ~np.isnan(self._values)
        self._centre, self._log_tail = Evaluator([distribution.centre]), distribution.log_tail

        entries = distribution.parameters
        self._entries = self._at(Evaluator(list(entries.values())), usual_states)
        free = replace(distribution, centre=state(0), **{name: state(2 + k) for k, name in enumerate(entries)})
        self._log_density = Evaluator([free.log_density(state(1))])
        self.degrees_of_freedom = self._entries[1] if isinstance(free, StudentT) else np.full(len(rows), np.inf)

        # A reading's mean is its centre times this.
        self.trials = trials = np.maximum(self._entries[0], 1) if isinstance(free, Binomial) else np.ones(len(rows))
        variance = free.scale * free.scale if isinstance(free, StudentT) else free.variance
        variance = apply(Op.MAX, variance, _LEAST_VARIANCE_OF_A_COUNT if free.is_of_counts else TINY**2)
        values = np.nan_to_num(self._values) / trials
        self.width = np.sqrt(self._of_centre(Evaluator([variance]), values)) / trials
        self._peak = values + _BEYOND_A_LIMIT * self._sides * self.width
        if free.is_of_counts:
            self._peak = np.clip(self._peak, 0, 1 if isinstance(free, Binomial) else np.inf)

    def centre(self, states: Floats) -> Floats:
        return self._at(self._centre, states)[0]

    def peak_near(self, centres: Floats) -> Floats:
        """Returns the centre that makes the reading likeliest. For an angle it is the one nearest to these."""
        peak = np.broadcast_to(by_row(self._peak, centres), centres.shape)
        return nearest_to(centres, peak, self._period) if self._period else peak

    def at(self, centres: Floats) -> Floats:
        """Returns its logarithm, which is 0 where the reading is missing."""
        if self._period:
            centres = nearest_to(by_row(self._values, centres), centres, self._period)
        found = self._of_centre(self._log_density, centres).copy()
        for limit, side in {*zip(self._values[self._sides != 0], self._sides[self._sides != 0], strict=True)}:
            rows = (self._values == limit) & (self._sides == side)
            entries = (by_row(each[rows], centres) for each in self._entries)
            found[rows] = self._log_tail(limit, side, centres[rows], *entries)
        return np.where(by_row(self.is_read, centres), np.fmax(found, _IMPOSSIBLE), 0)

    def _of_centre(self, function: Evaluator, centres: Floats) -> Floats:
        others = (by_row(each, centres) for each in (self._values, *self._entries))
        return np.broadcast_to(function(0, None, dict(enumerate([centres, *others])))[0], centres.shape)

    def _at(self, function: Evaluator, states: Floats) -> list[Floats]:
        own = np.moveaxis(states, -1, 0).copy()
        own[self._logs] = np.exp(own[self._logs])
        inputs = self._inputs.reshape(len(states), *[1] * (own.ndim - 2), self._inputs.shape[1])
        return [np.broadcast_to(each, own.shape[1:]) for each in function(by_row(self._times, own[0]), inputs, own)]


def by_row(values: Floats, like: Floats) -> Floats:
    """Shapes the values (rows,) so that they broadcast against an array (rows, ...)."""
    return values.reshape(-1, *[1] * (like.ndim - 1))
