"""The Rauch-Tung-Striebel backward pass, on exact moments or on those of a multilevel ensemble.

It needs only how each row's belief covaries with the next row's prediction. So no member is kept, the work is
linear in the rows, and a far row adds no sampling noise to an early one. Arrays are (rows, ..., d) or
(rows, ..., d, d), on the scale of the update.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import diagonal, symmetrised

_ROUNDING = 1e-13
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
        gain = root @ np.linalg.pinv(next_root / scale, rcond=resolution) / scale.mT
        rest = root - gain @ next_root
        return cls(gain, mean - np.matvec(gain, next_mean), rest)

    def through_inflation(self, factors: Floats, next_filtered: Floats) -> "Links":
        """For when the next row's deviations from its filtered mean were then multiplied by these factors."""
        gain = self.gain / factors[..., None, None]
        return Links(gain, self.offset + np.matvec(self.gain - gain, next_filtered), self.rest)

    def back(self, rows: int | slice, later_mean: Floats, later_root: Floats) -> tuple[Floats, Floats]:
        """Carries a root, since the gains that undo a noiseless decay would magnify a covariance's rounding twice."""
        gain = self.gain[rows]
        columns = np.concatenate([self.rest[rows], gain @ later_root], axis=-1)
        return self.offset[rows] + np.matvec(gain, later_mean), _square(columns)


def _square(root: Floats) -> Floats:
    """A root (..., d, d) of the same covariance as one with more columns."""
    return np.asarray(np.linalg.qr(root.mT, mode="r")).mT


def _backward_pass(mean: Floats, root: Floats, links: Links, lag: int | None, heartbeat: Callable[[], None]) -> Moments:
    mean, root, rows = mean.copy(), _square(root), len(mean)
    if lag is None or lag >= rows - 1:
        for row in reversed(range(rows - 1)):
            heartbeat()
            mean[row], root[row] = links.back(row, mean[row + 1], root[row + 1])
    else:
        for _ in range(lag):  # each turn lets every row see one row further
            heartbeat()
            mean[:-1], root[:-1] = links.back(slice(None), mean[1:], root[1:])
    return Moments(mean, symmetrised(root @ root.mT))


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
