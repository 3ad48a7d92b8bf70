"""Sums over members and small dense algebra.

`rows` is always a view (variables, members) of one replica. Its memory is padded to whole vectors, and the
padding may hold anything. Sums are taken about the first member, so a large offset costs no digits.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.simd import (
    WIDTH,
    Lanes,
    address_of,
    first_lanes,
    load,
    select,
    spread,
    store,
    total,
)

_NEGLIGIBLE_PIVOT = 1e-14


@inline
def row_address(rows: Floats, row: int) -> int:
    address: int = address_of(rows) + row * rows.strides[0]
    return address


@inline
def deviations(rows: Floats, row: int, origin: float, column: int) -> Lanes:
    deviations = load(row_address(rows, row), column) - origin
    left = rows.shape[1] - column
    return deviations if left >= WIDTH else select(first_lanes(left), deviations, 0.0)


@inline
def _centre(products: Lanes, sum_a: float, sum_b: float, count: int) -> float:
    covariance: float = (total(products) - sum_a * sum_b * (1 / count)) * (1 / (count - 1))
    return covariance


@helper
def mean_and_variance(rows: Floats, row: int) -> tuple[float, float]:
    count, origin = rows.shape[1], rows[row, 0]
    sums = squares = spread(0.0)
    for column in range(0, count, WIDTH):
        x = deviations(rows, row, origin, column)
        sums, squares = sums + x, squares + x * x
    whole = total(sums)
    return origin + whole / count, _centre(squares, whole, whole, count)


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
    return whole / count, _centre(squares, whole, whole, count)


@helper
def moments(a: Floats, b: Floats, mean: Floats, covariance: Floats) -> None:
    """The mean of `a` and its unbiased covariance with `b`, in tiles of two rows by two."""
    count = a.shape[1]
    mirrored = len(b) if address_of(a) == address_of(b) else 0  # b is then the first rows of a
    for i in range(0, len(a), 2):
        i2 = min(i + 1, len(a) - 1)
        for j in range(0, min(i + 1, len(b)) if mirrored else len(b), 2):
            j2 = min(j + 1, len(b) - 1)
            x0, x20, y0, y20 = a[i, 0], a[i2, 0], b[j, 0], b[j2, 0]
            sx = sx2 = sy = sy2 = xy = xy2 = x2y = x2y2 = spread(0.0)
            if mirrored and i == j and (i2 == j2 or j2 == j):
                for column in range(0, count, WIDTH):
                    x, x2 = deviations(a, i, x0, column), deviations(a, i2, x20, column)
                    sx, sx2, xy, x2y, x2y2 = sx + x, sx2 + x2, xy + x * x, x2y + x2 * x, x2y2 + x2 * x2
                sy, sy2, xy2 = sx, sx2, x2y
            else:
                for column in range(0, count, WIDTH):
                    x, x2 = deviations(a, i, x0, column), deviations(a, i2, x20, column)
                    y, y2 = deviations(b, j, y0, column), deviations(b, j2, y20, column)
                    sx, sx2, sy, sy2 = sx + x, sx2 + x2, sy + y, sy2 + y2
                    xy, xy2, x2y, x2y2 = xy + x * y, xy2 + x * y2, x2y + x2 * y, x2y2 + x2 * y2
            tx, tx2, ty, ty2 = total(sx), total(sx2), total(sy), total(sy2)
            mean[i], mean[i2] = x0 + tx / count, x20 + tx2 / count
            covariance[i2, j2], covariance[i, j2] = (
                _centre(x2y2, tx2, ty2, count),
                _centre(xy2, tx, ty2, count),
            )
            covariance[i2, j], covariance[i, j] = _centre(x2y, tx2, ty, count), _centre(xy, tx, ty, count)
    for i in range(mirrored):
        for j in range(i):
            covariance[j, i] = covariance[i, j]


@inline
def copy_row(out: int, source: int, count: int) -> None:
    for column in range(0, count, WIDTH):
        store(out, column, load(source, column))


@helper
def combine(out: int, own_weight: float, offset: float, weights: Floats, rows: Floats) -> None:
    """out = own_weight out + offset + weights @ rows, for the row at the address `out`."""
    first, last = 0, len(weights)
    while first < last and weights[first] == 0:
        first += 1
    while first < last and weights[last - 1] == 0:
        last -= 1
    if last - first == 1:
        weight, source = weights[first], row_address(rows, first)
        for column in range(0, rows.shape[1], WIDTH):
            store(out, column, load(out, column) * own_weight + offset + load(source, column) * weight)
        return
    for column in range(0, rows.shape[1], WIDTH):
        value = load(out, column) * own_weight + offset
        for row in range(first, last):
            value = value + load(row_address(rows, row), column) * weights[row]
        store(out, column, value)


@helper
def whiten(covariance: Floats, whitener: Floats, scratch: Floats) -> bool:
    """The inverse W of the Cholesky factor, so that W covariance W' = I. Returns whether it is indefinite.

    A variable that those before it determine gets a row of zeros.
    """
    indefinite = False
    for j in range(len(covariance)):
        pivot = covariance[j, j]
        for k in range(len(covariance)):
            whitener[j, k] = 0.0
        for i in range(j):
            scratch[i] = dot(whitener[i], covariance[j], i + 1)
            pivot -= scratch[i] ** 2
        indefinite |= pivot < -1e-9 * abs(covariance[j, j])
        if pivot > _NEGLIGIBLE_PIVOT * abs(covariance[j, j]):
            whitener[j, j] = 1 / np.sqrt(pivot)
            for i in range(j):
                add_multiple(whitener[j], -scratch[i] * whitener[j, j], whitener[i], i + 1)
    return indefinite


@inline
def dot(a: Floats, b: Floats, count: int) -> float:
    whole = count - count % WIDTH
    sums = spread(0.0)
    for i in range(0, whole, WIDTH):
        sums = sums + load(address_of(a), i) * load(address_of(b), i)
    value: float = total(sums) if whole else 0.0
    for i in range(whole, count):
        value += a[i] * b[i]
    return value


@inline
def add_multiple(out: Floats, factor: float, row: Floats, count: int) -> None:
    whole = count - count % WIDTH
    for i in range(0, whole, WIDTH):
        store(address_of(out), i, load(address_of(out), i) + load(address_of(row), i) * factor)
    for i in range(whole, count):
        out[i] += factor * row[i]
