"""The kernel that carries the particles' smoothing weights back along their ancestors."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Indices
from mlenkf_engine.kernels.jit import helper, kernel

_BIN, _REACH = 2.0, 6.0  # in smoothed deviations: a bin's width times the root of the members, and the bins' reach


@helper
def _share_among_neighbours(values: Floats, counts: Floats, offset: float, bins: Floats) -> None:
    """Members in one narrow bin have all but the same future, so each gets their average count.

    Otherwise ever fewer would carry all the weight. It blurs the state by 1 / (3 members) of its variance.
    """
    size, whole, squares, origin = len(values), 0.0, 0.0, values[0]
    for member in range(size):
        whole += counts[member] * (values[member] - origin)
        squares += counts[member] * (values[member] - origin) ** 2
    width = _BIN * np.sqrt((squares / size - (whole / size) ** 2) / size)
    if not width > 0:
        return
    first, scale = origin + whole / size - width * (len(bins) / 2 + offset), 1 / width
    for place in range(len(bins)):
        bins[place, 0] = bins[place, 1] = 0.0
    for member in range(size):
        position = (values[member] - first) * scale
        if 0 <= position < len(bins):
            bins[int(position), 0] += counts[member]
            bins[int(position), 1] += 1
    for member in range(size):
        position = (values[member] - first) * scale
        if 0 <= position < len(bins):
            counts[member] = bins[int(position), 0] / bins[int(position), 1]


@kernel
def count_descendants(
    ancestors: Indices, values: Floats, is_last: Flags, is_weighted: Flags, weights: Floats, lag: int, counts: Floats
) -> None:
    """Of each member of one replica (N, members): `lag` rows later, or at the last row of its series.

    `values` are those of a model's only state, or have no rows. On a weighted row, a descendant counts with its weight.
    """
    rows, size = counts.shape
    later, earlier, last = np.empty(size), np.empty(size), rows - 1
    bins = np.empty((int(2 * _REACH / _BIN * np.sqrt(size)), 2))
    for row in range(rows - 1, -1, -1):
        last = row if is_last[row] else last
        sees_the_last = row + lag >= last
        if row == last or not sees_the_last:  # else it goes on from the counts of the next row
            seen = min(row + lag, last)
            for member in range(size):
                later[member] = weights[seen, member] if is_weighted[seen] else 1.0
        for child_row in range(min(row + 1, last) if sees_the_last else row + lag, row, -1):
            if len(values) and not is_weighted[child_row]:
                _share_among_neighbours(values[child_row], later, 0.618 * child_row % 1, bins)
            earlier.fill(0.0)
            for child in range(size):
                earlier[ancestors[child_row, child]] += later[child]
            later, earlier = earlier, later
        for member in range(size):
            counts[row, member] = later[member]
