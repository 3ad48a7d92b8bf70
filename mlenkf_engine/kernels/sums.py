"""Sums over members.

`rows` is always a view (variables, members) of one replica. Its memory is padded to whole vectors, and the
padding may hold anything. Sums are taken about the first member or the mean, so a large offset costs no digits.
"""

from typing import TypeAlias

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.algebra import row_address
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.simd import (
    NARROW,
    WIDTH,
    Lanes,
    first_lanes,
    first_narrow_lanes,
    load,
    load_narrow,
    select,
    spread,
    spread_narrow,
    total,
)

# Three rows by three is the largest tile of products that the 16 registers of AVX2 hold.
_Three: TypeAlias = tuple[Lanes, Lanes, Lanes]
_Tile: TypeAlias = tuple[_Three, _Three, _Three]
_Centred: TypeAlias = tuple[tuple[int, int, int], tuple[float, float, float]]  # the rows' addresses and centres


@inline
def deviations(rows: Floats, row: int, origin: float, column: int) -> Lanes:
    deviations = load(row_address(rows, row), column) - origin
    left = rows.shape[1] - column
    return deviations if left >= WIDTH else select(first_lanes(left), deviations, 0.0)


@inline
def _variance(squares: Lanes, whole: float, count: int) -> float:
    variance: float = (total(squares) - whole * whole * (1 / count)) * (1 / (count - 1))
    return variance


@helper
def mean_and_variance(rows: Floats, row: int) -> tuple[float, float]:
    count, origin = rows.shape[1], rows[row, 0]
    sums = squares = spread(0.0)
    for column in range(0, count, WIDTH):
        x = deviations(rows, row, origin, column)
        sums, squares = sums + x, squares + x * x
    whole = total(sums)
    return origin + whole / count, _variance(squares, whole, count)


@helper
def kurtosis(rows: Floats, row: int) -> float:
    mean, variance = mean_and_variance(rows, row)
    scale, powers = 1 / np.sqrt(variance), spread(0.0)
    for column in range(0, rows.shape[1], WIDTH):
        x = deviations(rows, row, mean, column) * scale
        powers = powers + (x * x) * (x * x)
    found: float = total(powers) / rows.shape[1]
    return found if variance > (1e-12 * mean) ** 2 and np.isfinite(found) else 0.0


@helper
def difference_moments(fine: Floats, coarse: Floats, row: int) -> tuple[float, float]:
    count = fine.shape[1]
    sums = squares = spread(0.0)
    for column in range(0, count, WIDTH):
        x = deviations(fine, row, 0.0, column) - deviations(coarse, row, 0.0, column)
        sums, squares = sums + x, squares + x * x
    whole = total(sums)
    return whole / count, _variance(squares, whole, count)


@inline
def _three_rows(rows: Floats, first: int, centres: Floats) -> _Centred:
    """The last row stands in for those that are lacking."""
    i, j, k = first, min(first + 1, len(rows) - 1), min(first + 2, len(rows) - 1)
    return (row_address(rows, i), row_address(rows, j), row_address(rows, k)), (centres[i], centres[j], centres[k])


@inline
def _loaded(rows: _Centred, column: int) -> _Three:
    (a, b, c), (x, y, z) = rows
    return load_narrow(a, column) - x, load_narrow(b, column) - y, load_narrow(c, column) - z


@inline
def _last_loaded(rows: _Centred, count: int) -> _Three:
    """With zeros in the padding. If the last vector is full, this is all zeros."""
    (x, y, z), mask = _loaded(rows, (count - 1) // NARROW * NARROW), first_narrow_lanes(count % NARROW)
    return select(mask, x, 0.0), select(mask, y, 0.0), select(mask, z, 0.0)


@inline
def _plus(sums: _Three, terms: _Three, factor: Lanes) -> _Three:
    return sums[0] + terms[0] * factor, sums[1] + terms[1] * factor, sums[2] + terms[2] * factor


@inline
def _plus_products(tile: _Tile, down: _Three, across: _Three) -> _Tile:
    return _plus(tile[0], down, across[0]), _plus(tile[1], down, across[1]), _plus(tile[2], down, across[2])


@inline
def _zeros() -> _Three:
    return spread_narrow(0.0), spread_narrow(0.0), spread_narrow(0.0)


@inline
def _write(sums: _Three, scale: float, out: Floats, first: int, column: int) -> None:
    if column < out.shape[1]:
        last = len(out) - 1
        out[min(first + 2, last), column] = total(sums[2]) * scale
        out[min(first + 1, last), column] = total(sums[1]) * scale
        out[first, column] = total(sums[0]) * scale


@helper
def _means(rows: Floats, first: int, mean: Floats) -> None:
    origins, count = _three_rows(rows, first, rows[:, 0]), rows.shape[1]
    sums = _last_loaded(origins, count)
    for column in range(0, count - NARROW + 1, NARROW):
        sums = _plus(sums, _loaded(origins, column), 1.0)
    for place in range(min(3, len(rows) - first)):
        mean[first + place] = origins[1][place] + total(sums[place]) / count


@helper
def _tile(down: _Centred, across: _Centred, count: int, out: Floats, i: int, j: int) -> None:
    tile = _plus_products((_zeros(), _zeros(), _zeros()), _last_loaded(down, count), _last_loaded(across, count))
    for column in range(0, count - NARROW + 1, NARROW):
        tile = _plus_products(tile, _loaded(down, column), _loaded(across, column))
    scale = 1 / (count - 1)
    _write(tile[0], scale, out, i, j)
    _write(tile[1], scale, out, i, j + 1)
    _write(tile[2], scale, out, i, j + 2)


@helper
def _diagonal_tile(rows: _Centred, count: int, out: Floats, i: int) -> None:
    """Its lower triangle."""
    x, y, z = _last_loaded(rows, count)
    xx, yx, zx, yy, zy, zz = x * x, y * x, z * x, y * y, z * y, z * z
    for column in range(0, count - NARROW + 1, NARROW):
        x, y, z = _loaded(rows, column)
        xx, yx, zx, yy, zy, zz = xx + x * x, yx + y * x, zx + z * x, yy + y * y, zy + z * y, zz + z * z
    scale = 1 / (count - 1)
    _write((xx, yx, zx), scale, out, i, i)
    _write((yx, yy, zy), scale, out, i, i + 1)
    _write((zx, zy, zz), scale, out, i, i + 2)


@helper
def moments(a: Floats, b: Floats, mean: Floats, covariance: Floats) -> None:
    """The mean of `a`, and its unbiased covariance (len(a), len(b)) with `b`."""
    count, is_mirrored = a.shape[1], row_address(a, 0) == row_address(b, 0)  # b is then the first rows of a
    for i in range(0, len(a), 3):
        _means(a, i, mean)
        down = _three_rows(a, i, mean)
        for j in range(0, min(i + 1, len(b)) if is_mirrored else len(b), 3):
            if is_mirrored and i == j:
                _diagonal_tile(down, count, covariance, i)
            else:
                across = _three_rows(b, j, mean) if is_mirrored else _three_rows(b, j, b[:, 0])
                _tile(down, across, count, covariance, i, j)
    for i in range(len(b) if is_mirrored else 0):
        for j in range(i):
            covariance[j, i] = covariance[i, j]
