"""Runs a design's replicas and gathers what they found."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.crew import Crew, Task
from mlenkf_engine.ensemble.batches import Batch, cut, most_at_once
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.scout import Scout
from mlenkf_engine.ensemble.shapes import recorded_numbers
from mlenkf_engine.ensemble.sharing import Board, SharedBatch, Stage
from mlenkf_engine.ensemble.step_control import StepControl, work_of_choosing_a_step
from mlenkf_engine.ensemble.tally import Tally
from mlenkf_engine.ensemble.work import total_steps, work_of
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT
from mlenkf_engine.exact.discretise import MOST_PIECES
from mlenkf_engine.result import Level

_LEAST_SHARED_WORK = 1e9
_MOST_SHARED_BYTES = 2**28


@dataclass(frozen=True)
class Solution:
    design: Design
    tally: Tally
    edges: Floats | None


class Solver:
    def __init__(self, program: Program, crew: Crew, board: Board | None = None) -> None:
        self.program, self.crew, self.board = program, crew, board

    def solve(self, design: Design, so_far: Solution | None = None, deadline: float = math.inf) -> Solution:
        """`so_far` holds the design's first replicas, and its tally grows. Past the deadline, two are enough."""
        self.prepare(design.scheme)
        tally, edges = (so_far.tally, so_far.edges) if so_far else (Tally(), self.edges(design))
        problem = self.program.problem
        fitted = {name: problem.system.parameters[name] for name in problem.job.fit}
        stage = Stage(design=design, first=tally.count, fitted=fitted)
        batches = self.batches(stage, edges)
        if self.board and self._is_worth_sharing(design):
            self.board.foresee()
            self.board.open(stage, len(batches))
            batches = [SharedBatch(batch, self.board, stage, index) for index, batch in enumerate(batches)]
        with closing(self.crew.run(batches, most_at_once(self.program, design))) as tallies:
            for found in tallies:
                tally.add(found)
                if tally.count >= 2 and time.monotonic() > deadline:
                    break
        return Solution(replace(design, replicas=tally.count), tally, edges)

    def prepare(self, scheme: str, most_steps: float = math.inf) -> None:
        """Lay out the adaptive scheme's steps, or find the exact one's transitions, in at most so many pieces."""
        program = self.program
        if scheme == ADAPTIVE and program.adapted is None:
            most_steps = min(most_steps, program.problem.limits.work / work_of_choosing_a_step(program))
            [program.adapted] = self.crew.run([StepControl(program, most_steps)])
        if scheme == EXACT and program.transitions is None:
            program.find_transitions(partial(self.crew.report, 0), int(min(most_steps, MOST_PIECES)))

    def edges(self, design: Design) -> Floats | None:
        bins = self.program.problem.job.statistics.histogram_bins
        if not bins or not design.statistics:
            return None
        [edges] = self.crew.run([Scout(self.program, design, bins)])
        return edges

    def batches(self, stage: Stage, edges: Floats | None) -> list[Task[Arrays]]:
        return [Batch(self.program, stage.design, part, edges) for part in cut(self.program, stage.design, stage.first)]

    def _is_worth_sharing(self, design: Design) -> bool:
        size = 8 * design.replicas * recorded_numbers(self.program.problem, len(design.members))
        return work_of(self.program, design) > _LEAST_SHARED_WORK and size < _MOST_SHARED_BYTES


def describe_levels(program: Program, solution: Solution) -> list[Level]:
    tally, rows = solution.tally, slice(program.problem.series.observed)
    if len(solution.design.members) > 1:
        means, variances = tally["level_mean"][rows], tally["level_variance"][rows]
    else:
        means, variances = tally["mean"][rows, None], tally["variance"][rows].sum(axis=1, keepdims=True)
    steps = total_steps(program, solution.design)
    lengths = np.hypot.reduce(means.swapaxes(0, 1).reshape(means.shape[1], -1), axis=1) / len(means) ** 0.5
    return [
        Level(variance=variance, mean=length, cost=steps * cost)
        for variance, length, cost in zip(variances.mean(axis=0), lengths, solution.design.level_costs(), strict=True)
    ]
