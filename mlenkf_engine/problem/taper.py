"""The taper that damps covariances between distant states and readings."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy  # which loads `spatial` and `sparse` on their first use

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.gaussians.covariance import is_indefinite

_FEW_READINGS = 64  # up to here a dense gain costs less than the calls that a sparse one needs
_MOST_SPARSE_SHARE = 0.25  # of all pairs


def gaspari_cohn(r: Floats) -> Floats:
    """Their fifth-order function of the distance in radii: 1 at 0, and 0 from 2 on."""
    near, far = np.minimum(r, 1), np.clip(r, 1, 2)
    within_one = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], near)
    within_two = (2 - far) ** 4 * (far**2 + 2 * far - 1 / 2) / (12 * far)
    return np.where(r <= 1, within_one, within_two)


class Neighbours(NamedTuple):
    """Row i has the readings and weights from ends[i] to ends[i + 1]."""

    ends: Integers
    readings: Integers
    weights: Floats

    @property
    def rows(self) -> Integers:
        return np.repeat(np.arange(len(self.ends) - 1), np.diff(self.ends))


class Band(NamedTuple):
    """An order of the readings in which neighbours stay near each other, so that their covariance is banded."""

    order: Integers
    width: int  # below the diagonal
    is_below: Any  # (pairs,), true for the pairs of neighbours that lie on or below the diagonal
    places: tuple[Integers, Integers]  # of those in LAPACK's storage of a lower band


@dataclass(frozen=True, eq=False)
class Taper:
    radius: float
    periods: Floats  # (axes,), 0 where positions do not wrap around
    readings: Floats  # (m, axes)
    states: Floats  # (n, axes)

    @cached_property
    def dense(self) -> Floats:
        """(m + n, m): between readings and then states, and the readings."""
        return self._between(np.concatenate([self.readings, self.states])[:, None], self.readings)

    def _between(self, here: Floats, there: Floats) -> Floats:
        with np.errstate(all="ignore"):
            apart = np.abs(here - there)
            apart = np.where(self.periods > 0, np.minimum(apart % self.periods, -apart % self.periods), apart)
            return gaspari_cohn(np.nan_to_num(np.linalg.norm(apart, axis=-1) / self.radius, nan=2))

    @cached_property
    def is_indefinite(self) -> bool:
        """On a ring a wide taper is, and then so may be the covariance that it multiplies."""
        return bool(self.periods.any() and is_indefinite(self.dense[: len(self.readings)]))

    @cached_property
    def pairs(self) -> int:
        """Of a reading or state, and a reading within its reach. Where readings are few, all count."""
        if len(self.readings) <= _FEW_READINGS:
            return self._all_pairs
        tree = self._tree(self.readings)
        return sum(
            int(self._tree(each).count_neighbors(tree, 2 * self.radius)) for each in (self.readings, self.states)
        )

    @property
    def _all_pairs(self) -> int:
        return len(self.readings) * (len(self.readings) + len(self.states))

    @property
    def is_sparse(self) -> bool:
        return self.pairs <= _MOST_SPARSE_SHARE * self._all_pairs

    @cached_property
    def of_readings(self) -> Neighbours:
        return self._neighbours(self.readings)

    @cached_property
    def of_states(self) -> Neighbours:
        return self._neighbours(self.states)

    def _neighbours(self, positions: Floats) -> Neighbours:
        near = self._tree(positions).sparse_distance_matrix(
            self._tree(self.readings), 2 * self.radius, output_type="ndarray"
        )
        near = near[np.argsort(near["i"] * len(self.readings) + near["j"])]
        ends = np.searchsorted(near["i"], np.arange(len(positions) + 1))
        return Neighbours(ends, np.ascontiguousarray(near["j"]), gaspari_cohn(near["v"] / self.radius))

    def _tree(self, positions: Floats) -> Any:
        with np.errstate(all="ignore"):  # twice, since a tiny negative number first becomes the period itself
            wrapped = np.where(self.periods > 0, positions % self.periods % self.periods, positions)
        return scipy.spatial.KDTree(wrapped, boxsize=self.periods if self.periods.any() else None)

    @cached_property
    def band(self) -> Band:
        near, count = self.of_readings, len(self.readings)
        pattern = scipy.sparse.csr_array((np.ones(len(near.readings)), near.readings, near.ends), (count, count))
        order = scipy.sparse.csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True).astype(np.int64)
        place = np.argsort(order)
        down, across = place[near.rows], place[near.readings]
        is_below = down >= across
        return Band(order, int((down - across).max()), is_below, ((down - across)[is_below], across[is_below]))
