"""Cuts a design's replicas into batches, the unit of work for a thread.

The cut depends on the design alone, so that sums come out the same on any number of threads.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.filter import filter_rows
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.record import Record, shapes
from mlenkf_engine.ensemble.tally import Tally

_CACHED_NUMBERS = 100_000  # a batch's members should stay in the second-level cache
_RECORDED_NUMBERS = 2_000_000


def run_batch(ensemble: Ensemble, record: Record, stop: Flags, report: Callable[[float], None]) -> dict[str, Floats]:
    rows = len(ensemble.program.problem.series)
    for row in filter_rows(ensemble, record):
        report((row + 1) / rows)
        if stop[0]:
            break
    return record.arrays


@dataclass(frozen=True)
class Batch:
    program: Program
    design: Design
    replicas: range
    edges: Floats | None = None

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Tally:
        ensemble = Ensemble(self.program, self.design, self.replicas, stop)
        record = Record(ensemble, with_statistics=self.design.streams == 0, edges=self.edges)
        return Tally.of(run_batch(ensemble, record, stop, report))


def cut(program: Program, design: Design, first: int = 0) -> list[range]:
    """The design's replicas from `first` on."""
    problem = program.problem
    members = program.rows.total * (2 * sum(design.members) - design.members[0])
    recorded = len(problem.series) * sum(map(math.prod, shapes(problem, len(design.members), True).values()))
    size = min(_CACHED_NUMBERS // members, _RECORDED_NUMBERS // recorded, math.ceil((design.replicas - first) / 2))
    size = 2 ** int(math.log2(max(size, 1)))
    return [range(start, min(start + size, design.replicas)) for start in range(first, design.replicas, size)]
