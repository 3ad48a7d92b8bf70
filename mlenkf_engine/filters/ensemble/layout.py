"""An ensemble's memory: where the levels lie among its columns, how each draws, and the tapes' registers."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.lattice import MOST_DIMENSIONS, generating_vector
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels.machine import BLOCK, Machine
from mlenkf_engine.kernels.segments import (
    ALONE,
    CENTRED,
    COUNT,
    JOINT_COARSE,
    JOINT_FINE,
    LATTICE,
    MATCHED,
    MATCHED_TO_SQUARE,
    MERGED,
    PLAIN,
    RANKED,
    REFINEMENT,
    SIGN,
    SORTED,
    START,
    TIE,
)
from mlenkf_engine.kernels.simd import WIDTH
from mlenkf_engine.problem.design import Design
from mlenkf_engine.symbolic.tape import Tape

_MEMBERS_FOR_SQUARE = 32
MEMBERS_FOR_SQUARE_OF_VARYING_NOISE = 512  # it doubles the variance that matching costs such noise


class _Segment(NamedTuple):
    """A run of columns that are stepped alike. The kernels read these fields by their place."""

    start: int
    members: int
    sign: int  # in the sum over levels
    level: int
    refinement: int  # its steps for each one on level 0
    tie: int
    step_manner: int
    update_manner: int


def _manner(program: Program, design: Design, count: int, draws: int) -> int:
    if program.problem.has_particles:  # matched draws would bias their likelihood
        return RANKED if program.sorts(design, count) else PLAIN
    if not design.matched:
        return PLAIN
    if program.sorts(design, count):
        return SORTED
    return MATCHED if count >= program.members_to_match(draws) else CENTRED


def _step_manner(program: Program, design: Design, level: int) -> int:
    count, draws = design.members[level], program.step(design.scheme).matched
    manner = _manner(program, design, count, draws)
    # The square's correction differs between long and short steps, and would loosen a pair.
    if manner != MATCHED or level or design.coupled or not program.rows.states == draws == 1:
        return manner
    varies = program.system.equation.noise_varies and design.scheme != EXACT
    least = MEMBERS_FOR_SQUARE_OF_VARYING_NOISE if varies else _MEMBERS_FOR_SQUARE
    return MATCHED_TO_SQUARE if count >= least else MATCHED


class Layout:
    def __init__(self, program: Program, design: Design) -> None:
        segments, self.columns = [], 0
        for level, count in enumerate(design.members):
            in_a_step = PLAIN if program.fields else _step_manner(program, design, level)
            in_an_update = _manner(program, design, count, program.rows.readings)
            # In a stiff step the states move too far for draws that were matched before its first half.
            is_joint = in_a_step in (MATCHED, SORTED) and design.has_equal_steps
            self._fine_tie, coarse_tie = (JOINT_FINE, JOINT_COARSE) if is_joint else (ALONE, MERGED)
            if level:
                halves = [(1, 2**level, self._fine_tie), (-1, 2**level // 2, coarse_tie)]
            else:
                halves = [(1, 1, coarse_tie if design.coupled else ALONE)]
            for sign, refinement, tie in halves:
                segments.append(_Segment(self.columns, count, sign, level, refinement, tie, in_a_step, in_an_update))
                self.columns += math.ceil(count / WIDTH) * WIDTH
        self.segments: Integers = np.array(segments, dtype=np.int64)
        if any(segment.update_manner >= SORTED for segment in segments):
            self.segments = np.hstack([self.segments, np.zeros((len(segments), MOST_DIMENSIONS), dtype=np.int64)])
            for line, segment in zip(self.segments, segments, strict=True):
                line[LATTICE:] = generating_vector(segment.members) if segment.update_manner >= SORTED else 0

    @cached_property
    def with_half_the_step(self) -> Integers:
        """The segments of the fine one of two coupled filters."""
        segments = self.segments.copy()
        segments[0, [REFINEMENT, TIE]] = 2, self._fine_tie
        return segments

    @cached_property
    def occupied(self) -> Integers:
        """The columns that hold members rather than padding."""
        return np.concatenate([np.arange(start, start + count) for start, count in self.segments[:, [START, COUNT]]])

    @cached_property
    def weights(self) -> Floats:
        """Each member's weight in the multilevel empirical measure."""
        return np.repeat(self.segments[:, SIGN] / self.segments[:, COUNT], self.segments[:, COUNT])

    @cached_property
    def unbiased_weights(self) -> Floats:
        """(columns,): those of the members' deviations in a covariance, and zeros in the padding."""
        weights, counts = np.zeros(self.columns), self.segments[:, COUNT]
        weights[self.occupied] = np.repeat(self.segments[:, SIGN] / (counts - 1), counts)
        return weights


def aligned_zeros(*shape: int) -> Floats:
    """Starts on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + math.prod(shape)].reshape(shape)


def machine_for(tape: Tape, rows: int, body: Integers | None = None) -> Machine:
    """`body` stands in for the tape's own."""
    scratch = aligned_zeros(len(tape.scratch), BLOCK + 8)  # else all registers would compete for the same cache lines
    scratch[:] = tape.scratch[:, None]
    registers = scratch.ctypes.data + scratch.strides[0] * np.arange(-rows, len(scratch))
    body, room = tape.body if body is None else body, np.zeros((4, BLOCK + WIDTH))
    return Machine(tape.setup, body, tape.shared, registers, scratch, tape.timed, room)
