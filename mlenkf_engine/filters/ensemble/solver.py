"""Runs a design's replicas and gathers what they found."""

import math
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

from mlenkf_engine.arrays import Arrays
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT
from mlenkf_engine.filters.ensemble.averages import ReplicaAverages
from mlenkf_engine.filters.ensemble.batches import Batch, cut, run_batches
from mlenkf_engine.filters.ensemble.look_ahead import Scout
from mlenkf_engine.filters.ensemble.memory import recorded_numbers, state_too_large
from mlenkf_engine.filters.ensemble.particle.averages import WeightedAverages
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.ranges import MemberRanges
from mlenkf_engine.filters.ensemble.sharing import BatchStore, SharedBatch, Stage
from mlenkf_engine.filters.ensemble.step_control import StepControl, work_of_choosing_a_step
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.thread_pool import Task, ThreadPool
from mlenkf_engine.filters.transitions import MOST_PIECES
from mlenkf_engine.problem.design import Design, Purpose

_LEAST_SHARED_WORK = 1e9
_MOST_SHARED_BYTES = 2**28
FEWEST_REPLICAS = 2  # that give standard errors


@dataclass(frozen=True)
class Solution:
    design: Design
    averages: ReplicaAverages
    shared: Arrays  # what the statistics needed all replicas to agree on


class Solver:
    def __init__(self, program: Program, pool: ThreadPool, store: BatchStore | None = None) -> None:
        self.program, self.pool, self.store = program, pool, store
        self.scout = Scout(program, pool)

    def solve(self, design: Design, so_far: Solution | None = None, deadline: float = math.inf) -> Solution:
        """`so_far` holds the design's first replicas, and its averages grow. Past the deadline, two are enough."""
        self.prepare(design.scheme)
        problem = self.program.problem
        kind = WeightedAverages if problem.has_particles else ReplicaAverages
        averages, shared = (so_far.averages, so_far.shared) if so_far else (kind(problem), self.shared(design))
        stage = Stage(design=design, first=averages.count, fitted=dict(problem.fitted))
        batches = self._batches(stage, shared)
        if self.store and self._is_worth_sharing(design):
            self.store.expect_large_job()
            self.store.offer(stage, len(batches))
            batches = [SharedBatch(batch, self.store, stage, index) for index, batch in enumerate(batches)]
        with closing(run_batches(self.pool, self.program, design, batches)) as finished:
            for arrays in finished:
                averages.add(arrays)
                if averages.count >= FEWEST_REPLICAS and self.pool.now() > deadline:
                    break
        return Solution(replace(design, replicas=averages.count), averages, shared)

    def assist(self, stage: Stage, numbers: list[int], store: BatchStore) -> None:
        """Compute these batches of another process's run, and save them in the store."""
        self.prepare(stage.design.scheme)
        batches = self._batches(stage, self.shared(stage.design))
        chosen = [SharedBatch(batches[index], store, stage, index) for index in numbers]
        list(run_batches(self.pool, self.program, stage.design, chosen))

    def prepare(self, scheme: str, most_steps: float = math.inf) -> None:
        """Lay out the adaptive scheme's steps, or find the exact one's transitions, in at most so many pieces."""
        program = self.program
        if scheme == ADAPTIVE and program.adapted is None:
            most_steps = min(most_steps, program.problem.limits.work / work_of_choosing_a_step(program))
            [program.adapted] = self.pool.run([StepControl(program, most_steps)])
        if scheme == EXACT and program.transitions is None:
            program.find_transitions(partial(self.pool.report, 0), int(min(most_steps, MOST_PIECES)))

    def shared(self, design: Design) -> Arrays:
        """Finds what all replicas must agree on. Returns the statistics' part; the program keeps the rest."""
        self.scout.look_ahead(design)
        statistics = self.program.statistics
        if not (design.with_statistics and any(each.needs_range for each in statistics)):
            return {}
        [ranges] = self.pool.run([MemberRanges(self.program, design)])
        return {name: values for each in statistics for name, values in each.shared_by_replicas(*ranges).items()}

    def _batches(self, stage: Stage, shared: Arrays) -> list[Task[Arrays]]:
        program, design = self.program, stage.design
        is_wanted = design.purpose is Purpose.RESULT and program.problem.job.keep_state
        keeps_members = is_wanted and not state_too_large(program, design)
        return [Batch(program, design, part, shared, keeps_members) for part in cut(program, design, stage.first)]

    def _is_worth_sharing(self, design: Design) -> bool:
        size = 8 * design.replicas * recorded_numbers(self.program, design)
        return work_of(self.program, design) > _LEAST_SHARED_WORK and size < _MOST_SHARED_BYTES
