"""The kernels that act on one grid's members, in a batch of ensembles of fields.

`cells` is (replicas, F n, columns): a row is a field's value in a cell, and a column is a member. One vector of
members at a time is copied to a workspace, where it stays in the cache for all steps of an interval.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers, Keys
from mlenkf_engine.kernels.algebra import combine, row_address
from mlenkf_engine.kernels.field_tables import (
    BEGINS,
    CHANGE,
    CUT,
    EARLIER,
    HELD,
    IMPLICITNESS,
    MIDDLE,
    SIZE,
    TIME,
    VALUE,
    WEIGHT,
    Lines,
    RandomFields,
    Slots,
    Weights,
)
from mlenkf_engine.kernels.jit import helper, inline, kernel
from mlenkf_engine.kernels.lines import SLOT_BYTES, get, put, solve_lines
from mlenkf_engine.kernels.machine import BLOCK, Machine, execute, set_up
from mlenkf_engine.kernels.normals import STREAM_SIZE, draw_normals, open_stream
from mlenkf_engine.kernels.simd import WIDTH, Lanes, absolute, address_of, anywhere, load, select, spread, store
from mlenkf_engine.kernels.sums import moments

WALLS = 4  # The kernels always take so many, since another number would compile them again.
_MOST_ITERATIONS = 100


class CellMachine(NamedTuple):
    machine: Machine
    rows: Integers  # the slot of each of its first registers, for the first cell


class WallMachine(NamedTuple):
    """One iteration of Newton's method for the ends on a wall that depend on the fields."""

    tape: CellMachine
    axis: int
    cells: Integers  # each one's distance from the first cell, in slots
    iterated: Integers  # the first cell's slots that begin at 0
    is_unsettled: int  # the first cell's slot that asks for another iteration


class FieldStepping(NamedTuple):
    once: CellMachine  # the Jacobian's entries that stay the same through an interval
    kick: CellMachine
    stage: CellMachine  # the right-hand sides, and the other entries
    lines: tuple[Lines, Lines]
    walls: tuple[WallMachine, ...]
    firsts: Integers  # (F, 4): the first slot of each of a field's planes
    cuts: Integers  # all slots of what the bounds have cut off; there are none without bounds
    bounds: Floats  # (F, 2), infinite where there is none


@inline
def _gather(base: int, slots: Integers, rows: Floats, column: int) -> None:
    for row in range(len(slots)):
        put(base, slots[row], load(row_address(rows, row), column))


@inline
def _scatter(base: int, slots: Integers, rows: Floats, column: int) -> None:
    for row in range(len(slots)):
        store(row_address(rows, row), column, get(base, slots[row]))


@helper
def _fill_ghosts(base: int, slots: Slots, offsets: Floats) -> None:
    for ghost in range(len(slots.ghosts)):
        mirrored = get(base, slots.sources[ghost]) * slots.signs[ghost] + offsets[ghost]
        put(base, slots.ghosts[ghost], mirrored + get(base, slots.unknowns[ghost]) * slots.weights[ghost])


@helper
def _run_on_cells(base: int, tape: CellMachine, span: int) -> None:
    machine = tape.machine
    for first in range(0, span if len(machine.body) else 0, BLOCK // WIDTH):
        for row in range(len(tape.rows)):
            machine.registers[row] = base + (tape.rows[row] + first) * SLOT_BYTES
        execute(machine.body, machine.registers, min(BLOCK, (span - first) * WIDTH), machine.room)


@helper
def _solve_wall(base: int, wall: WallMachine, time: float, inputs: Floats) -> None:
    set_up(wall.tape.machine, time, time, 0.0, inputs, WIDTH)
    for cell in wall.cells:
        own = base + cell * SLOT_BYTES
        for slot in wall.iterated:
            put(own, slot, spread(0.0))
        for _ in range(_MOST_ITERATIONS):
            _run_on_cells(own, wall.tape, 1)
            if not anywhere(get(own, wall.is_unsettled) > 0.0):
                break


@helper
def _solve_walls(base: int, walls: tuple[WallMachine, ...], times: tuple[float, float], inputs: Floats) -> None:
    """There is a time for the walls of each axis."""
    for number in range(WALLS):
        if len(walls[number].cells):
            _solve_wall(base, walls[number], times[walls[number].axis], inputs)


@inline
def _weighted(base: int, weights: Weights, row: int, stride: int) -> Lanes:
    """In two sums, since each term must wait for the one before it."""
    indices, values, taps = weights.indices[row], weights.values[row], np.uint64(weights.indices.shape[1])
    even = get(base, indices[0] * stride) * values[0] if taps % 2 else spread(0.0)
    odd = spread(0.0)
    for tap in range(taps % np.uint64(2), taps, np.uint64(2)):
        even = even + get(base, indices[tap] * stride) * values[tap]
        odd = odd + get(base, indices[tap + np.uint64(1)] * stride) * values[tap + np.uint64(1)]
    return even + odd


@helper
def _draw_fields(base: int, noise: RandomFields, stream: Floats, merged: bool, room: int) -> None:
    """`merged` draws are those of two successive calls, joined. `room` holds all lattices, and one more line."""
    (down, across), (count, _), per_line = noise.lattice, noise.slots.shape, len(noise.second.indices)
    for turn in range(1 + merged):
        draw_normals(stream, room, count * down * across * WIDTH, turn > 0)
    for field in range(count):
        lattice = room + field * down * across * SLOT_BYTES
        for i in range(len(noise.first.indices)):
            line = room + count * down * across * SLOT_BYTES if down > 1 else lattice
            for j in range(across if down > 1 else 0):
                put(line, j, _weighted(lattice + j * SLOT_BYTES, noise.first, i, across))
            for j in range(per_line):
                put(base, noise.slots[field, i * per_line + j], _weighted(line, noise.second, j, 1))


@helper
def _add_changes(base: int, stepping: FieldStepping, span: int, weight: float) -> None:
    for field in range(len(stepping.firsts)):
        first, change, cut = stepping.firsts[field, VALUE], stepping.firsts[field, CHANGE], stepping.firsts[field, CUT]
        low, high = stepping.bounds[field, 0], stepping.bounds[field, 1]
        for cell in range(span):
            value = get(base, first + cell) + get(base, change + cell) * weight
            inside = select(value < low, low, select(value > high, high, value))
            put(base, first + cell, inside)
            if len(stepping.cuts):
                put(base, cut + cell, get(base, cut + cell) + absolute(inside - value))


@helper
def _hold_back(base: int, firsts: Integers, span: int) -> None:
    for field in range(len(firsts)):
        for cell in range(span):
            put(base, firsts[field, HELD] + cell, get(base, firsts[field, CHANGE] + cell))


@helper
def _add_to_plane(base: int, firsts: Integers, span: int, onto: int, source: int, factor: float) -> None:
    """`onto` and `source` are columns of `firsts`."""
    for field in range(len(firsts)):
        for cell in range(span):
            slot = firsts[field, onto] + cell
            put(base, slot, get(base, slot) + get(base, firsts[field, source] + cell) * factor)


@helper
def _take_stages(
    base: int,
    slots: Slots,
    stepping: FieldStepping,
    noise: RandomFields,
    merged: bool,
    stages: Floats,
    offsets: Floats,
    earlier_offsets: Floats,
    inputs: Floats,
    stop: Flags,
    stream: Floats,
    room: int,
) -> None:
    kick, drift = stepping.kick.machine, stepping.stage.machine
    for number in range(len(stages)):
        if stop[0]:
            return
        stage = stages[number]
        is_new_size = stage[SIZE] != stages[number - 1, SIZE]
        _solve_walls(base, stepping.walls, (stage[TIME], stage[TIME]), inputs)
        _fill_ghosts(base, slots, offsets[min(number, len(offsets) - 1)])
        if stage[BEGINS] and len(noise.slots):
            if kick.timed or is_new_size:
                set_up(kick, stage[MIDDLE], stage[MIDDLE], stage[SIZE], inputs, BLOCK)
            _draw_fields(base, noise, stream, merged, room)
            _run_on_cells(base, stepping.kick, slots.span)
        if drift.timed or is_new_size:
            set_up(drift, stage[TIME], stage[TIME], stage[SIZE], inputs, BLOCK)
        _run_on_cells(base, stepping.stage, slots.span)
        if len(earlier_offsets):  # What the second axis's ends add by changing must skip the first axis's solve.
            _hold_back(base, stepping.firsts, slots.span)
            _solve_walls(base, stepping.walls, (stage[TIME], stage[EARLIER]), inputs)
            _fill_ghosts(base, slots, earlier_offsets[number])
            _run_on_cells(base, stepping.stage, slots.span)
            _add_to_plane(base, stepping.firsts, slots.span, HELD, CHANGE, -1.0)
        solve_lines(base, stepping.lines[0], stage[IMPLICITNESS], room)
        if len(earlier_offsets):
            _add_to_plane(base, stepping.firsts, slots.span, CHANGE, HELD, 1.0)
        solve_lines(base, stepping.lines[1], stage[IMPLICITNESS], room)
        _add_changes(base, stepping, slots.span, stage[WEIGHT])


@kernel
def advance_fields(
    cells: Floats,
    keys: Keys,
    level: int,
    event: int,
    workspace: Floats,
    slots: Slots,
    stepping: FieldStepping,
    noise: RandomFields,
    merged: bool,
    stages: Floats,
    offsets: Floats,
    earlier_offsets: Floats,
    inputs: Floats,
    stop: Flags,
    room: Floats,
    cut_off: Floats,
) -> None:
    """Take every member through the stages of an interval. `offsets` are those of the ghost cells, for each stage.

    `earlier_offsets` have the ends of the second axis at the stage's earlier time, and no rows if that changes nothing.
    `cut_off` (replicas, F n, WIDTH) receives the sum of what the bounds have cut off the members in each lane.
    """
    base, scratch, stream = address_of(workspace), address_of(room), np.empty(STREAM_SIZE)
    for tape in (stepping.once, stepping.kick, stepping.stage):
        set_up(tape.machine, stages[-1, TIME], stages[-1, TIME], stages[-1, SIZE], inputs, BLOCK)
    _run_on_cells(base, stepping.once, slots.span)
    for replica in range(len(cells)):
        open_stream(stream, keys[replica], level, event)
        rows = cells[replica]
        for slot in stepping.cuts:
            put(base, slot, spread(0.0))
        for column in range(0, cells.shape[2], WIDTH):
            _gather(base, slots.fields, rows, column)
            _take_stages(
                base, slots, stepping, noise, merged, stages, offsets, earlier_offsets, inputs, stop, stream, scratch
            )
            _scatter(base, slots.fields, rows, column)
        _scatter(base, stepping.cuts, cut_off[replica], 0)


@kernel
def draw_fields(cells: Floats, keys: Keys, level: int, workspace: Floats, noise: RandomFields, room: Floats) -> None:
    """Fill the rows with unit random fields, one for each field."""
    base, stream, slots = address_of(workspace), np.empty(STREAM_SIZE), noise.slots.ravel()
    for replica in range(len(cells)):
        open_stream(stream, keys[replica], level, 0)
        for column in range(0, cells.shape[2], WIDTH):
            _draw_fields(base, noise, stream, False, address_of(room))
            _scatter(base, slots, cells[replica], column)


@kernel
def probe_fields(
    cells: Floats,
    workspace: Floats,
    slots: Slots,
    tape: CellMachine,
    walls: tuple[WallMachine, ...],
    time: float,
    offsets: Floats,
    inputs_of_walls: Floats,
    inputs: Floats,
    ends: Integers,
    sources: Integers,
    weights: Floats,
    found: Floats,
    first_row: int,
    first_column: int,
) -> None:
    """Probe k is the sum of weights times the slots `sources`, from entry ends[k] to ends[k + 1]."""
    base = address_of(workspace)
    set_up(tape.machine, time, time, 0.0, inputs, BLOCK)
    for replica in range(len(cells)):
        rows, out = cells[replica], found[replica]
        for column in range(0, cells.shape[2], WIDTH):
            _gather(base, slots.fields, rows, column)
            _solve_walls(base, walls, (time, time), inputs_of_walls)
            _fill_ghosts(base, slots, offsets)
            _run_on_cells(base, tape, slots.span)
            for probe in range(len(ends) - 1):
                value = spread(0.0)
                for entry in range(ends[probe], ends[probe + 1]):
                    value = value + get(base, sources[entry]) * weights[entry]
                store(row_address(out, first_row + probe), first_column + column, value)


@kernel
def covariances_with_readings(cells: Floats, count: int, members: Floats, start: int, covariance: Floats) -> None:
    """Fill (replicas, F n, m) for `count` members, whose readings are the first rows of `members` from `start` on."""
    mean = np.empty(cells.shape[1])
    for replica in range(len(cells)):
        readings = members[replica, : covariance.shape[2], start : start + count]
        moments(cells[replica, :, :count], readings, mean, covariance[replica])


@kernel
def correct_fields(cells: Floats, members: Floats, start: int, gain: Floats) -> None:
    """Add gain (replicas, F n, m) times the innovations, which are the first rows of `members` from `start` on."""
    for replica in range(len(cells)):
        for column in range(0, cells.shape[2], BLOCK):
            innovations = members[replica, :, start + column : start + min(column + BLOCK, cells.shape[2])]
            for row in range(cells.shape[1]):
                combine(row_address(cells[replica], row) + 8 * column, 1.0, 0.0, gain[replica, row], innovations)


@kernel
def weigh_along(values: Floats, weights: Weights) -> Floats:
    """Apply the matrix to the middle axis of three."""
    before, _, after = values.shape
    found = np.zeros((before, len(weights.indices), after))
    for i in range(before):
        for row in range(len(weights.indices)):
            for tap in range(weights.indices.shape[1]):
                source, weight = weights.indices[row, tap], weights.values[row, tap]
                for k in range(after):
                    found[i, row, k] += weight * values[i, source, k]
    return found
