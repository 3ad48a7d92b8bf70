"""How long the steps are beside the drift's fastest time scale.

Longer steps prove nothing when twins agree: near the edge of stability a scheme's error is not monotone in the step,
beyond it both twins can end on the same bound, and both can jump over a narrow feature of the drift.
"""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.symbolic.calculus import evaluate

_PIECES, _LONGEST_PIECES = 32, 4
_POINTS_ON_THE_WAY, _NUMBERS_AT_ONCE = 256, 2**12
_TURNS = 5
_RARELY = 1.6  # by this factor a few steps may exceed what most should keep to, and are still stable


def steps_in_time_scales(program: Program, design: Design, found: Arrays) -> float:
    """The step times the drift's steepest slope, on the line from each filtered mean to the next predicted one."""
    problem, mesh = program.problem, program.mesh(design.scheme)
    series, equation = problem.series, problem.system.equation
    if not len(mesh):
        return 0
    sizes = mesh.lengths / design.steps(mesh)
    pieces = np.union1d(np.arange(0, len(mesh), len(mesh) // _PIECES + 1), np.argsort(sizes)[-_LONGEST_PIECES:])
    rows, sizes = mesh.rows[pieces], sizes[pieces]
    times, inputs = series.starts[rows] + (mesh.begins + mesh.lengths / 2)[pieces], series.held_inputs[rows]

    def drift_at(states: Floats) -> Floats:
        values = np.empty_like(states)
        for i, value in enumerate(evaluate(equation.drift, times, inputs, states)):
            values[i] = value
        return values

    start, _ = problem.prior_marginals
    before = np.where(rows[:, None] > 0, found["mean"][rows - 1], start).T[:, None]
    travel = found["predicted_mean"][rows].T[:, None] - before
    deviations = np.sqrt(np.abs([found["variance"][np.maximum(rows - 1, 0)], found["predicted_variance"][rows]]))
    points = 2 if equation.is_polynomial else int(np.clip(_NUMBERS_AT_ONCE / before.size, 2, _POINTS_ON_THE_WAY))
    shares = np.linspace(0, 1, points)[:, None]
    centres = before + shares * travel  # (d, points, pieces)

    limits = np.array([equation.bounds.get(i, (None, None)) for i in range(len(start))], dtype=float).T[..., None, None]
    # A slope is taken across half the ensemble's width, or on to the next point, so that no jump lies between two.
    reach = ((1 - shares) * deviations[0].T[:, None] + shares * deviations[1].T[:, None]) / 2
    reach += np.abs(travel) / (2 * max(points - 1, _POINTS_ON_THE_WAY // 4)) + 1e-7 * np.abs(centres) + 1e-100
    if (on_bound := (centres == limits).any(axis=0)).any():
        reach += 1e-3 * on_bound * sizes * np.abs(np.nan_to_num(drift_at(centres)))
    slopes = _steepest_slopes(lambda u: drift_at(np.fmin(np.fmax(u, limits[0]), limits[1])), centres, reach)
    slopes *= np.where(on_bound.any(axis=0), 2, 1)  # half of the reach was cut off
    at_ends = np.sort(slopes[[0, -1]] * sizes, axis=None)
    return float(max(at_ends[3 * (len(at_ends) - 1) // 4], np.max(slopes * sizes) / _RARELY))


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
    return np.asarray(np.nan_to_num(np.prod(growths[-4:], axis=0) ** (1 / len(growths[-4:]))))
