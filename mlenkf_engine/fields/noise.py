"""Random fields with unit variance and the correlation exp(-r^2 / (2 l^2)), one axis at a time.

Such a field is a moving average of independent draws on a lattice. Grids that share the lattice and the draws see the
same field, each at its own centres. The work is in proportion to the cells, and no covariance matrix is formed.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.kernels.field_tables import Weights

# In correlation lengths. Either leaves an error of about 1e-4 in the correlation.
_LATTICE_SPACING, _REACH = 0.72, 2.85
_UNRESOLVED = 1.2  # lengths between two centres: from here on, one draw for each centre is cheaper
_NEGLIGIBLE_WEIGHT = 1e-4
_LONG_RING = 64  # centres that far apart are as good as independent
_LONGEST_ON_A_RING = 2  # times the ring: with this length the field is the same everywhere


class MovingAverage(NamedTuple):
    draws: int  # on the lattice
    weights: Weights  # from them to the centres


@lru_cache(maxsize=256)
def moving_average(axis: Axis, length: float, cells: int, shared_with: int) -> MovingAverage:
    """For a grid that shares its field with one of `shared_with` cells: as many, twice as many, or half."""
    if sites := _sites_of_the_grids(axis, length, cells, shared_with):
        indices, values = _on_the_sites(axis, length, cells, sites)
    else:
        indices, values, sites = _on_a_lattice(axis, length, cells)
    if not axis.is_periodic:
        return MovingAverage(sites + indices.shape[1], Weights(indices + indices.shape[1] // 2, _normalised(values)))
    if indices.shape[1] > sites:  # the average goes round the ring more than once
        folded = np.zeros((cells, sites))
        np.add.at(folded, (np.arange(cells)[:, None], indices % sites), values)
        indices, values = np.tile(np.arange(sites), (cells, 1)), folded
    return MovingAverage(sites, Weights(indices % sites, _normalised(values)))


def draws_and_taps(axis: Axis, length: float, cells: int, shared_with: int) -> tuple[int, int]:
    """About how large that moving average is, without making it."""
    taps = 2 * math.ceil(_REACH / _LATTICE_SPACING)
    sites = _sites_of_the_grids(axis, length, cells, shared_with) or math.ceil(axis.length / _LATTICE_SPACING / length)
    return (sites, min(taps, sites)) if axis.is_periodic else (sites + taps, taps)


def _sites_of_the_grids(axis: Axis, length: float, cells: int, shared_with: int) -> int | None:
    """A lattice that holds the centres of both grids, if it is too coarse to resolve the correlation."""
    sites = cells if shared_with == cells else 2 * max(cells, shared_with)
    return sites if axis.length / sites >= _UNRESOLVED * length else None


def _on_a_lattice(axis: Axis, length: float, cells: int) -> tuple[Integers, Floats, int]:
    """The weights exp(-r^2 / l^2), convolved with themselves, give the correlation."""
    length = min(length, _LONGEST_ON_A_RING * axis.length) if axis.is_periodic else length
    sites = math.ceil(axis.length / (_LATTICE_SPACING * length))
    spacing = axis.length / sites if axis.is_periodic else _LATTICE_SPACING * length
    places, each_side = (axis.centres(cells) - axis.low) / spacing, math.ceil(_REACH * length / spacing)
    indices = np.floor(places).astype(np.int64)[:, None] + np.arange(1 - each_side, each_side + 1)
    return indices, np.exp(-(((indices - places[:, None]) * spacing / length) ** 2)), sites


def _on_the_sites(axis: Axis, length: float, cells: int, sites: int) -> tuple[Integers, Floats]:
    """The square root of the correlation between equally spaced sites, by their Fourier transform."""
    apart = np.fft.fftfreq(_LONG_RING, 1 / _LONG_RING) * min(axis.length / sites / length, _LONG_RING)
    root = np.fft.irfft(np.sqrt(np.fft.rfft(np.exp(-(apart**2) / 2)).real))
    each_side = np.flatnonzero(np.abs(root[: _LONG_RING // 2]) > _NEGLIGIBLE_WEIGHT)[-1]
    taps, stride = np.arange(-each_side, each_side + 1), sites // cells
    return (stride * np.arange(cells) + stride // 2)[:, None] + taps, np.tile(root[taps], (cells, 1))


def _normalised(values: Floats) -> Floats:
    return np.asarray(values / np.linalg.norm(values, axis=1, keepdims=True))
