"""How long the steps are beside the equation's fastest time scale.

With longer steps it proves nothing that a pilot's two filters agree. Near the edge of stability a scheme's error is
not monotone in the step, and beyond it both can end on the same bound. Both can jump over a narrow feature of the
drift, or kick their members so far that they see only the average of a noise that varies.
"""

import math
from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import TINY, Arrays, Floats
from mlenkf_engine.equations.logarithms import InLogarithms
from mlenkf_engine.equations.schemes import EXACT, SCHEMES
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.symbolic.calculus import Evaluator, evaluate
from mlenkf_engine.symbolic.graph import ZERO, add_up

_PIECES, _LONGEST_PIECES = 32, 4  # that are probed: evenly spread, and with the longest steps
_POINTS_ON_THE_WAY, _NUMBERS_AT_ONCE = 256, 2**12  # at most, from one row's mean to the next
_LEAST_PARTS_OF_THE_WAY = 64  # with fewer points than this, a slope still reaches no further
_DIFFERENCE_STEP = 1e-7  # of a state's size: the least reach over which a difference keeps some digits
_PUSH_OFF_A_BOUND = 1e-3  # of one step's drift: the reach of a state that lies on a bound, with no spread
_BOTH_WAYS = np.array([1.0, -1.0])[:, None, None]
_STEEPEST = 1e200
_TURNS = 5  # of the power iteration
_RARELY = 1.6  # by this factor a few steps may exceed what most should keep to, and are still stable
_ACROSS = np.array([-1.1, -0.45, 0, 0.55, 1])[:, None]  # deviations from the mean; uneven, to miss any period
_SHARE_OF_A_KICK = 1 / 8  # over which the noise's bend is taken
_LARGEST_KICK = 2  # deviations of the state: a step's noise goes no further than the members do


def steps_in_time_scales(program: Program, design: Design, found: Arrays) -> float:
    """`found` holds the fine filter's averages. An adaptive scheme has seen to its drift itself."""
    if design.scheme == EXACT or not len(program.mesh(design.scheme)):
        return 0
    probe = _Probe(program, design, found)
    return max(probe.of_drift() if design.has_equal_steps else 0, probe.of_noise())


class _Probe:
    """Some pieces of the mesh, with those that have the longest steps. Arrays are (d, points, pieces)."""

    def __init__(self, program: Program, design: Design, found: Arrays) -> None:
        problem, mesh = program.problem, program.mesh(design.scheme)
        self._equation, self._scheme = problem.system.equation, SCHEMES[design.scheme]
        self._drift = Evaluator(self._equation.drift)
        sizes = mesh.lengths / design.steps(mesh)
        pieces = np.arange(0, len(mesh), len(mesh) // _PIECES + 1)
        if len(pieces) < len(mesh):
            pieces = np.union1d(pieces, np.argsort(sizes)[-_LONGEST_PIECES:])
        rows, self._sizes = mesh.rows[pieces], sizes[pieces]
        self._times = mesh.starts[rows] + (mesh.begins + mesh.lengths / 2)[pieces]
        self._inputs = problem.series.held_inputs[rows]

        def of_rows(table: Floats) -> Floats:
            return table[rows].T[:, None]

        mean, variance = problem.before_each_row(found["mean"], found["variance"])
        start, periods = _after_rows(problem, mean), problem.system.state_periods
        self._start, self._end = of_rows(start), of_rows(nearest_to(start, found["predicted_mean"], periods))
        self._start_deviation = np.sqrt(np.abs(of_rows(variance)))
        self._end_deviation = np.sqrt(np.abs(of_rows(found["predicted_variance"])))
        limits = [self._equation.bounds.get(i, (None, None)) for i in range(len(periods))]
        self._low, self._high = np.array(limits, dtype=float).T[..., None, None]  # NaN where there is none

    def _at(self, graphs: Evaluator, states: Floats) -> Floats:
        values = np.empty_like(states)
        for i, value in enumerate(graphs(self._times, self._inputs, states)):
            values[i] = value
        return values

    def _drift_inside_bounds(self, states: Floats) -> Floats:
        """Of states (d, 2, points, pieces)."""
        inside = np.fmin(np.fmax(states, self._low[:, None]), self._high[:, None]) if self._equation.bounds else states
        return self._at(self._drift, inside)

    def of_drift(self) -> float:
        """The step times its steepest slope, on the line from each filtered mean to the next predicted one."""
        travel = self._end - self._start
        affordable = int(np.clip(_NUMBERS_AT_ONCE / travel.size, 2, _POINTS_ON_THE_WAY))
        points = 2 if self._equation.is_polynomial else affordable  # a polynomial has no narrow features
        shares = np.linspace(0, 1, points)[:, None]
        centres = self._start + shares * travel
        on_bound = (centres == self._low) | (centres == self._high)

        # A slope is taken across the ensemble's width, or on to the next point, so that no jump lies between two.
        reach = ((1 - shares) * self._start_deviation + shares * self._end_deviation) / 2
        halfway_to_the_next = np.abs(travel) / (2 * max(points - 1, _LEAST_PARTS_OF_THE_WAY))
        reach += halfway_to_the_next + _DIFFERENCE_STEP * np.abs(centres) + TINY
        if on_bound.any():
            speed = np.abs(np.nan_to_num(self._at(self._drift, centres)))
            reach += _PUSH_OFF_A_BOUND * on_bound * self._sizes * speed

        stiffness = self._sizes * _steepest_slopes(self._drift_inside_bounds, centres, reach)
        stiffness *= np.where(on_bound.any(axis=0), 2, 1)  # half of the reach was cut off
        at_ends = np.sort(stiffness[[0, -1]], axis=None)
        upper_quartile = at_ends[3 * (len(at_ends) - 1) // 4]
        return float(max(upper_quartile, stiffness.max() / _RARELY))

    def of_noise(self) -> float:
        """By what share of itself a state's variance rate bends over one step's kick."""
        equation = self._equation
        if not equation.noise_varies:
            return 0
        stepped_exactly = InLogarithms.of(equation).logs if self._scheme.uses_logarithms else []
        noises = [equation.noise_of(i).values() for i in range(len(equation.drift))]
        if len(stepped_exactly) == len(noises):
            return 0
        rates = Evaluator(
            [ZERO if i in stepped_exactly else add_up(b * b for b in each) for i, each in enumerate(noises)]
        )
        centres = self._end + _ACROSS * self._end_deviation
        rate = self._at(rates, centres)
        kick = np.fmin(np.sqrt(rate * self._sizes), _LARGEST_KICK * self._end_deviation)
        below, above = centres - _SHARE_OF_A_KICK * kick, centres + _SHARE_OF_A_KICK * kick

        second_difference = self._at(rates, np.stack([below, above], axis=1)).sum(axis=1) - 2 * rate
        bend = np.abs(second_difference) / (2 * _SHARE_OF_A_KICK**2 * rate)
        bend[(below < self._low) | (above > self._high) | ~np.isfinite(bend)] = 0
        second_largest = np.sort(bend, axis=1)[:, -2]  # one point alone may sit on a kink
        return float(second_largest.max() / _RARELY)


def _after_rows(problem: Problem, means: Floats) -> Floats:
    """The means (N, d) before each interval, once `after_row` has moved them."""
    series, after_row, moved = problem.series, problem.system.after_row, means.copy()
    for i, value in zip(
        after_row, evaluate([*after_row.values()], series.starts, series.held_inputs, means.T), strict=True
    ):
        moved[:, i] = np.where(series.from_the_prior | ~np.isfinite(value), means[:, i], value)
    return moved


def _steepest_slopes(function: Callable[[Floats], Floats], centres: Floats, reach: Floats) -> Floats:
    """The spectral radius of its differences about each centre (d, ...), by power iteration."""
    direction = np.cos(1.0 + np.arange(centres.size)).reshape(centres.shape)  # irregular, yet the same in every run
    length, growths, both_ways = np.sqrt((direction**2).sum(axis=0)), [], reach[:, None] * _BOTH_WAYS
    for _ in range(_TURNS if len(centres) > 1 else 1):
        ends = function(centres[:, None] + both_ways * (direction / length)[:, None])
        direction = (ends[:, 0] - ends[:, 1]) / (2 * reach)
        direction[np.isnan(direction)] = 0
        length = np.sqrt((direction**2).sum(axis=0))
        growths.append(length)
    settled = growths[1:] or growths  # the first only turns the direction
    return np.asarray(np.minimum(np.fmax(math.prod(settled) ** (1 / len(settled)), 0), _STEEPEST))
