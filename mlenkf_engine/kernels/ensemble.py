"""The kernels that act on a batch of multilevel ensembles.

`members` is (replicas, rows, columns). A row is a variable: a predicted reading, a state or a draw. A column is
a member. Columns are grouped in `segments`: level 0, then the fine and the coarse half of each further level.
The halves of a level open the same random streams, which is all that couples them.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers, Keys
from mlenkf_engine.kernels.algebra import (
    combine,
    copy_row,
    difference_moments,
    kurtosis,
    mean_and_variance,
    moments,
    row_address,
)
from mlenkf_engine.kernels.draws import MATCHED, PLAIN, draw, draw_for_step
from mlenkf_engine.kernels.jit import helper, inline, kernel
from mlenkf_engine.kernels.machine import BLOCK, Machine, execute, point_at, set_up
from mlenkf_engine.kernels.normals import STREAM_SIZE, open_stream

# The columns of `segments`.
START, COUNT, SIGN, LEVEL, REFINEMENT, TIE, STEP_DRAWS, UPDATE_DRAWS = range(8)
# The columns of `pieces`: where one begins after the interval's start, its length, and its steps on level 0.
BEGIN, LENGTH, STEPS = range(3)


class Stepping(NamedTuple):
    """A scheme's tape, and the rows that it works on."""

    machine: Machine
    first_state: int
    states: int
    draws: int  # for one step
    matched: int  # so many of them may be matched


@inline
def _end(segment: Integers) -> int:
    return int(segment[START] + segment[COUNT])


@inline
def _room(segments: Integers, column: int, size: int) -> tuple[int, int, int]:
    """The shape of the scratch that `draw` needs."""
    for segment in segments:
        if segment[column] == MATCHED:
            return 3, size + 1, size + 1
    return 3, 2, 2


@helper
def _all_finite(rows: Floats) -> bool:
    finite = True
    for row in range(len(rows)):
        finite &= np.isfinite(mean_and_variance(rows, row)[0])
    return finite


@kernel
def draw_prior(members: Floats, segments: Integers, keys: Keys, first_state: int, mean: Floats, root: Floats) -> None:
    """Set the states, which must be zero, to mean + root N(0, I). A single column of `root` is its diagonal."""
    states = len(mean)
    stream, room = np.empty(STREAM_SIZE), np.empty(_room(segments, UPDATE_DRAWS, states))
    for replica in range(len(members)):
        for segment in segments:
            rows = members[replica, first_state : first_state + 2 * states, segment[START] : _end(segment)]
            open_stream(stream, keys[replica], segment[LEVEL], 0)
            draw(stream, rows[states:], 0, states, False, segment[UPDATE_DRAWS], room)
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
    stream: Floats,
    room: Floats,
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
            if machine.timed or not step:
                time = start + pieces[piece, BEGIN] + step * size
                faults |= set_up(machine, time + inset, time + size - inset, size, inputs)
            draw_for_step(stream, moving, states, draws, matched, step, segment[TIE], segment[STEP_DRAWS], room)
            for column in range(0, rows.shape[1], BLOCK):
                point_at(machine, rows, column)
                faults |= execute(machine.body, machine.registers, min(BLOCK, rows.shape[1] - column), machine.room)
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
    stream, room = np.empty(STREAM_SIZE), np.empty(_room(segments, STEP_DRAWS, stepping.states + 2 * stepping.matched))
    faults = 0
    for segment in segments:
        # Members that no sum ties together go through the whole interval while they are in the cache.
        group = segment[COUNT] if segment[STEP_DRAWS] != PLAIN and stepping.matched else 4 * BLOCK
        for replica in range(len(members)):
            open_stream(stream, keys[replica], segment[LEVEL], event)
            for left in range(segment[START], _end(segment), group):
                rows = members[replica, :, left : min(left + group, _end(segment))]
                faults |= _take_steps(rows, segment, stepping, start, end, pieces, inputs, stop, stream, room)
    return faults


@kernel
def advance_exactly(
    members: Floats, segments: Integers, keys: Keys, event: int, first_state: int, weights: Floats
) -> None:
    """Set the d states to weights (d, d + draws + 1) times the states, new draws and 1."""
    states, size = weights.shape[0], weights.shape[1] - 1
    stream, room = np.empty(STREAM_SIZE), np.empty(_room(segments, STEP_DRAWS, size))
    new = np.empty((states, BLOCK))
    for replica in range(len(members)):
        for segment in segments:
            rows = members[replica, first_state : first_state + size, segment[START] : _end(segment)]
            open_stream(stream, keys[replica], segment[LEVEL], event)
            draw(stream, rows, states, size, False, segment[STEP_DRAWS], room)
            for column in range(0, segment[COUNT], BLOCK):
                block = rows[:, column : column + BLOCK]
                for i in range(states):
                    copy_row(row_address(new, i), row_address(block, i), block.shape[1])  # over any stale NaN
                    combine(row_address(new, i), 0.0, weights[i, size], weights[i, :size], block)
                for i in range(states):
                    copy_row(row_address(block, i), row_address(new, i), block.shape[1])


@kernel
def evaluate(members: Floats, machine: Machine, time: float, inputs: Floats) -> int:
    """Run a tape once on every member. Returns its faults."""
    faults = set_up(machine, time, time, 0.0, inputs)
    for replica in range(len(members)):
        for column in range(0, members.shape[2], BLOCK):
            point_at(machine, members[replica], column)
            faults |= execute(machine.body, machine.registers, min(BLOCK, members.shape[2] - column), machine.room)
    return faults


@kernel
def marginals(members: Floats, first: int, segments: Integers, mean: Floats, variance: Floats) -> bool:
    """The multilevel mean and variance (replicas, k) of k rows. Returns whether all are finite."""
    finite = True
    for replica in range(len(members)):
        for row in range(mean.shape[1]):
            mean[replica, row] = variance[replica, row] = 0.0
            for segment in segments[::-1]:  # the small differences first
                own = mean_and_variance(members[replica, :, segment[START] : _end(segment)], first + row)
                mean[replica, row] += segment[SIGN] * own[0]
                variance[replica, row] += segment[SIGN] * own[1]
            finite &= np.isfinite(mean[replica, row] + variance[replica, row])
    return finite


@kernel
def kurtoses(members: Floats, first: int, segments: Integers, found: Floats) -> None:
    """Of k rows (replicas, k), on level 0. A row without spread has 0."""
    for replica in range(len(members)):
        for row in range(found.shape[1]):
            found[replica, row] = kurtosis(members[replica, :, : segments[0, COUNT]], first + row)


@kernel
def covariances(
    a: Floats, first_a: int, b: Floats, first_b: int, segments: Integers, mean: Floats, covariance: Floats
) -> bool:
    """The multilevel mean (replicas, k) of k rows of `a`, and their covariance (replicas, k, n) with n of `b`."""
    _, k, n = covariance.shape
    own_mean, own_covariance = np.empty(k), np.empty((k, n))
    finite = True
    for replica in range(len(a)):
        for index in range(len(segments) - 1, -1, -1):
            segment, fresh = segments[index], index == len(segments) - 1
            left, right, sign = segment[START], _end(segment), segment[SIGN]
            rows_a, rows_b = (
                a[replica, first_a : first_a + k, left:right],
                b[replica, first_b : first_b + n, left:right],
            )
            moments(rows_a, rows_b, own_mean, own_covariance)
            for i in range(k):
                mean[replica, i] = sign * own_mean[i] + (0.0 if fresh else mean[replica, i])
                for j in range(n):
                    so_far = 0.0 if fresh else covariance[replica, i, j]
                    covariance[replica, i, j] = so_far + sign * own_covariance[i, j]
                    finite &= np.isfinite(own_covariance[i, j])
    return finite


@kernel
def decorrelate(members: Floats, segments: Integers, centre: Floats, factor: Floats) -> None:
    """Write the k rows as centre + factor new rows, by regressing each on those before it over level 0.

    `factor` (replicas, k, k) is unit lower triangular.
    """
    size, left, right = members.shape[1], segments[0, START], _end(segments[0])
    mean, covariance = np.empty(size), np.empty((size, 1))
    for replica in range(len(members)):
        rows = members[replica]
        for i in range(size):
            factor[replica, i, i], centre[replica, i] = 1.0, rows[i, left]
            combine(row_address(rows, i), 1.0, -centre[replica, i], mean[:0], rows)
        for i in range(size - 1):
            moments(rows[i:, left:right], rows[i : i + 1, left:right], mean, covariance)
            for j in range(1, size - i if covariance[0, 0] > 1e-290 else 0):
                factor[replica, i + j, i] = slope = covariance[j, 0] / covariance[0, 0]
                mean[0] = -slope
                combine(row_address(rows, i + j), 1.0, 0.0, mean[:1], rows[i:])


@kernel
def level_differences(members: Floats, first: int, segments: Integers, mean: Floats, variance: Floats) -> None:
    """Of each level's difference: the mean (replicas, levels, d) and the summed variance (replicas, levels)."""
    for replica in range(len(members)):
        for level in range(mean.shape[1]):
            fine, coarse = segments[max(2 * level - 1, 0)], segments[2 * level]
            fine_rows = members[replica, :, fine[START] : _end(fine)]
            coarse_rows = members[replica, :, coarse[START] : _end(coarse)]
            variance[replica, level] = 0.0
            for row in range(first, first + mean.shape[2]):
                own = difference_moments(fine_rows, coarse_rows, row) if level else mean_and_variance(fine_rows, row)
                mean[replica, level, row - first] = own[0]
                variance[replica, level] += own[1]


@kernel
def innovate(
    members: Floats,
    segments: Integers,
    keys: Keys,
    event: int,
    states: int,
    reading: Floats,
    noise_root: Floats,
) -> None:
    """Turn each member's predicted readings into its perturbed reading minus those. A missing one counts as 0.

    A single column of `noise_root` is its diagonal.
    """
    readings = len(reading)
    stream, room = np.empty(STREAM_SIZE), np.empty(_room(segments, UPDATE_DRAWS, states + readings))
    for replica in range(len(members)):
        for segment in segments:
            rows = members[replica, : 2 * readings + states, segment[START] : _end(segment)]
            open_stream(stream, keys[replica], segment[LEVEL], event)
            draw(stream, rows[readings:], states, states + readings, False, segment[UPDATE_DRAWS], room)
            draws = rows[readings + states :]
            for j in range(readings):
                value = 0.0 if np.isnan(reading[j]) else reading[j]
                combine(row_address(rows, j), -1.0, value, noise_root[j], draws[j if noise_root.shape[1] == 1 else 0 :])


@kernel
def correct(targets: Floats, first: int, members: Floats, gain: Floats) -> None:
    """Add gain (replicas, k, m) times the innovations, the first rows of `members`, to k rows of `targets`."""
    for replica in range(len(members)):
        for column in range(0, members.shape[2], BLOCK):
            innovations = members[replica, :, column : column + BLOCK]
            for row in range(gain.shape[1]):
                out = row_address(targets[replica], first + row) + 8 * column
                combine(out, 1.0, 0.0, gain[replica, row], innovations)
