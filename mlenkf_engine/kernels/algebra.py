"""Linear combinations of rows of members, and small dense algebra.

`rows` is always a view (variables, members) of one replica. Its memory is padded to whole vectors, and the
padding may hold anything.
"""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.simd import NARROW, WIDTH, address_of, load, load_narrow, spread, store, total

_NEGLIGIBLE_PIVOT = 1e-14  # of the variance
_LEAST_PIVOT = 1e-305  # the inverse of a smaller one could overflow


@inline
def row_address(rows: Floats, row: int) -> int:
    address: int = address_of(rows) + row * rows.strides[0]
    return address


@inline
def padded(count: int) -> int:
    return (count + WIDTH - 1) // WIDTH * WIDTH


@inline
def copy_row(out: int, source: int, count: int) -> None:
    for column in range(0, count, WIDTH):
        store(out, column, load(source, column))


@helper
def combine(out: int, own_weight: float, offset: float, weights: Floats, rows: Floats) -> None:
    """out = own_weight out + offset + weights @ rows, for the row at that address. With weight 0 it is not read."""
    first, last = 0, len(weights)
    while first < last and weights[first] == 0:
        first += 1
    while first < last and weights[last - 1] == 0:
        last -= 1
    if last - first == 1 and own_weight:
        weight, source = weights[first], row_address(rows, first)
        for column in range(0, rows.shape[1], WIDTH):
            store(out, column, load(out, column) * own_weight + offset + load(source, column) * weight)
        return
    for column in range(0, rows.shape[1], WIDTH):
        value = load(out, column) * own_weight + offset if own_weight else spread(offset)
        for row in range(first, last):
            value = value + load(row_address(rows, row), column) * weights[row]
        store(out, column, value)


@helper
def transform(out: Floats, offsets: Floats, weights: Floats, rows: Floats, is_lower: bool) -> None:
    """out = offsets + weights @ rows, three rows at a time. Without offsets, the product is added to `out`.

    If the weights are the last lines of a lower triangle, `out` may be the last of `rows`.
    """
    for first in range((len(out) - 1) // 3 * 3, -1, -3):
        i, j, k = first, min(first + 1, len(out) - 1), min(first + 2, len(out) - 1)
        terms = len(rows) - (len(out) - 1 - k if is_lower else 0)
        to_i, to_j, to_k = row_address(out, i), row_address(out, j), row_address(out, k)
        for column in range(0, rows.shape[1], WIDTH):
            if len(offsets):
                x, y, z = spread(offsets[i]), spread(offsets[j]), spread(offsets[k])
            else:
                x, y, z = load(to_i, column), load(to_j, column), load(to_k, column)
            for term in range(terms):
                value = load(row_address(rows, term), column)
                x, y, z = x + value * weights[i, term], y + value * weights[j, term], z + value * weights[k, term]
            store(to_i, column, x)
            if j > i:
                store(to_j, column, y)
                store(to_k, column, z)


@inline
def _subtract_multiple(rows: Floats, row: int, factor: float, other: int, first: int, last: int) -> None:
    """In those columns, and in any that share a vector with them."""
    out, source = row_address(rows, row), row_address(rows, other)
    for column in range(first // NARROW * NARROW, last, NARROW):
        store(out, column, load_narrow(out, column) - load_narrow(source, column) * factor)


@helper
def whiten(covariance: Floats, whitener: Floats, scratch: Floats) -> bool:
    """The inverse W of the Cholesky factor, so that W covariance W' = I. Returns whether it is indefinite.

    It reads the covariance's upper triangle and overwrites all of it. The rows of both must be padded. A variable
    that those before it determine gets a row of zeros.
    """
    size, indefinite = len(covariance), False
    for j in range(size):
        scratch[j] = abs(covariance[j, j])
        for column in range(0, size, WIDTH):
            store(row_address(whitener, j), column, spread(0.0))
        whitener[j, j] = 1.0
    for j in range(size):
        pivot = covariance[j, j]
        indefinite |= pivot < -1e-9 * scratch[j]
        scratch[j] = inverse = 1 / pivot if pivot > max(_NEGLIGIBLE_PIVOT * scratch[j], _LEAST_PIVOT) else 0.0
        for i in range(j + 1, size if inverse else 0):
            slope = covariance[j, i] * inverse
            _subtract_multiple(covariance, i, slope, j, i, size)
            _subtract_multiple(whitener, i, slope, j, 0, j + 1)
    for j in range(size):
        row, scale = row_address(whitener, j), np.sqrt(scratch[j])
        for column in range(0, j + 1, NARROW):
            store(row, column, load_narrow(row, column) * scale)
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


@inline
def norm(row: Floats) -> float:
    return float(np.sqrt(dot(row, row, len(row))))


@helper
def reflect(root: Floats, row: int, column: int) -> None:
    """Gather what the row has from this column on into this column, by one orthogonal map of all rows from it on."""
    largest = column
    for other in range(column, root.shape[1]):  # leading with it, a tiny noise is not lost beside a huge prior
        largest = other if abs(root[row, other]) > abs(root[row, largest]) else largest
    for i in range(row, len(root)):
        root[i, column], root[i, largest] = root[i, largest], root[i, column]
    normal = root[row, column:]
    length = np.copysign(norm(normal), normal[0])
    if length == 0:
        return
    normal[0] += length
    for i in range(row + 1, len(root)):
        share = dot(root[i, column:], normal, len(normal)) / length / normal[0]
        add_multiple(root[i, column:], -share, normal, len(normal))
    for other in range(len(normal)):
        normal[other] = 0.0 if other else -length
