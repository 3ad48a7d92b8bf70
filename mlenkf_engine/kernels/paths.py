"""Where a segment's Brownian increments come from: a random stream, or a lattice that is handed out by rank."""

from typing import NamedTuple, TypeAlias

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.algebra import padded, row_address
from mlenkf_engine.kernels.jit import counting_helper, helper, inline
from mlenkf_engine.kernels.normals import STREAM_SIZE, draw_normals, lattice_normals, open_stream
from mlenkf_engine.kernels.segments import COUNT, LATTICE, LEVEL, MATCHED, SORTED, START
from mlenkf_engine.kernels.simd import WIDTH, load, store

Scratch: TypeAlias = tuple[Floats, Floats, Floats]  # the first three fields of a source


class Source(NamedTuple):
    stream: Floats
    room: Floats  # (3, k, k), for matching
    bridge: Floats  # (depth, noises, members): the increments over the parts of a piece that are still to come
    manner: int
    name: np.uint64  # of the stream
    ranks: int  # the address of their row
    lattice: Integers  # its generating vector
    first_dimension: np.int64  # of the lattice, for this piece


@counting_helper
def scratch_for(segments: Integers, column: int, states: int, draws: int, most_steps: float) -> Scratch:
    """For so many draws at once in the manners of that column, matched to so many other rows."""
    size, members = 2, 0
    for segment in segments:
        size = max(size, states + draws) if segment[column] >= MATCHED else size
        members = max(members, segment[COUNT]) if segment[column] >= SORTED else members
    bridge = np.empty((int(np.log2(most_steps)) + 1, draws, padded(members)))
    return np.empty(STREAM_SIZE), np.zeros((3, size, padded(size))), bridge


@counting_helper
def opened(scratch: Scratch, rows: Floats, segment: Integers, column: int, key: np.uint64, event: int) -> Source:
    """For one segment of a replica, the last of whose rows holds the ranks."""
    stream, room, bridge = scratch
    name, ranks = open_stream(stream, key, segment[LEVEL], event), row_address(rows, len(rows) - 1) + 8 * segment[START]
    return Source(stream, room, bridge, segment[column], name, ranks, segment[LATTICE:], np.int64(0))


@inline
def _lattice_nodes(noises: int) -> int:
    """A lattice costs more than the stream, and was measured to gain nothing for further splits of a piece."""
    return 16 if noises == 1 else 4


@inline
def further_on(source: Source, noises: int, steps: int) -> Source:
    """For the piece after one of so many steps."""
    stream, room, bridge, manner, name, ranks, lattice, first = source
    nodes = 1
    while nodes < min(steps, _lattice_nodes(noises)):
        nodes *= 2
    return Source(stream, room, bridge, manner, name, ranks, lattice, first + noises * nodes)


@inline
def independent(source: Source, rows: Floats, merge: bool) -> None:
    """With `merge`, join the draws to those in the rows, as two half steps join."""
    for row in range(len(rows)):
        draw_normals(source.stream, row_address(rows, row), rows.shape[1], merge)


@helper
def _draw_node(source: Source, node: int, noises: int, depth: int, count: int) -> None:
    """The widest splits of a piece come first in the lattice, and the stream serves for the others."""
    for k in range(noises):
        dimension, row = source.first_dimension + node * noises + k, row_address(source.bridge[depth], k)
        if node < _lattice_nodes(noises) and dimension < len(source.lattice) and source.lattice[dimension]:
            lattice_normals(source.name, int(dimension), source.lattice[dimension], source.ranks, row, count)
        else:
            draw_normals(source.stream, row, count, False)


@helper
def _split(whole: int, fresh: int, count: int, share: float) -> None:
    """Turn two rows of draws into the increment's later part, and its earlier one of that share of the time."""
    own, other = np.sqrt(share), np.sqrt(1 - share)
    for i in range(0, count, WIDTH):
        a, b = load(whole, i), load(fresh, i)
        store(whole, i, a * other - b * own)
        store(fresh, i, a * own + b * other)


@inline
def increments(source: Source, rows: Floats, step: int, steps: int, merge: bool) -> None:
    """Those of one of a piece's steps, over the root of its length. The steps must be asked for in order."""
    if source.manner >= SORTED:
        _by_the_bridge(source, rows, step, steps, merge)
    else:
        independent(source, rows, merge)


@helper
def _by_the_bridge(source: Source, rows: Floats, step: int, steps: int, merge: bool) -> None:
    """The Brownian bridge, in which a few dimensions carry most of a path's variance."""
    (noises, count), bridge = rows.shape, source.bridge
    if not step:
        _draw_node(source, 0, noises, 0, count)
    low, high, depth, node = 0, steps, 0, 1
    while high - low > 1:
        middle = (low + high) // 2
        if step == low:
            _draw_node(source, node, noises, depth + 1, count)
            for k in range(noises):
                whole, fresh = row_address(bridge[depth], k), row_address(bridge[depth + 1], k)
                _split(whole, fresh, count, (middle - low) / (high - low))
        if step < middle:
            high, depth, node = middle, depth + 1, 2 * node
        else:
            low, node = middle, 2 * node + 1
    for k in range(noises):
        out, found = row_address(rows, k), row_address(bridge[depth], k)
        for i in range(0, count, WIDTH):
            store(out, i, (load(out, i) + load(found, i)) * 0.5**0.5 if merge else load(found, i))
