"""Solves a step's linear systems in place, for a vector of members that each have their own matrix.

There is no pivoting, since all lanes take the same operations. `base` is the address of the first slot.
"""

from mlenkf_engine.kernels.field_tables import COLUMN, MOVES, ROW, SLOT, Lines
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.simd import WIDTH, Lanes, absolute, load, select, spread, store

SLOT_BYTES = 8 * WIDTH
_FADED = 1e-30  # below this a weight would soon be subnormal, which is slow


@inline
def get(base: int, slot: int) -> Lanes:
    return load(base, slot * WIDTH)


@inline
def put(base: int, slot: int, value: Lanes) -> None:
    store(base, slot * WIDTH, value)


@inline
def _walk(base: int, lines: Lines, entry: int, start: int) -> tuple[int, int]:
    """The address of an entry's value for this line, and the slots from one cell's value to the next."""
    moves = lines.entries[entry, MOVES]
    return base + (lines.entries[entry, SLOT] + moves * start) * SLOT_BYTES, moves * lines.stride


@helper
def _solve_tridiagonal(base: int, lines: Lines, field: int, start: int, factor: float, room: int) -> None:
    """Thomas's algorithm, with the last unknown carried along as a parameter, so that it also serves a ring."""
    last, stride, first = lines.cells - 1, lines.stride, lines.unknowns[field] + start
    lower, upper = 3 * field, 3 * field + 2
    below_at, below_step = _walk(base, lines, lower, start)
    middle_at, middle_step = _walk(base, lines, lower + 1, start)
    above_at, above_step = _walk(base, lines, upper, start)
    # Each unknown becomes value - by_next times the next one - by_last times the last one.
    value, by_next, by_last = spread(0.0), spread(0.0), spread(-1.0)
    if not lines.is_ring:  # the ghost cell is the first one, with a sign
        by_next, by_last = spread(-lines.signs[lower]), spread(0.0)
    for cell in range(last):
        below = get(below_at, cell * below_step) * factor
        inverse = 1.0 / (1.0 - get(middle_at, cell * middle_step) * factor + below * by_next)
        by_next = get(above_at, cell * above_step) * -factor * inverse
        value = (get(base, first + cell * stride) + below * value) * inverse
        by_last = select(absolute(by_last) > _FADED, by_last, 0.0) * (below * inverse)
        put(room, 3 * cell, value)
        put(room, 3 * cell + 1, by_next)
        put(room, 3 * cell + 2, by_last)

    # Now each becomes value - by_last times the last one.
    value, by_last = spread(0.0), spread(-1.0)
    for cell in range(last - 1, -1, -1):
        by_next = get(room, 3 * cell + 1)
        value = get(room, 3 * cell) - by_next * value
        by_last = get(room, 3 * cell + 2) - by_next * by_last
        put(room, 3 * cell, value)
        put(room, 3 * cell + 2, by_last)

    if not lines.is_ring:
        value, by_last = spread(0.0), spread(-lines.signs[upper])
    below, above = get(below_at, last * below_step) * factor, get(above_at, last * above_step) * factor
    pivot = 1.0 - get(middle_at, last * middle_step) * factor + below * get(room, 3 * last - 1) + above * by_last
    solution = (get(base, first + last * stride) + below * get(room, 3 * last - 3) + above * value) / pivot
    put(base, first + last * stride, solution)
    for cell in range(last):
        put(base, first + cell * stride, get(room, 3 * cell) - get(room, 3 * cell + 2) * solution)


@helper
def _solve_banded(base: int, lines: Lines, start: int, factor: float, room: int) -> None:
    """Gaussian elimination. Entry (i, j) of the matrix lies in the room's slot 2 reach i + reach + j."""
    size, reach, unknowns = len(lines.unknowns), lines.reach, lines.unknowns
    for row in range(size):
        for place in range(2 * reach + 1):
            put(room, (2 * reach + 1) * row + place, spread(1.0 if place == reach else 0.0))
    for entry in range(len(lines.entries)):
        slot = 2 * reach * lines.entries[entry, ROW] + reach + lines.entries[entry, COLUMN]
        put(room, slot, get(room, slot) - get(_walk(base, lines, entry, start)[0], 0) * (factor * lines.signs[entry]))

    for row in range(size):
        own, end = 2 * reach * row + reach, min(row + reach + 1, size)
        inverse, value = 1.0 / get(room, own + row), get(base, unknowns[row] + start)
        put(room, own + row, inverse)
        for later in range(row + 1, end):
            other = 2 * reach * later + reach
            ratio = get(room, other + row) * inverse
            for column in range(row + 1, end):
                put(room, other + column, get(room, other + column) - ratio * get(room, own + column))
            put(base, unknowns[later] + start, get(base, unknowns[later] + start) - ratio * value)
    for row in range(size - 1, -1, -1):
        own, value = 2 * reach * row + reach, get(base, unknowns[row] + start)
        for column in range(min(row + reach, size - 1), row, -1):
            value = value - get(room, own + column) * get(base, unknowns[column] + start)
        put(base, unknowns[row] + start, value * get(room, own + row))


@helper
def solve_lines(base: int, lines: Lines, factor: float, room: int) -> None:
    """`room` is the address of scratch: three slots for each cell of a line, or a slot for each entry of its band."""
    for start in lines.starts:
        if lines.reach >= 0:
            _solve_banded(base, lines, start, factor, room)
        else:
            for field in range(len(lines.unknowns)):
                _solve_tridiagonal(base, lines, field, start, factor, room)
