"""Cuts a design's replicas into batches, the unit of work for a thread.

The cut depends on the design alone, so that every process numbers the batches alike.
"""

import math
from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import pairwise

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.filter import filter_rows
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.record import Record
from mlenkf_engine.ensemble.shapes import member_numbers, recorded_numbers, replica_bytes, smoothing_numbers
from mlenkf_engine.ensemble.work import work_of

_CACHED_NUMBERS = 100_000  # a batch's members should stay in the second-level cache
_INLINE_WORK = 2e7
_RECORDED_NUMBERS = 2_000_000
_THREADED_WORK_IN_A_ROW, _WORK_OF_A_PART = 150_000, 500_000


def run_batch(ensemble: Ensemble, record: Record, stop: Flags, report: Callable[[float], None]) -> Arrays:
    def pulse(share: float = 1) -> None:
        report(share)
        if stop[0]:
            raise CancelledError

    rows = len(ensemble.program.problem.series)
    for row in filter_rows(ensemble, record):
        pulse((row + 1) / rows)
    record.finish(pulse)
    return record.arrays


@dataclass(frozen=True)
class Batch:
    program: Program
    design: Design
    replicas: range
    edges: Floats | None = None

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Arrays:
        ensemble = Ensemble(self.program, self.design, self.replicas, stop)
        return run_batch(ensemble, Record(ensemble, self.edges), stop, report)


def cut(program: Program, design: Design, first: int = 0) -> list[range]:
    """The design's replicas from `first` on."""
    if first >= design.replicas:
        return []
    members, recorded = member_numbers(program, design), recorded_numbers(program.problem, len(design.members))
    recorded += smoothing_numbers(program.problem)
    members, recorded = members * (1 + design.twins), recorded * (1 + design.twins)
    parts = _parts(program, design)
    size = min(_CACHED_NUMBERS // members, _RECORDED_NUMBERS // recorded, math.ceil((design.replicas - first) / parts))
    count = min(parts * math.ceil((design.replicas - first) / max(size, 1) / parts), design.replicas - first)
    ends = [first + (design.replicas - first) * part // count for part in range(count + 1)]
    return [range(start, end) for start, end in pairwise(ends)]


def _parts(program: Program, design: Design) -> int:
    """As many as keep a row's kernels longer than its Python, during which threads only wait for each other."""
    in_a_row = work_of(program, design) / len(program.problem.series)
    return 1 if in_a_row < _THREADED_WORK_IN_A_ROW else 2 ** min(max(int(math.log2(in_a_row / _WORK_OF_A_PART)), 1), 6)


def most_at_once(program: Program, design: Design) -> int:
    """How many batches may run side by side; 0 if they are not worth a thread."""
    if _parts(program, design) == 1 and work_of(program, design) < _INLINE_WORK:
        return 0
    if _parts(program, design) == 1:
        return 1
    return max(program.problem.limits.memory // replica_bytes(program, design), 1)
