"""One side of the box on which fields live."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.field_tables import Weights

Cells: TypeAlias = tuple[int, ...]  # a grid, by its cells on each axis

FEWEST_CELLS = 4
TAPS = 6  # of an interpolation: its error is then small beside that of the differences
_TAPS_AT_AN_END = 3  # more would magnify the noise that a coarse grid cannot resolve


@dataclass(frozen=True)
class Axis:
    name: str
    low: float
    high: float
    is_periodic: bool
    point_count: int  # in the result

    @property
    def length(self) -> float:
        return self.high - self.low

    @property
    def points(self) -> Floats:
        return np.linspace(self.low, self.high, self.point_count, endpoint=not self.is_periodic)

    def centres(self, cells: int, beyond: int = 0) -> Floats:
        """With so many more beyond each end."""
        return self.low + (np.arange(-beyond, cells + beyond) + 0.5) * (self.length / cells)

    def inside(self, positions: Floats) -> Floats:
        """Taken round the ring, or moved onto the nearer end."""
        if self.is_periodic:
            return self.low + (positions - self.low) % self.length
        return np.clip(positions, self.low, self.high)

    def interpolation(self, cells: int, positions: Floats) -> Weights:
        """From the centres to these positions, by the polynomial through the nearest ones."""
        place = (self.inside(positions) - self.low) * (cells / self.length) - 0.5
        left = np.floor(place).astype(np.int64)
        first, count = left + 1 - TAPS // 2, np.full(len(left), TAPS)
        if not self.is_periodic:
            each_side = np.minimum(np.minimum(left + 1, cells - 1 - left), TAPS // 2)
            count = np.maximum(2 * each_side, _TAPS_AT_AN_END)
            first = np.clip(left + 1 - each_side, 0, cells - count)
        taps = np.arange(TAPS)
        is_used, apart = taps < count[:, None], taps[:, None] - taps
        factors = ((place - first)[:, None, None] - taps) / np.where(apart, apart, 1)  # Lagrange's
        values = is_used * factors.prod(axis=2, where=is_used[:, None] & (apart != 0))
        return Weights((first[:, None] + taps * is_used) % cells, values)

    def pull_of_an_end(self, cells: int, is_high: bool) -> Floats:
        """(points,): the weight of an end's own value, if it joins the centres from which they are interpolated."""
        place = np.abs(self.points - (self.high if is_high else self.low)) * (cells / self.length)
        centres = np.arange(_TAPS_AT_AN_END) + 0.5
        return np.where(place < centres[1], np.prod(1 - place[:, None] / centres, axis=1), 0)


def meshed(coordinates: Sequence[Floats | Integers]) -> Floats:
    """(axes, all combinations), with the last axis running fastest."""
    return np.array(np.meshgrid(*coordinates, indexing="ij"), dtype=float).reshape(len(coordinates), -1)


def cell_centres(axes: Sequence[Axis], cells: Cells) -> Floats:
    """(axes, n), of a whole grid."""
    return meshed([axis.centres(count) for axis, count in zip(axes, cells, strict=True)])
