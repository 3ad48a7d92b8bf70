"""How long the steps are beside the equation's fastest time scale.

Longer steps prove nothing when twins agree. Near the edge of stability a scheme's error is not monotone in the step,
and beyond it both twins can end on the same bound. Both can jump over a narrow feature of the drift, or kick their
members across so much of the noise's landscape that they see only its average.
"""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.equations.logarithms import InLogarithms
from mlenkf_engine.equations.schemes import EXACT, SCHEMES
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ZERO, Expr, add_up

_PIECES, _LONGEST_PIECES = 32, 4
_POINTS_ON_THE_WAY, _NUMBERS_AT_ONCE = 256, 2**12
_TURNS = 5
_RARELY = 1.6  # by this factor a few steps may exceed what most should keep to, and are still stable
_ACROSS = np.array([-1.1, -0.45, 0, 0.55, 1])[:, None]  # deviations from the mean; uneven, to miss any period
_SHARE_OF_A_KICK = 1 / 8


def steps_in_time_scales(program: Program, design: Design, found: Arrays) -> float:
    """`found` holds the fine twins' averages. An adaptive scheme has seen to its drift itself."""
    if design.scheme == EXACT or not len(program.mesh(design.scheme)):
        return 0
    sample = _Sample(program, design, found)
    return max(sample.of_drift() if design.has_equal_steps else 0, sample.of_noise())


class _Sample:
    """Some pieces of the mesh, with those that have the longest steps. Arrays are (d, points, pieces)."""

    def __init__(self, program: Program, design: Design, found: Arrays) -> None:
        problem, mesh = program.problem, program.mesh(design.scheme)
        self._equation, self._scheme = problem.system.equation, SCHEMES[design.scheme]
        sizes = mesh.lengths / design.steps(mesh)
        pieces = np.union1d(np.arange(0, len(mesh), len(mesh) // _PIECES + 1), np.argsort(sizes)[-_LONGEST_PIECES:])
        rows, self._sizes = mesh.rows[pieces], sizes[pieces]
        self._times = mesh.starts[rows] + (mesh.begins + mesh.lengths / 2)[pieces]
        self._inputs = problem.series.held_inputs[rows]

        def of_rows(table: Floats) -> Floats:
            return table[rows].T[:, None]

        mean, variance = problem.prior_marginals
        self._start, self._end = of_rows(np.vstack([mean, found["mean"]])), of_rows(found["predicted_mean"])
        self._start_deviation = np.sqrt(np.abs(of_rows(np.vstack([variance, found["variance"]]))))
        self._end_deviation = np.sqrt(np.abs(of_rows(found["predicted_variance"])))
        limits = [self._equation.bounds.get(i, (None, None)) for i in range(len(mean))]
        self._limits = np.array(limits, dtype=float).T[..., None, None]  # NaN where there is none

    def _at(self, graphs: list[Expr], states: Floats) -> Floats:
        values = np.empty_like(states)
        for i, value in enumerate(evaluate(graphs, self._times, self._inputs, states)):
            values[i] = value
        return values

    def _clipped(self, states: Floats) -> Floats:
        return np.asarray(np.fmin(np.fmax(states, self._limits[0]), self._limits[1]))

    def of_drift(self) -> float:
        """The step times its steepest slope, on the line from each filtered mean to the next predicted one."""
        drift, travel = self._equation.drift, self._end - self._start
        affordable = int(np.clip(_NUMBERS_AT_ONCE / travel.size, 2, _POINTS_ON_THE_WAY))
        shares = np.linspace(0, 1, 2 if self._equation.is_polynomial else affordable)[:, None]
        centres = self._start + shares * travel
        # A slope is taken across the ensemble's width, or on to the next point, so that no jump lies between two.
        reach = ((1 - shares) * self._start_deviation + shares * self._end_deviation) / 2
        reach += np.abs(travel) / (2 * max(len(shares) - 1, _POINTS_ON_THE_WAY // 4)) + 1e-7 * np.abs(centres) + 1e-100
        if (on_bound := (centres == self._limits).any(axis=0)).any():
            reach += 1e-3 * on_bound * self._sizes * np.abs(np.nan_to_num(self._at(drift, centres)))
        lengths = self._sizes * _steepest_slopes(lambda states: self._at(drift, self._clipped(states)), centres, reach)
        lengths *= np.where(on_bound.any(axis=0), 2, 1)  # half of the reach was cut off
        at_ends = np.sort(lengths[[0, -1]], axis=None)
        return float(max(at_ends[3 * (len(at_ends) - 1) // 4], lengths.max() / _RARELY))

    def of_noise(self) -> float:
        """By what share of itself a state's variance rate bends over one step's kick."""
        equation = self._equation
        if not equation.noise_varies:
            return 0
        exact = InLogarithms.of(equation).logs if self._scheme.uses_logarithms else []
        noises = [equation.noise_of(i).values() for i in range(len(equation.drift))]
        rates = [ZERO if i in exact else add_up(b * b for b in noise) for i, noise in enumerate(noises)]
        centres = self._end + _ACROSS * self._end_deviation
        rate = self._at(rates, centres)
        reach = _SHARE_OF_A_KICK * np.fmin(np.sqrt(rate * self._sizes), 2 * self._end_deviation)
        sides = np.stack([centres - reach, centres + reach], axis=1)
        bend = np.abs(self._at(rates, sides).sum(axis=1) - 2 * rate) / (2 * _SHARE_OF_A_KICK**2 * rate)
        is_outside = (centres - reach < self._limits[0]) | (centres + reach > self._limits[1])
        bend[is_outside | ~np.isfinite(bend)] = 0
        return float(np.sort(bend, axis=1)[:, -2].max() / _RARELY)  # one point alone may sit on a kink


def _steepest_slopes(function: Callable[[Floats], Floats], centres: Floats, reach: Floats) -> Floats:
    """The spectral radius of its differences about each centre (d, ...), by power iteration."""
    direction, growths = np.cos(1.0 + np.arange(centres.size)).reshape(centres.shape), []
    length = np.linalg.norm(direction, axis=0)
    for _ in range(_TURNS if len(centres) > 1 else 1):
        step = reach * direction / length
        change = (function(centres + step) - function(centres - step)) / (2 * reach)
        direction = np.where(np.isnan(change), 0, change)
        length = np.linalg.norm(direction, axis=0)
        growths.append(length)
    settled = growths[1:] or growths  # the first only turns the direction
    return np.asarray(np.nan_to_num(np.prod(settled, axis=0) ** (1 / len(settled))))
