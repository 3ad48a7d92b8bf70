"""An ensemble's memory: where the levels lie among its columns, how each draws, and the tapes' registers."""

import math
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.kernels.draws import CENTRED, MATCHED, PLAIN
from mlenkf_engine.kernels.ensemble import COUNT, SIGN, START
from mlenkf_engine.kernels.machine import BLOCK, Machine
from mlenkf_engine.kernels.simd import WIDTH
from mlenkf_engine.symbolic.tape import Tape

_MOST_MATCHED_ROWS = 24  # matching costs the square of the rows
_MEMBERS_FOR_EACH_MATCHED_ROW = 6


class Layout:
    def __init__(self, program: Program, design: Design) -> None:
        def manner(count: int, draws: int) -> int:
            rows = program.rows.states + draws
            if not design.matched:
                return PLAIN
            return MATCHED if rows <= min(_MOST_MATCHED_ROWS, count / _MEMBERS_FOR_EACH_MATCHED_ROW) else CENTRED

        segments, self.columns = [], 0
        for level, count in enumerate(design.members):
            manners = (manner(count, program.noises), manner(count, program.rows.readings))
            halves = [(1, 2**level, False), (-1, 2**level // 2, True)] if level else [(1, 1, False)]
            for sign, refinement, merged in halves:
                segments.append((self.columns, count, sign, level, refinement, merged, *manners))
                self.columns += math.ceil(count / WIDTH) * WIDTH
        self.segments: Integers = np.array(segments, dtype=np.int64)

    @cached_property
    def occupied(self) -> Integers:
        """The columns that hold members rather than padding."""
        return np.concatenate([np.arange(start, start + count) for start, count in self.segments[:, [START, COUNT]]])

    @cached_property
    def weights(self) -> Floats:
        """Each member's weight in the multilevel empirical measure."""
        return np.repeat(self.segments[:, SIGN] / self.segments[:, COUNT], self.segments[:, COUNT])


def aligned_zeros(*shape: int) -> Floats:
    """Starts on a cache line, so that no vector straddles two."""
    memory = np.zeros(math.prod(shape) + 8)
    first = -memory.ctypes.data % 64 // 8
    return memory[first : first + math.prod(shape)].reshape(shape)


def machine_for(tape: Tape, rows: int) -> Machine:
    scratch = aligned_zeros(len(tape.scratch), BLOCK)
    scratch[:] = tape.scratch[:, None]
    registers = scratch.ctypes.data + scratch.strides[0] * np.arange(-rows, len(scratch))
    return Machine(tape.setup, tape.body, registers, scratch, tape.timed)
