"""Cuts a design's replicas into batches, the unit of work for a thread.

The cut depends on the design alone, so that every process numbers the batches alike.
"""

import math
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise

from mlenkf_engine.arrays import Arrays, Flags
from mlenkf_engine.filters.ensemble.compiled_rows import compiled_rows
from mlenkf_engine.filters.ensemble.compiling import compile_if_repaid
from mlenkf_engine.filters.ensemble.field_members import FieldEnsemble
from mlenkf_engine.filters.ensemble.filter import filter_row
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.memory import (
    CACHED_NUMBERS,
    member_numbers,
    recorded_numbers,
    replica_bytes,
    smoothing_numbers,
)
from mlenkf_engine.filters.ensemble.particle import filter as particle
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.readings import reading_at, tuning_of
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.thread_pool import Outcome, Task, ThreadPool, stoppable
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem

_MOST_RECORDED_NUMBERS = 2_000_000  # in a batch
_NUMBERS_OF_FIELDS = 2_000_000  # the same: their steps stay in the cache anyway, and their rows make many calls
_WORK_WORTH_A_THREAD = 2e7
_WORK_AT_ONCE = 1e7  # in the compiled loop, which reports no progress
# In a row: threads wait for each other during its Python, so its kernels must take longer than that.
_WORK_WORTH_SPLITTING, _WORK_OF_A_PART = 150_000, 500_000
_WORK_OF_A_COMPILED_PART = 6e6  # over all rows, where none needs Python
_WORK_OF_A_TRIAL = 2e6  # of a fit, from which several run side by side
_CALLS_OF_FIELDS = 8  # for each level, as a multiple of those of states
_MOST_HALVINGS = 6


def ensemble_of(program: Program, design: Design, replicas: range, stop: Flags) -> Ensemble:
    kind = FieldEnsemble if program.fields else Particles if program.problem.has_particles else StateEnsemble
    return kind(program, design, replicas, stop)


def _row_filter(problem: Problem, ensemble: Ensemble, record: Record) -> Callable[[int], None]:
    if isinstance(ensemble, Particles):
        return lambda row: particle.filter_row(ensemble, row, record)
    series, noise, tuning = problem.series, problem.reading_noise, tuning_of(problem)
    return lambda row: filter_row(ensemble, row, reading_at(series, noise, row), tuning, record)


def rows_in_python(problem: Problem, ensemble: Ensemble, record: Record) -> Iterator[int]:
    """Yields each row when it is done, so that the caller can watch or stop."""
    one_row = _row_filter(problem, ensemble, record)
    ensemble.begin()
    for row in range(record.rows):
        one_row(row)
        yield row


def rows_filtered(program: Program, ensemble: Ensemble, record: Record, one_by_one: bool = False) -> Iterator[int]:
    """Yields the last row that is done, every now and then."""
    problem, design = program.problem, ensemble.design
    if design.guided or not (program.has_compiled_rows and isinstance(ensemble, StateEnsemble)):
        return rows_in_python(problem, ensemble, record)
    share = ensemble.replicas / design.filters_in_a_replica / design.replicas
    in_a_row = share * work_of(program, design) / len(program.series)
    at_once = 1 if one_by_one else math.ceil(_WORK_AT_ONCE / in_a_row)
    return compiled_rows(program, ensemble, record, _row_filter(problem, ensemble, record), at_once)


def run_batch(rows: Iterator[int], record: Record, stop: Flags, report: Callable[[float], None]) -> Arrays:
    heartbeat = stoppable(stop, report)
    for row in rows:
        heartbeat((row + 1) / record.rows)
    record.finish(partial(heartbeat, 1))
    return record.arrays


@dataclass(frozen=True)
class Batch:
    program: Program
    design: Design
    replicas: range
    shared: Arrays  # what the statistics need all replicas to agree on
    keeps_members: bool = False

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Arrays:
        ensemble = ensemble_of(self.program, self.design, self.replicas, stop)
        record = Record(self.program, ensemble, self.shared, self.keeps_members)
        return run_batch(rows_filtered(self.program, ensemble, record), record, stop, report)


def cut(program: Program, design: Design, first: int = 0) -> list[range]:
    """The design's replicas from `first` on. A batch's members should stay in the cache."""
    replicas = design.replicas - first
    if replicas <= 0:
        return []
    members = design.filters_in_a_replica * member_numbers(program, design)
    recorded = design.filters_in_a_replica * (
        recorded_numbers(program, design) + smoothing_numbers(program.problem, design)
    )
    parts = _parts(program, design)
    room = _NUMBERS_OF_FIELDS if program.fields else CACHED_NUMBERS
    largest = max(min(room // members, _MOST_RECORDED_NUMBERS // recorded, math.ceil(replicas / parts)), 1)
    batches = min(parts * math.ceil(replicas / largest / parts), replicas)
    ends = [first + replicas * batch // batches for batch in range(batches + 1)]
    return [range(start, end) for start, end in pairwise(ends)]


def _parts(program: Program, design: Design) -> int:
    """How many threads the design could keep busy, as a power of 2."""
    work = work_of(program, design)
    if program.has_compiled_rows and not (design.with_statistics and program.statistics):
        return 1 << min(int(math.log2(max(work / _WORK_OF_A_COMPILED_PART, 1))), _MOST_HALVINGS)
    in_a_row = work / len(program.series)
    in_a_row /= _CALLS_OF_FIELDS * len(design.members) if program.fields else 1
    if in_a_row < _WORK_WORTH_SPLITTING:
        return 1
    return 1 << min(max(int(math.log2(in_a_row / _WORK_OF_A_PART)), 1), _MOST_HALVINGS)


def run_batches(
    pool: ThreadPool, program: Program, design: Design, batches: Sequence[Task[Outcome]], runs: int = 1
) -> Generator[Outcome, None, None]:
    """Those of so many runs of the design: in order, and as many side by side as pay and as fit in memory."""
    compile_if_repaid(program, design)
    work = work_of(program, design)
    is_split = _parts(program, design) > 1 or (runs > 1 and program.has_compiled_rows and work > _WORK_OF_A_TRIAL)
    if work < _WORK_WORTH_A_THREAD and not (is_split and pool.threads > 1):
        return pool.run_here(batches)
    return pool.run(batches, max(program.problem.limits.memory // replica_bytes(program, design), 1) if is_split else 1)
