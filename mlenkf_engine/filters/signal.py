"""The signal: what `observe` measures, without the readings' noise. Here it is taken from Gaussian beliefs.

Where every reading is a state, the states' moments are the signal's. Otherwise ensembles take it from their members.
"""

from contextlib import suppress

import numpy as np
import scipy  # which loads `special` and `stats` on their first use, and so never in the API process

from mlenkf_engine.arrays import Floats, RowIndex
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import as_square
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.affine import NotAffineError, affine, coefficients_at
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, apply

_POINTS = 1024  # of the quadrature, which then errs by about a thousandth of a deviation
_NUMBERS_AT_ONCE = 2**20


def signal_of_gaussians(problem: Problem, rows: RowIndex, mean: Floats, root: Floats) -> tuple[Floats, Floats]:
    """Its mean and variance (n, m), from means (n, d) and roots (n, d, k) on the scale of the update."""
    system, when = problem.system, (problem.series.times[rows], problem.series.inputs[rows])
    found = [
        _in_closed_form(signal, system.log_states, mean, root, *when) or _by_quadrature(system, j, mean, root, *when)
        for j, signal in enumerate(system.signals)
    ]
    means, variances = np.transpose(found, (1, 2, 0))
    return means, variances


def _in_closed_form(
    signal: Expr, logs: list[int], mean: Floats, root: Floats, times: Floats, inputs: Floats
) -> tuple[Floats, Floats] | None:
    """If it is normal or log-normal."""
    for is_logarithm, scaled in enumerate([signal, apply(Op.LOG, signal)]):
        with suppress(NotAffineError):
            used = signal.state_indices
            weights = coefficients_at(affine(scaled, logs), used, times, inputs)
            centre = np.vecdot(weights[:, :-1], mean[:, used]) + weights[:, -1]
            variance = np.square(np.vecmat(weights[:, :-1], root[:, used])).sum(axis=1)
            if not np.isnan(weights).any():  # as is the logarithm of a negative factor
                centre, variance = lognormal.marginals(centre[:, None], variance[:, None], [0] * is_logarithm)
                return centre[:, 0], variance[:, 0]
    return None


def _by_quadrature(
    system: System, reading: int, mean: Floats, root: Floats, times: Floats, inputs: Floats
) -> tuple[Floats, Floats]:
    signal, period = system.signals[reading], system.reading_periods[reading]
    used, found = signal.state_indices, np.empty((2, len(mean)))
    points = _normal_points(max(len(used), 1))[: len(used)]
    at_once = max(_NUMBERS_AT_ONCE // (_POINTS + points.size), 1)
    for rows in (slice(first, first + at_once) for first in range(0, len(mean), at_once)):
        states = dict(
            zip(used, (mean[rows, used, None] + as_square(root[rows, used]) @ points).swapaxes(0, 1), strict=True)
        )
        for i in used:
            states[i] = np.exp(states[i]) if i in system.log_states else states[i]
            states[i] = np.clip(states[i], *system.equation.bounds.get(i, (None, None)))
        values = evaluate([signal], times[rows, None], inputs[rows, None], states)[0] + np.zeros((1, _POINTS))
        values = nearest_to(values[:, :1], values, period) if period else values
        found[:, rows] = values.mean(axis=1), values.var(axis=1)
    return found[0], found[1]


def _normal_points(size: int) -> Floats:
    """(size, points), each with a mean of exactly 0 and a variance of 1. The first lies nearest to the centre."""
    points = scipy.special.ndtri(scipy.stats.qmc.Sobol(size, scramble=False).random(_POINTS) + 0.5 / _POINTS).T
    return np.asarray(np.roll(points, -1, axis=1) / points.std(axis=1, keepdims=True))
