"""The kernels that move the members of a batch of multilevel ensembles.

`members` is (replicas, rows, columns). A row is a variable: a predicted reading, a state or a draw. A column is
a member. Columns are grouped in `segments`: level 0, then the fine and the coarse half of each further level.
The halves of a level open the same random streams, which is all that couples them.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers, Keys
from mlenkf_engine.kernels.algebra import combine, copy_row, row_address, transform
from mlenkf_engine.kernels.draws import draw, draw_for_step
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.machine import BLOCK, Machine, execute, point_at, set_up
from mlenkf_engine.kernels.paths import Source, further_on, opened, scratch_for
from mlenkf_engine.kernels.segments import (
    JOINT_COARSE,
    MERGED,
    PLAIN,
    REFINEMENT,
    STEP_DRAWS,
    TIE,
    UPDATE_DRAWS,
    columns_of,
)
from mlenkf_engine.kernels.simd import WIDTH, load, store
from mlenkf_engine.kernels.sums import mean_and_variance

# The columns of `pieces`: where one begins after the interval's start, its length, and its steps on level 0.
BEGIN, LENGTH, STEPS = range(3)


class Stepping(NamedTuple):
    """A scheme's tape, and the rows that it works on."""

    machine: Machine
    first_state: int
    states: int
    draws: int  # for one step
    matched: int  # so many of them may be matched


@helper
def _all_finite(rows: Floats) -> bool:
    finite = True
    for row in range(len(rows)):
        finite &= np.isfinite(mean_and_variance(rows, row)[0])
    return finite


@kernel
def draw_prior(
    members: Floats, segments: Integers, keys: Keys, event: int, first_state: int, mean: Floats, root: Floats
) -> None:
    """Set the states to mean + root N(0, I). A single column of `root` is its diagonal."""
    states = len(mean)
    scratch = scratch_for(segments, UPDATE_DRAWS, 0, states, 1.0)
    for replica in range(len(members)):
        for segment in segments:
            source = opened(scratch, members[replica], segment, UPDATE_DRAWS, keys[replica], event)
            rows = members[replica, first_state : first_state + 2 * states, columns_of(segment)]
            draw(source, rows[states:], 0)
            for i in range(states):
                combine(row_address(rows, i), 0.0, mean[i], root[i], rows[states + (i if root.shape[1] == 1 else 0) :])


@helper
def _take_steps(
    rows: Floats,
    segment: Integers,
    stepping: Stepping,
    start: float,
    end: float,
    pieces: Floats,
    inputs: Floats,
    stop: Flags,
    source: Source,
    is_set_up: bool,
) -> int:
    """The inner loop of `advance`. As a helper it counts no references, which small ensembles would feel."""
    machine, first_state, states, draws, matched = stepping
    moving, rounding, faults = rows[first_state:], 4 * 2.0**-52 * max(abs(start), abs(end)), 0
    for piece in range(len(pieces)):
        count = int(pieces[piece, STEPS]) * segment[REFINEMENT]
        size = pieces[piece, LENGTH] / count
        inset = min(rounding, size / 4)  # a step reads the time just inside its ends, so a jump may lie exactly there
        for step in range(count):
            if stop[0] or ((piece + step) % 64 == 63 and not _all_finite(moving[:states])):
                return faults
            if machine.timed or not (step or is_set_up):
                time = start + pieces[piece, BEGIN] + step * size
                faults |= set_up(machine, time + inset, time + size - inset, size, inputs, rows.shape[1])
            draw_for_step(source, moving, states, draws, matched, step, count, segment[TIE])
            for column in range(0, rows.shape[1], BLOCK):
                point_at(machine, rows, column)
                faults |= execute(machine.body, machine.registers, min(BLOCK, rows.shape[1] - column), machine.room)
        source = further_on(source, matched, count * (2 if segment[TIE] in (MERGED, JOINT_COARSE) else 1))
    return faults


@kernel
def advance(
    members: Floats,
    segments: Integers,
    keys: Keys,
    event: int,
    stepping: Stepping,
    start: float,
    end: float,
    pieces: Floats,
    inputs: Floats,
    stop: Flags,
) -> int:
    """Take every member through pieces of the interval from `start` to `end`. Returns the tape's faults."""
    most_steps, faults, is_set_up = 1.0, 0, False
    for piece in pieces:
        most_steps = max(most_steps, piece[STEPS] * 2 ** len(segments))
    scratch = scratch_for(segments, STEP_DRAWS, stepping.states + stepping.matched, stepping.matched, most_steps)
    for replica in range(len(members)):
        for segment in segments:
            source = opened(scratch, members[replica], segment, STEP_DRAWS, keys[replica], event)
            rows = members[replica, :, columns_of(segment)]
            # Members that no sum ties together go through the whole interval while they are in the cache.
            group = rows.shape[1] if source.manner != PLAIN and stepping.matched else 4 * BLOCK
            for left in range(0, rows.shape[1], group):
                own = rows[:, left : left + group]
                faults |= _take_steps(own, segment, stepping, start, end, pieces, inputs, stop, source, is_set_up)
                is_set_up = len(segments) == len(pieces) == 1  # then all steps are equally long
    return faults


@kernel
def advance_exactly(
    members: Floats, segments: Integers, keys: Keys, event: int, first_state: int, weights: Floats
) -> None:
    """Set the d states to weights (d, d + draws + 1) times the states, new draws and 1."""
    states, size = weights.shape[0], weights.shape[1] - 1
    scratch, new = scratch_for(segments, STEP_DRAWS, states, size - states, 1.0), np.empty((states, BLOCK))
    offsets = weights[:, size].copy()
    for replica in range(len(members)):
        for segment in segments:
            rows = members[replica, first_state : first_state + size, columns_of(segment)]
            draw(opened(scratch, members[replica], segment, STEP_DRAWS, keys[replica], event), rows, states)
            for column in range(0, rows.shape[1], BLOCK):
                block = rows[:, column : column + BLOCK]
                transform(new, offsets, weights, block, False)
                for i in range(states):
                    copy_row(row_address(block, i), row_address(new, i), block.shape[1])


@kernel
def evaluate(members: Floats, machine: Machine, time: float, inputs: Floats) -> int:
    """Run a tape once on every member. Returns its faults."""
    if not len(machine.body):
        return 0
    faults = set_up(machine, time, time, 0.0, inputs, members.shape[2])
    for replica in range(len(members)):
        for column in range(0, members.shape[2], BLOCK):
            point_at(machine, members[replica], column)
            faults |= execute(machine.body, machine.registers, min(BLOCK, members.shape[2] - column), machine.room)
    return faults


@kernel
def innovate(
    members: Floats,
    segments: Integers,
    keys: Keys,
    event: int,
    states: int,
    values: Floats,
    noise_roots: Floats,
) -> None:
    """Turn each member's predicted readings into its perturbed reading minus those. A missing one counts as 0.

    `values` (1 or replicas, m) and `noise_roots` are as `weigh` takes readings and their noise.
    """
    readings = values.shape[1]
    scratch = scratch_for(segments, UPDATE_DRAWS, states, readings, 1.0)
    for replica in range(len(members)):
        reading, noise_root = values[replica % len(values)], noise_roots[replica % len(values)]
        for segment in segments:
            rows = members[replica, : 2 * readings + states, columns_of(segment)]
            draw(
                opened(scratch, members[replica], segment, UPDATE_DRAWS, keys[replica], event), rows[readings:], states
            )
            draws = rows[readings + states :]
            for j in range(readings):
                value = 0.0 if np.isnan(reading[j]) else reading[j]
                combine(row_address(rows, j), -1.0, value, noise_root[j], draws[j if noise_root.shape[1] == 1 else 0 :])


@kernel
def correct(members: Floats, gain: Floats) -> None:
    """Add gain (replicas, d, m) times the innovations, which are the first rows, to the d rows after them."""
    _, states, readings = gain.shape
    for replica in range(len(members)):
        for column in range(0, members.shape[2], BLOCK):
            block = members[replica, : readings + states, column : column + BLOCK]
            transform(block[readings:], gain[replica, 0, :0], gain[replica], block[:readings], False)


@kernel
def inflate(members: Floats, first: int, mean: Floats, factors: Floats) -> None:
    """Scale the deviations of k rows from their mean (replicas, k), by each replica's factor."""
    for replica in range(len(members)):
        for i in range(mean.shape[1] if factors[replica] != 1 else 0):
            row = row_address(members[replica], first + i)
            for column in range(0, members.shape[2], WIDTH):
                value = load(row, column)
                store(row, column, value + (value - mean[replica, i]) * (factors[replica] - 1))
