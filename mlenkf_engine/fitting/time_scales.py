"""Places from which to descend to a second optimum that has other time scales than the first.

Readings seldom tell which of two decays in a chain is the faster (flip-flop kinetics), and evenly spaced ones do not
tell a frequency from its aliases. Rates and frequencies are read off the equations, so it does not matter how the
parameters make them up.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import JobError
from mlenkf_engine.fitting.trials import Trials
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.calculus import derivative, evaluate
from mlenkf_engine.symbolic.graph import ONE, Expr, apply, walk

_MOST_SCALES = 8  # of each kind
_EVEN = 0.01  # by which an interval between rows may differ from a whole number of the shortest
_ALIKE, _REACHED = 0.02, 1e-4  # differences between the logarithms of two scales
_MOST_STEPS, _DIFFERENCE = 10, 1e-5  # of the search for the parameters that give a scale
_SCAN = np.array([-4, -3, -2, -1.5, -1, -0.5, 0, 0.5, 1, 1.5, 2, 3, 4])  # in coordinates


def with_other_time_scales(trials: Trials, point: Floats) -> Iterator[Floats]:
    """Points with two rates exchanged, and then points with an alias in place of a frequency."""
    if trials.problem.system.field:
        return
    rates = _Scales(trials, point, _rates)
    for i, j in combinations(rates.fitted, 2):
        yield from rates.moved([i, j], rates.values[:, [j, i]])
    if sampling := _sampling_frequency(trials.problem.series):
        frequencies = _Scales(trials, point, _frequencies)
        for i in frequencies.fitted:
            own = frequencies.values[:, [i]]
            lowest = np.abs(own - sampling * np.round(own / sampling))
            for alias in (lowest, sampling - lowest, sampling + lowest):
                yield from frequencies.moved([i], alias)


def _rates(system: System) -> list[Expr]:
    """Those of the exponentials in the readings, and of the states that decay and are linked to another that does."""
    equation, slopes = system.equation, system.equation.jacobian
    moving = {i for i, drift in enumerate(equation.drift) if not drift.equals(0)}
    decaying = {i for i, row in enumerate(slopes) if i in row and moving.isdisjoint(row[i].state_indices)}
    links = [(i, j) for i in decaying for j in slopes[i] if j in decaying and i not in slopes[j]]
    of_states = [slopes[i][i] for i in sorted({i for link in links for i in link})]
    return of_states + _speeds(system.signals, {Op.EXP})


def _frequencies(system: System) -> list[Expr]:
    """The angular ones of sines and cosines, and of the pairs of states that turn round each other."""
    slopes = system.equation.jacobian
    products = [row[j] * slopes[j][i] for i, row in enumerate(slopes) for j in row if j < i and i in slopes[j]]
    of_states = [apply(Op.SQRT, -product) for product in products if not product.has_states]
    return of_states + _speeds([*system.signals, *system.equation.drift], {Op.SIN, Op.COS})


def _speeds(graphs: list[Expr], functions: set[Op]) -> list[Expr]:
    """How fast the arguments of those functions change with time, where they do."""
    speeds = [derivative(node.arguments[0], {}, in_time=ONE) for node in walk(graphs) if node.op in functions]
    return [speed for speed in speeds if not speed.equals(0)]


def _sampling_frequency(series: Series) -> float | None:
    """The angular frequency of the grid on which all rows lie, if there is one."""
    intervals = np.diff(series.times[series.observed_rows])
    if not len(intervals := intervals[intervals > 0]):
        return None
    counts = intervals / intervals.min()
    return float(2 * np.pi / intervals.min()) if np.abs(counts - np.round(counts)).max() < _EVEN else None


class _Scales:
    """A model's k rates or k frequencies in S series, as functions of the point."""

    def __init__(self, trials: Trials, point: Floats, graphs_of: Callable[[System], list[Expr]]) -> None:
        self._trials, self._space, self._point, self._graphs_of = trials, trials.space, point, graphs_of
        self._axes = np.array([self._space.in_all_series(axis) for axis in np.eye(len(self._space.names))])
        self._count = min(len(graphs_of(trials.problem_of(point).system)), _MOST_SCALES)
        self.values = self._at(point)
        self._is_moved = np.any(np.abs(self._slopes(point, self._axes)) > _REACHED, axis=0)  # (k, parameters)
        distinct = np.unique(self.values[0], return_index=True)[1]
        self.fitted = [int(k) for k in np.sort(distinct) if self._is_moved[k].any()]

    def moved(self, which: list[int], wanted: Floats) -> Iterator[Floats]:
        """Yields a point at which those scales have the wanted values, if they are new and the bounds allow them."""
        if np.abs(np.log(wanted / self.values[:, which])).max() < _ALIKE:
            return
        space, point, is_used = self._space, self._point, self._is_moved[which].any(axis=0)
        for _ in range(_MOST_STEPS):  # of Gauss and Newton
            misses = np.log(wanted / self._at(point)[:, which])
            if np.abs(misses).max(axis=1).min() < _REACHED:
                yield self._best_along(point, self._axes[~is_used])
                return
            slopes = self._slopes(point, self._axes[is_used])[:, which]
            if not np.isfinite(slopes + misses[..., None]).all():
                return
            move = np.zeros((space.series, len(is_used)))
            move[:, is_used] = np.matvec(np.linalg.pinv(slopes, rtol=_REACHED), misses)
            before, point = point, space.inside(point + space.point_of(move))
            if np.abs(point - before).max() < _DIFFERENCE:
                return

    def _best_along(self, point: Floats, axes: Floats) -> Floats:
        """Another time scale needs another amplitude or phase, and a descent from the old one may lose the scale."""
        space = self._space
        own_axes = axes[axes[:, len(space.shared) :].any(axis=1)]
        scans = (point + np.outer(_SCAN, axis) for axis in (own_axes if len(own_axes) else axes))
        points = space.inside(np.vstack([point, *scans]))
        if not len(own_axes):
            return np.asarray(points[self._trials(points, roughly=True).argmin()])
        best_of_each_series = self._trials.by_series(points).argmin(axis=0)
        return space.point_of(points[best_of_each_series[:, None], space.places])

    def _slopes(self, point: Floats, axes: Floats) -> Floats:
        """(S, k, axes): those of the scales' logarithms."""
        steps = np.where(point + _DIFFERENCE < self._space.high, _DIFFERENCE, -_DIFFERENCE)
        here = self._at(point)
        changes = [np.log(self._at(point + steps * axis) / here) / steps[axis > 0, None] for axis in axes]
        return np.stack(changes, axis=2)

    def _at(self, point: Floats) -> Floats:
        """(S, k), at each series' first row and the prior's mean. They are NaN where the model has another form."""
        count, found = self._space.series, np.full((self._space.series, self._count), np.nan)
        with suppress(JobError):
            problem = self._trials.problem_of(point) if self._count else None
            if problem and len(graphs := self._graphs_of(problem.system)[:_MOST_SCALES]) == self._count:
                firsts, means = problem.series.firsts[:count], problem.prior_marginals[0][:count]
                values = evaluate(graphs, problem.series.times[firsts], problem.series.inputs[firsts], means.T)
                found[:] = np.abs(np.column_stack([np.broadcast_to(value, count) for value in values]))
        return found
