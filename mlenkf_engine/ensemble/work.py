"""Counted work, in units of about a nanosecond of one core. Plans rest on it, so that a seed repeats."""

import numpy as np
from numpy.typing import ArrayLike

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program

_DRAW, _PASS = 0.6, 0.1  # for one member
_IDLE_MEMBERS = 48  # a level's fixed cost in each step is that of so many members
_ROW = 3000  # for one replica


class WorkModel:
    def __init__(self, program: Program, scheme: str, matched: bool) -> None:
        m, d = program.rows.readings, program.rows.states

        def draws(count: int) -> float:
            matches = matched and count and program.members_to_match(count) < np.inf
            return count * _DRAW + (_PASS * (d + count) * (d + 3 * count + 1) / 2 if matches else 0)

        self._rows = len(program.problem.series)
        self._step = program.step(scheme).work + draws(program.noises)
        self._second_draws = program.noises * _DRAW
        self._update = program.observe.work + draws(m) + _PASS * (m * (m + 2 * d) + 3 * m + 4 * d)

    def member(self, steps: ArrayLike, level: ArrayLike) -> Floats:
        """Of one member or pair over all rows, given the steps that these take on level 0."""
        steps, halves = np.asarray(steps, dtype=float), 2.0 ** (np.asarray(level) - 1)
        pair = steps * halves * (3 * self._step + self._second_draws) + 2 * self._rows * self._update
        return np.asarray(np.where(np.asarray(level) > 0, pair, steps * self._step + self._rows * self._update))

    def replica(self, member_work: Floats, members: Floats) -> Floats:
        """Levels are the last axis, and those with no members do not count."""
        return np.asarray(np.sum(member_work * (members + _IDLE_MEMBERS * (members > 0)), axis=-1) + _ROW * self._rows)


def work_of(program: Program, design: Design) -> float:
    if design not in program.counted_work:
        program.counted_work[design] = _count(program, design)
    return program.counted_work[design]


def _count(program: Program, design: Design) -> float:
    model = WorkModel(program, design.scheme, design.matched)
    steps = design.steps(program.problem.series).sum(dtype=float) * (2 if design.twin == "fine" else 1)
    each = model.member(steps, np.arange(len(design.members)))
    smoothing = 0 if design.streams else smoothing_work(program.problem)
    return design.replicas * (float(model.replica(each, np.array(design.members, dtype=float))) + smoothing)


def smoothing_work(problem: Problem) -> float:
    rows, d = problem.series.observed, len(problem.system.states)
    turns = 1 if problem.lag is None or problem.lag >= rows - 1 else problem.lag
    return rows * (10_000 + 100 * d**3 + turns * (200 + 2 * d**3)) if problem.job.smooth else 0
