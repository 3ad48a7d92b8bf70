"""Minimises a cost within bounds, and measures its curvature there."""

import numpy as np
from scipy.optimize import minimize

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.fitting.trials import Trials

_NEGLIGIBLE = 1e-3  # in the log-likelihood
_RESTARTS = 12
_REACH = 3.0  # of one descent, in coordinates
_DIFFERENCE, _NEARBY = 1e-6, 0.02  # in coordinates: for a slope, and for a curvature
_WORST = 1e3  # times the cost at a descent's start: what a failure counts as
_SCAN_POINTS = 9


def descend(trials: Trials, start: Floats) -> tuple[Floats, bool]:
    """The best point, and whether the search came to rest there. Rough costs bring it near, and full ones finish.

    A look along each axis comes between them, since a variance that starts much too small has no slope to follow.
    """
    point, roughly = start, bool(trials(start[None], roughly=True)[0] < np.inf)
    for restart in range(_RESTARTS):
        point, gain = _descent(trials, point, roughly, is_first=not restart)
        if gain > _NEGLIGIBLE:
            continue
        others = np.array([point, *_along_axes(trials.space, point)])
        costs = trials(others, roughly)
        if costs.min() > costs[0] - 10 * _NEGLIGIBLE:
            break
        point = others[costs.argmin()]
    else:
        return point, False
    point = point if trials(point[None])[0] < np.inf else start  # more members may break down where fewer did not
    for _ in range(_RESTARTS):
        point, gain = _descent(trials, point, roughly=False, is_first=False)
        if gain <= _NEGLIGIBLE:
            return _onto_bounds(trials, point), True
    return point, False


def _descent(trials: Trials, start: Floats, roughly: bool, is_first: bool) -> tuple[Floats, float]:
    """Its best point, and what that gained. It stays near its start, so that a steep slope cannot throw it far away."""
    space, [least] = trials.space, trials(start[None], roughly)
    low, high = np.maximum(space.low, start - _REACH), np.minimum(space.high, start + _REACH)
    scale = max(abs(least), 1)
    # Near an optimum, units in which the curvatures are alike save most of the iterations.
    units = np.ones(len(start)) if is_first else np.sqrt(scale / np.maximum(_curvatures(trials, start), 1))
    reached = [(least, start)]  # L-BFGS-B's own answer may be that of a failed trial

    def point_at(moved: Floats) -> Floats:
        inside = np.clip(start + units * moved, low, high)
        return np.select([moved <= bounds[:, 0], moved >= bounds[:, 1]], [low, high], inside)

    def with_slopes(moved: Floats) -> tuple[float, Floats]:
        point = point_at(moved)
        steps = np.clip(np.where(high - point > point - low, _DIFFERENCE, -_DIFFERENCE), low - point, high - point)
        cost, changes = trials.around(point, point + np.diag(steps), roughly)
        if not cost - least < _WORST * scale:
            return _WORST, np.zeros(len(point))
        reached.append((cost, point))
        return (cost - least) / scale, np.minimum(changes / scale, _WORST) / steps * units

    bounds = np.column_stack([low - start, high - start]) / units[:, None]
    options = {"ftol": 1e-3 * _NEGLIGIBLE / scale, "gtol": _NEGLIGIBLE / scale * units.min(), "maxiter": 100}
    minimize(with_slopes, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)  # type: ignore[call-overload]
    lowest, best = min(reached, key=lambda each: each[0])
    return best, least - lowest


def _curvatures(trials: Trials, point: Floats) -> Floats:
    """Roughly, along each axis; 0 where a neighbour fails."""
    space = trials.space
    sizes = np.minimum(_NEARBY, (space.high - space.low) / 2)
    centres = np.where(np.eye(len(point)), np.clip(point, space.low + sizes, space.high - sizes), point)
    points = np.clip([centres - np.diag(sizes), centres, centres + np.diag(sizes)], space.low, space.high)
    below, at, above = trials(points.reshape(-1, len(point)), roughly=True).reshape(3, -1)
    return np.asarray(np.nan_to_num((below + above - 2 * at) / sizes**2, posinf=0, neginf=0))


def _along_axes(space: Space, point: Floats) -> list[Floats]:
    low, high = np.maximum(space.low, point - 25), np.minimum(space.high, point + 25)
    axes = np.arange(len(point))
    return [np.where(axes == i, value, point) for i in axes for value in np.linspace(low[i], high[i], _SCAN_POINTS)]


def _onto_bounds(trials: Trials, point: Floats) -> Floats:
    """A logarithm creeps towards its bound without arriving. Where the bound is as good, that is the answer."""
    space, [least] = trials.space, trials(point[None])
    for i in range(len(point)):
        nearer = space.low[i] if point[i] - space.low[i] < space.high[i] - point[i] else space.high[i]
        moved = np.where(np.arange(len(point)) == i, nearer, point)
        margin = -1e-9 if abs(nearer - point[i]) < _NEARBY else 1e-9  # a far bound must be better
        point = moved if trials(moved[None])[0] < least - margin else point
    return point


def covariance_at(trials: Trials, point: Floats, free: Flags) -> Floats | None:
    """The inverse of the observed information of the free coordinates, or None if some direction is flat."""
    room = np.minimum(point - trials.space.low, trials.space.high - point)

    def rises(steps: Floats) -> Floats:
        costs = trials(np.array([point, *point + steps, *point - steps]))
        return np.asarray(costs[1:].reshape(2, -1).sum(axis=0) - 2 * costs[0])

    # The steps go to about a third of a standard error, which is clear of noise and still quadratic.
    steps = np.diag(np.minimum(_NEARBY, room))[free]
    first = rises(steps)
    steps *= np.where((first > 0) & (first < np.inf), np.sqrt(0.1 / first), 1)[:, None]
    steps = np.minimum(steps, np.minimum(room, 0.3))
    information, (i, j) = np.empty((len(steps), len(steps))), np.triu_indices(len(steps))
    information[i, j] = information[j, i] = rises((steps[i] + steps[j]) / 2) - rises((steps[i] - steps[j]) / 2)
    if not np.isfinite(information).all() or np.any(np.diag(information) < 1e-9):
        return None
    scale = np.sqrt(np.diag(information))
    if len(steps) and np.linalg.eigvalsh(information / np.outer(scale, scale))[0] < 1e-4:
        return None
    sizes = steps.sum(axis=1)
    return np.asarray(np.linalg.inv(information) * np.outer(sizes, sizes))
