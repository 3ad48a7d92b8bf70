"""The covariance of the estimates, from the curvature of the cost at its optimum."""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.quadratic import Information
from mlenkf_engine.fitting.trials import Trials

_FLAT = 2e-6  # an eigenvalue of the information, scaled to a unit diagonal
_NO_EFFECT = 1e-12  # an entry of that diagonal
_MOVED = 0.02  # by a flat direction of unit length, for a parameter to have no standard error
_WIDTH, _MOST_WIDTH = 0.3, 0.1  # of the differences: in standard errors, which is clear of noise, and in coordinates
_LEAVING, _MOST_BEND = 0.1, 5  # a bend is in standard errors across a valley, after one along it


def covariance_at(trials: Trials, point: Floats) -> Floats:
    """In coordinates. It has NaN for those on a bound, and for those that the readings do not tell apart."""
    space, covariance = trials.space, np.full((len(point), len(point)), np.nan)
    room, model = np.minimum(point - space.low, space.high - point), Information(trials).at(point)
    if not model or not len(free := np.flatnonzero((room > 0) & (np.diag(model.curvatures) > _NO_EFFECT))):
        return covariance
    scale = np.sqrt(np.diag(model.curvatures)[free])
    values, vectors = np.linalg.eigh(model.curvatures[np.ix_(free, free)] / np.outer(scale, scale))
    is_flat = values < _FLAT
    # Along the information's own axes, the differences lose no digits to correlations.
    root = np.zeros((len(point), np.count_nonzero(~is_flat)))
    root[free] = vectors[:, ~is_flat] / np.sqrt(values[~is_flat]) / scale[:, None]
    longest = np.max(np.abs(root[free]) / np.minimum(room[free] / 2, _MOST_WIDTH)[:, None], axis=0)
    # A straight step leaves a valley that bends. Along one that bends much, the expected information must do.
    bends = scale @ root[free] ** 2
    widths, own = np.minimum(_WIDTH, 1 / np.maximum(longest, bends / _LEAVING)), np.flatnonzero(bends < _MOST_BEND)
    observed, steps = np.eye(len(widths)), (root * widths).T[own]
    observed[np.ix_(own, own)] = second_differences(trials, point, steps) / np.outer(widths[own], widths[own])
    is_sound = np.isfinite(observed).all() and np.linalg.eigvalsh(observed)[0] > 0
    known = free[np.linalg.norm(vectors[:, is_flat], axis=1) < _MOVED]
    inverse = np.linalg.inv(observed) if is_sound else np.eye(len(widths))
    covariance[np.ix_(known, known)] = root[known] @ inverse @ root[known].T
    return covariance


def second_differences(costs_of: Callable[[Floats], Floats], point: Floats, steps: Floats) -> Floats:
    """(..., k, k) along k steps, where n points have the costs (n, ...)."""
    i, j = np.triu_indices(len(steps), 1)
    moves = np.vstack([steps, steps[i] + steps[j]])
    ahead, behind = np.split(costs_of(np.vstack([point + moves, point - moves])), 2)
    along, across = np.split((ahead + behind - 2 * costs_of(point[None])).T, [len(steps)], axis=-1)
    found = along[..., None] * np.eye(len(steps))
    found[..., i, j] = found[..., j, i] = (across - along[..., i] - along[..., j]) / 2
    return found
