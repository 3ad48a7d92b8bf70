"""Orders members so that neighbours in the order are near each other, as array-RQMC needs.

The order is Morton's, over cells along the leading principal axes. It only decides which member gets which draws,
so a rough order costs variance but adds no bias.
"""

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.algebra import combine, copy_row, dot, padded, row_address
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.segments import COUNT, SIGN, SORTED, START, UPDATE_DRAWS, columns_of
from mlenkf_engine.kernels.simd import (
    WIDTH,
    address_of,
    bits_of_double,
    double_from_bits,
    load,
    select,
    sqrt,
    store,
)
from mlenkf_engine.kernels.sums import moments

_MOST_AXES, _TURNS = 4, 5  # of the power iteration
_SHIFT = 2.0**52  # adding it leaves a whole number in a double's low bits
_WIDTH_OF_THE_MIDDLE = np.pi / 2  # gives the squashing the slope of the normal distribution function


@helper
def _principal_axes(covariance: Floats, axes: Floats, lengths: Floats, scales: Floats, image: Floats) -> None:
    """Of the correlations, roughly. An axis times the deviations has variance 1, and its length is its weight."""
    size = len(covariance)
    for i in range(size):
        scales[i] = 1 / np.sqrt(covariance[i, i]) if covariance[i, i] > 1e-290 else 0.0
    for i in range(size):
        for j in range(size):
            covariance[i, j] *= scales[i] * scales[j]
    for place in range(len(axes)):
        axis = axes[place]
        for i in range(size):
            image[i] = 1 / (1.5 + (i + size - place) % size)
        for _ in range(_TURNS if place < size - 1 else 1):
            for earlier in axes[:place]:
                along = dot(image, earlier, size)
                for i in range(size):
                    image[i] -= along * earlier[i]
            norm = 1 / np.sqrt(dot(image, image, size) + 1e-290)
            for i in range(size):
                axis[i] = image[i] * norm
            for i in range(size):
                image[i] = dot(covariance[i], axis, size)
        lengths[place] = np.sqrt(abs(dot(image, axis, size)) + 1e-290)
    for place in range(len(axes)):
        for i in range(size):
            axes[place, i] *= scales[i] / lengths[place]


@helper
def _share_out_bits(lengths: Floats, owners: Integers) -> None:
    """Each bit of a cell's number halves the axis on which the cells are longest so far."""
    for bit in range(len(owners) - 1, -1, -1):
        longest = 0
        for axis in range(len(lengths)):
            longest = axis if lengths[axis] > lengths[longest] else longest
        owners[bit] = longest
        lengths[longest] /= 2


@helper
def _add_bits(cells: int, scores: int, count: int, axis: int, owners: Integers) -> None:
    """The first two are the addresses of rows: the cells' numbers as bits, and the members' places on this axis."""
    bits = 0
    for owner in owners:
        bits += owner == axis
    half = 2.0 ** (bits - 1)
    for column in range(0, count, WIDTH):
        score = load(scores, column)
        place = score / sqrt(score * score + _WIDTH_OF_THE_MIDDLE) * (half - 1e-6) + (half - 0.5)
        place = bits_of_double(select(place > 0.0, place, 0.0) + _SHIFT)
        cell, taken = bits_of_double(load(cells, column)), 0
        if bits == len(owners):  # the only axis
            cell = place & ((1 << bits) - 1)
        for bit in range(len(owners) if bits < len(owners) else 0):
            if owners[bit] == axis:
                cell, taken = cell | ((place & (1 << taken)) << (bit - taken)), taken + 1
        store(cells, column, double_from_bits(cell))


@helper
def _counting_sort(cells: Integers, counts: Integers, ranks: Floats) -> None:
    for cell in cells:
        counts[np.uint64(cell)] += 1
    before = 0
    for cell in range(len(counts)):
        counts[cell], before = before, before + counts[cell]
    for member in range(len(cells)):
        cell = np.uint64(cells[member])
        ranks[member] = counts[cell]
        counts[cell] += 1


@kernel
def rank(members: Floats, segments: Integers, first_state: int, states: int, filters: int) -> None:
    """Write each member's rank to the last row, on the levels that are sorted.

    A coarse member takes the rank of its fine one, and so does one of the first of two coupled `filters`.
    """
    mean, scales, image, covariance = np.empty(states), np.empty(states), np.empty(states), np.empty((states, states))
    axes, lengths = np.empty((min(states, _MOST_AXES), states)), np.empty(min(states, _MOST_AXES))
    last, in_a_filter = members.shape[1] - 1, len(members) // filters
    for level in range(len(segments)):
        segment, count = segments[level], segments[level, COUNT]
        if segment[UPDATE_DRAWS] < SORTED or segment[SIGN] < 0:
            continue
        owners = np.empty(int(np.log2(count)) + 1, np.int64)
        cells, counts = np.empty(padded(count), np.int64), np.empty(1 << len(owners), np.int64)
        for replica in range(len(members) - in_a_filter, len(members)):
            rows = members[replica, :, columns_of(segment)]
            own, ranks = rows[first_state : first_state + states], row_address(rows, last)
            moments(own, own, mean, covariance)
            _principal_axes(covariance, axes, lengths, scales, image)
            _share_out_bits(lengths, owners)
            cells.fill(0)
            counts.fill(0)
            for axis in range(len(axes)):
                combine(ranks, 0.0, -dot(axes[axis], mean, states), axes[axis], own)
                _add_bits(address_of(cells), ranks, count, axis, owners)
            _counting_sort(cells[:count], counts, members[replica, last, segment[START] :])
            if level:
                copy_row(row_address(members[replica], last) + 8 * segments[level + 1, START], ranks, count)
            if filters > 1:
                copy_row(row_address(members[replica - in_a_filter], last), ranks, count)
