"""The Rauch-Tung-Striebel backward pass, on exact moments or on those of a multilevel ensemble.

It needs only how each row's belief covaries with the next row's prediction. So no member is kept, the work is
linear in the rows, and a far row adds no sampling noise to an early one. Arrays are (rows, replicas, d) or
(rows, replicas, d, k), on the scale of the update.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import as_square, diagonal, symmetrised
from mlenkf_engine.kernels.smoothing import regress, step_back

_ROUNDING = 1e-13
_WORK_AT_ONCE = 1e7  # between two heartbeats, in products
_COARSE_RESOLUTION = 1e-7  # too coarse for a wide prior, but safe from rounding
_SUSPECT_WIDENING = 1.1  # of a variance by smoothing, which in theory only narrows


class Moments(NamedTuple):
    mean: Floats
    covariance: Floats


class Links(NamedTuple):
    """For each row but the last: given the next row's state z, this one's is offset + gain z + rest N(0, I)."""

    gain: Floats
    offset: Floats
    rest: Floats

    @classmethod
    def between(cls, mean: Floats, root: Floats, next_mean: Floats, next_root: Floats, resolution: float) -> "Links":
        """The roots (..., d, k) share their columns. Directions narrower than `resolution` count as known."""
        scale = np.linalg.norm(next_root, axis=-1, keepdims=True)
        scale[scale <= _ROUNDING * np.abs(next_mean[..., None])] = np.inf
        gain = _regressed(root, next_root / scale, resolution) / scale.mT
        rest = root - gain @ next_root
        return cls(gain, mean - np.matvec(gain, next_mean), rest)

    def through_inflation(self, factors: Floats, next_filtered: Floats) -> "Links":
        """For when the next row's deviations from its filtered mean were then multiplied by these factors."""
        gain = self.gain / factors[..., None, None]
        return Links(gain, self.offset + np.matvec(self.gain - gain, next_filtered), self.rest)


def _regressed(root: Floats, on: Floats, resolution: float) -> Floats:
    """The root times the other's pseudo-inverse. Only a nearly singular one needs its singular values."""
    *leading, size, columns = root.shape
    root, on = (np.require(each.reshape(-1, size, columns), float, ["C", "W"]) for each in (root, on))
    slopes, is_done = np.empty((len(root), size, size)), np.empty(len(root), dtype=bool)
    regress(root, on, slopes, is_done)
    slopes[~is_done] = root[~is_done] @ np.linalg.pinv(on[~is_done], rcond=resolution)
    return slopes.reshape(*leading, size, size)


def _backward_pass(mean: Floats, root: Floats, links: Links, lag: int | None, heartbeat: Callable[[], None]) -> Moments:
    """Each row is carried back from the one after it. With a lag, each turn lets every row see one row further."""
    (rows, _, size), sees_all = mean.shape, lag is None or lag >= len(mean) - 1
    first = rows - 1 if sees_all else 0
    mean, smoothed = mean.copy(), np.empty((*mean.shape, size))
    smoothed[first:] = as_square(root[first:])
    order = np.arange(rows - 2, -1, -1) if sees_all else np.arange(rows - 1)
    parts = np.array_split(order, int(smoothed.size * size / _WORK_AT_ONCE) + 1)
    gain, offset, rest = (np.ascontiguousarray(each) for each in links)
    for part in parts * (1 if sees_all else lag or 0):
        heartbeat()
        step_back(gain, offset, rest, mean, smoothed, part)
    return Moments(mean, symmetrised(smoothed @ smoothed.mT))


def smooth(
    mean: Floats,
    root: Floats,
    next_mean: Floats,
    next_root: Floats,
    inflations: Floats,
    lag: int | None,
    heartbeat: Callable[[], None],
    resolution: float = _ROUNDING,
) -> Moments:
    """Each row given the `lag` rows after it, or all of them. `next_` marks the predictions of all but the first.

    A mode that decays without noise ends as mere rounding, which the pass would magnify back to the mode's first
    width and beyond. That shows as variances that grew, and then narrow directions are left as they were filtered.
    """
    filtered_variance = np.sum(root**2, axis=-1)

    def attempt(narrowest: float) -> tuple[Moments, float]:
        links = Links.between(mean[:-1], root[:-1], next_mean, next_root, narrowest)
        smoothed = _backward_pass(mean, root, links.through_inflation(inflations, mean[1:]), lag, heartbeat)
        ratios = diagonal(smoothed.covariance) / np.where(filtered_variance > 0, filtered_variance, np.inf)
        return smoothed, float(np.nan_to_num(ratios, nan=np.inf).max())

    fine, widening = attempt(resolution)
    if widening <= _SUSPECT_WIDENING:
        return fine
    coarse, coarse_widening = attempt(_COARSE_RESOLUTION)
    return coarse if _SUSPECT_WIDENING * coarse_widening < widening else fine  # sampling error widens both alike
