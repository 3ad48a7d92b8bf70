"""The Rauch-Tung-Striebel backward pass, on exact moments or on those of a multilevel ensemble.

It needs only how each row's belief covaries with the next row's prediction. So no member is kept, the work is
linear in the rows, and a far row adds no sampling noise to an early one. Arrays are (rows, ..., d) or
(rows, ..., d, d), on the scale of the update.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.gaussians.covariance import symmetrised

_ROUNDING = 1e-13


class Moments(NamedTuple):
    mean: Floats
    covariance: Floats


class Links(NamedTuple):
    """For each row but the last: given the next row's state z, this one's is N(offset + gain z, residual)."""

    gain: Floats
    offset: Floats
    residual: Floats

    @classmethod
    def between(
        cls, mean: Floats, root: Floats, next_mean: Floats, next_root: Floats, resolution: float = _ROUNDING
    ) -> "Links":
        """The roots (..., d, k) share their columns. Directions narrower than `resolution` count as known."""
        scale = np.linalg.norm(next_root, axis=-1, keepdims=True)
        scale[scale <= _ROUNDING * np.abs(next_mean[..., None])] = np.inf
        gain = root @ np.linalg.pinv(next_root / scale, rcond=resolution) / scale.mT
        rest = root - gain @ next_root
        return cls(gain, mean - np.matvec(gain, next_mean), rest @ rest.mT)

    def through_inflation(self, factors: Floats, next_filtered: Floats) -> "Links":
        """For when the next row's deviations from its filtered mean were then multiplied by these factors."""
        gain = self.gain / factors[..., None, None]
        return Links(gain, self.offset + np.matvec(self.gain - gain, next_filtered), self.residual)

    def back(self, rows: int | slice, later: Moments) -> Moments:
        gain = self.gain[rows]
        return Moments(
            self.offset[rows] + np.matvec(gain, later.mean), self.residual[rows] + gain @ later.covariance @ gain.mT
        )


def smooth(filtered: Moments, links: Links, lag: int | None, pulse: Callable[[], None]) -> Moments:
    """Each row given the `lag` rows after it, or all of them."""
    mean, covariance, rows = filtered.mean.copy(), filtered.covariance.copy(), len(filtered.mean)
    if lag is None or lag >= rows - 1:
        for row in reversed(range(rows - 1)):
            pulse()
            mean[row], covariance[row] = links.back(row, Moments(mean[row + 1], covariance[row + 1]))
    else:
        for _ in range(lag):  # each turn lets every row see one row further
            pulse()
            mean[:-1], covariance[:-1] = links.back(slice(None), Moments(mean[1:], covariance[1:]))
    return Moments(mean, symmetrised(covariance))
