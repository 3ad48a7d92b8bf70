"""Minimises a cost within bounds, and measures its curvature there."""

import itertools
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy.optimize import minimize

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fitting.space import Space

Cost: TypeAlias = Callable[[Floats], float]  # minus the log-likelihood; infinite where the filter fails

_NEGLIGIBLE = 1e-3  # in the log-likelihood
_RESTARTS = 12
_REACH = 3.0  # of one descent, in coordinates
_SCAN_POINTS = 9


def descend(cost: Cost, space: Space, start: Floats) -> tuple[Floats, bool]:
    """The best point, and whether the search came to rest there.

    Each descent stays near its start, so that a steep first slope cannot throw it onto a far plateau.
    A look along each axis follows, since a variance that starts much too small has no slope to follow.
    """
    point, least = start, cost(start)
    for _ in range(_RESTARTS):
        low, high = np.maximum(space.low, point - _REACH), np.minimum(space.high, point + _REACH)
        scale = max(abs(least), 1)

        def tamed(trial: Floats, least: float = least, scale: float = scale) -> float:
            return min((cost(trial) - least) / scale, 1e3)

        options = {"eps": 1e-6, "ftol": 1e-3 * _NEGLIGIBLE / scale, "gtol": _NEGLIGIBLE / scale, "maxiter": 100}
        found = minimize(tamed, point, method="L-BFGS-B", bounds=np.column_stack([low, high]), options=options)  # type: ignore[call-overload]
        gain = -found.fun * scale
        if gain > 0:
            point, least = found.x, least - gain
        if gain > _NEGLIGIBLE:
            continue
        other = min(_along_axes(space, point), key=cost)
        if cost(other) > least - 10 * _NEGLIGIBLE:
            return _onto_bounds(cost, space, point, least), True
        point, least = other, cost(other)
    return point, False


def _along_axes(space: Space, point: Floats) -> list[Floats]:
    low, high = np.maximum(space.low, point - 25), np.minimum(space.high, point + 25)
    axes = np.arange(len(point))
    return [np.where(axes == i, value, point) for i in axes for value in np.linspace(low[i], high[i], _SCAN_POINTS)]


def _onto_bounds(cost: Cost, space: Space, point: Floats, least: float) -> Floats:
    """A logarithm creeps towards its bound without arriving. Where the bound is as good, that is the answer."""
    for i in range(len(point)):
        nearer = space.low[i] if point[i] - space.low[i] < space.high[i] - point[i] else space.high[i]
        moved = np.where(np.arange(len(point)) == i, nearer, point)
        point = moved if cost(moved) < least - 1e-9 else point
    return point


def covariance_at(cost: Cost, space: Space, point: Floats, free: Flags) -> Floats | None:
    """The inverse of the observed information of the free coordinates, or None if some direction is flat."""
    room = np.minimum(point - space.low, space.high - point)
    steps, centre = np.diag(np.minimum(0.02, room))[free], cost(point)
    for step in steps:  # to about a third of a standard error, which is clear of noise and still quadratic
        rise = cost(point + step) + cost(point - step) - 2 * centre
        step *= np.sqrt(0.1 / rise) if 0 < rise < np.inf else 1
        step[:] = np.minimum(step, np.minimum(room, 0.3))
    information = np.empty((len(steps), len(steps)))
    for (i, a), (j, b) in itertools.combinations_with_replacement(enumerate(steps / 2), 2):
        corners = cost(point + a + b) - cost(point + a - b) - cost(point - a + b) + cost(point - a - b)
        information[i, j] = information[j, i] = corners
    if not np.isfinite(information).all() or np.any(np.diag(information) < 1e-9):
        return None
    scale = np.sqrt(np.diag(information))
    if len(steps) and np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < 1e-4:
        return None
    sizes = steps.sum(axis=1)
    return np.asarray(np.linalg.inv(information) * np.outer(sizes, sizes))
