"""An ensemble's memory: where the levels lie among its columns, how each draws, and the tapes' registers."""

import math
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.kernels.draws import CENTRED, MATCHED, MATCHED_TO_SQUARE, PLAIN
from mlenkf_engine.kernels.ensemble import COUNT, SIGN, START
from mlenkf_engine.kernels.machine import BLOCK, Machine
from mlenkf_engine.kernels.simd import WIDTH
from mlenkf_engine.symbolic.tape import Tape

_MEMBERS_FOR_SQUARE = 32


def _manner(program: Program, design: Design, count: int, draws: int) -> int:
    if not design.matched:
        return PLAIN
    return MATCHED if count >= program.members_to_match(draws) else CENTRED


class Layout:
    def __init__(self, program: Program, design: Design) -> None:
        segments, self.columns = [], 0
        level_zero = (1, 2 if design.twin == "fine" else 1, design.twin == "coarse")
        for level, count in enumerate(design.members):
            manners = [_manner(program, design, count, draws) for draws in (program.noises, program.rows.readings)]
            # The square's correction differs between long and short steps, and would loosen a pair.
            if manners[0] == MATCHED and program.is_scalar and not (level or design.twin):
                manners[0] = MATCHED_TO_SQUARE if count >= _MEMBERS_FOR_SQUARE else MATCHED
            halves = [(1, 2**level, False), (-1, 2**level // 2, True)] if level else [level_zero]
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
