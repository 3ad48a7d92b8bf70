"""Counted work, in units of about a nanosecond of one core. Plans rest on it, so that a seed repeats."""

import numpy as np
from numpy.typing import ArrayLike

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.field_work import FieldWork
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.twists import PARTS
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.problem import Problem

_DRAW, _PASS = 0.6, 0.1  # for one member: a normal number, and one term of a sum over members
_RANK, _RANK_ON_AN_AXIS, _LATTICE_DRAW = 3.0, 1.3, 1.1  # the last beyond a draw from a stream
_RESAMPLING, _COPYING = 4.0, 0.6  # for one particle, and for each of its states
_GUIDING_STEPS, _IN_NUMPY, _GUIDED_WAY = 3, 5.0, 30_000  # usual for a row; for one number; for a replica
_PASSES_OF_A_TWIST, _PASSES_OF_A_MODE, _TWISTED_ROW = 25, 3, 200_000  # the last is for a replica
_IDLE_MEMBERS = 64  # a level's fixed cost in each step is that of so many members
_ROW = 1000  # for one replica
_SPARSE_PASSES, _LANCZOS_PASSES, _SVD_PASSES = 8, 24, 10  # over the numbers that each of those updates works on
MOST_ROTATED = 128  # members that a square-root update mixes: more go in random groups, so that its work stays linear
_MOST_STEPS = 1e200  # so that the work of a hopeless design is still a number


class WorkModel:
    def __init__(self, program: Program, scheme: str, matched: bool, guided: bool = False) -> None:
        m, d = program.rows.readings, program.rows.states

        def draws(count: int) -> float:
            matches = (
                matched and count and not program.problem.has_particles and program.members_to_match(count) < np.inf
            )
            return count * _DRAW + (_PASS * (d + count) * (d + 3 * count + 1) / 2 if matches else 0)

        self._rows, self._row = len(program.series), _ROW + factoring_work(program.problem)
        step = program.step(scheme)
        self.step = step.tape.compiled_work + draws(step.matched) + (step.draws - step.matched) * _DRAW
        self.step += _PASS * d * (d + step.draws + 4) if scheme == EXACT else 0
        self._second_draws = step.draws * _DRAW
        self._update = program.observe.work + draws(m) + _PASS * (_products_in_an_update(program) + 3 * m + 4 * d)
        self._update += d * sum(statistic.work_for_a_value for statistic in program.statistics)
        self._sorting_in_a_row = 2 * (_RANK + _RANK_ON_AN_AXIS * d) + m * _LATTICE_DRAW
        self._sorting_in_a_step = step.matched * _LATTICE_DRAW
        self._update += program.after_row.work
        if program.problem.has_particles:  # they are sorted once in a row
            self._update += _RESAMPLING + d * _COPYING + _lineage_work(program.problem)
            self._sorting_in_a_row = _RANK + _RANK_ON_AN_AXIS * d
        if guided:
            numbers = max(step.matched, 1)
            ways = 3 + (1 if scheme == EXACT else _GUIDING_STEPS) * (numbers + 1)
            self.step, self._second_draws = ways * self.step, ways * self._second_draws
            self._update += ways * (program.observe.work + _IN_NUMPY * (d + 4 * m + m * numbers))
            self._row += ways * _GUIDED_WAY
        if twisted := len(program.look_ahead.twists) / self._rows:
            modes = program.look_ahead.modes / self._rows
            self.step *= 1 + twisted * (1 if scheme == EXACT else 2 * PARTS)
            self._update += _IN_NUMPY * (twisted * _PASSES_OF_A_TWIST + modes * _PASSES_OF_A_MODE * (1 + d))
            self._row += twisted * _TWISTED_ROW

    def member(self, steps: ArrayLike, level: ArrayLike) -> Floats:
        """Of one member or pair over all rows, given the steps that these take on level 0."""
        steps, halves = np.asarray(steps, dtype=float), 2.0 ** (np.asarray(level) - 1)
        pair = steps * halves * (3 * self.step + self._second_draws) + 2 * self._rows * self._update
        return np.asarray(np.where(np.asarray(level) > 0, pair, steps * self.step + self._rows * self._update))

    def sorting(self, steps: ArrayLike) -> Floats:
        """What it adds for a member or pair whose finest steps over all rows are so many."""
        return np.asarray(self._rows * self._sorting_in_a_row + np.asarray(steps) * self._sorting_in_a_step)

    def replica(self, member_work: Floats, members: Floats) -> Floats:
        """Levels are the last axis, and those with no members do not count."""
        return np.asarray(
            np.sum(member_work * (members + _IDLE_MEMBERS * (members > 0)), axis=-1) + self._row * self._rows
        )


def _products_in_an_update(program: Program) -> float:
    """For one member."""
    problem, m, d = program.problem, program.rows.readings, program.rows.states
    if problem.job.method.update == "square_root":
        members = problem.design.members[0] if problem.design else 0
        transform = _LANCZOS_PASSES * problem.taper.pairs if problem.taper else _SVD_PASSES * (m + d) * min(m, members)
        return transform + d * min(members, MOST_ROTATED)
    if problem.taper and problem.has_sparse_gain:
        return _SPARSE_PASSES * (problem.taper.pairs + m * problem.taper.band.width)
    return m * (m + 2 * d)


def _lineage_work(problem: Problem) -> float:
    """For one particle on one row."""
    turns = min(problem.lag or 1, len(problem.series))
    return _COPYING * (8 * turns + 8 * len(problem.system.states)) if problem.job.smooth else 0


def factoring_work(problem: Problem) -> float:
    """For a row of one replica: of the readings' covariance."""
    m, is_square_root = len(problem.system.observe), problem.job.method.update == "square_root"
    if problem.taper and (is_square_root or problem.has_sparse_gain):
        return _PASS * m * problem.taper.band.width**2
    return 0 if is_square_root and problem.reading_noise.is_diagonal else _PASS * m**3


def total_steps(program: Program, design: Design) -> float:
    """Of a member of level 0."""
    if (key := (design.scheme, design.step, design.first_step)) not in program.counted_steps:
        with np.errstate(over="ignore"):
            program.counted_steps[key] = float(design.steps(program.mesh(design.scheme)).sum())
    return program.counted_steps[key]


def work_of(program: Program, design: Design) -> float:
    if design not in program.counted_work:
        program.counted_work[design] = _count(program, design)
    return program.counted_work[design]


def _count(program: Program, design: Design) -> float:
    if program.fields:
        return design.replicas * FieldWork(program, design).of_replica()
    model = WorkModel(program, design.scheme, design.matched, design.guided)
    levels = np.arange(len(design.members)) + design.coupled  # two coupled filters cost what a level of pairs does
    steps, is_sorted = (
        min(total_steps(program, design), _MOST_STEPS),
        [program.sorts(design, n) for n in design.members],
    )
    member_work = model.member(steps, levels) + is_sorted * model.sorting(steps * 2.0**levels)
    filtering = float(model.replica(member_work, np.array(design.members, dtype=float)))
    smoothing = smoothing_work(program.problem) if design.with_statistics and not program.problem.has_particles else 0
    return design.replicas * (filtering + smoothing * design.filters_in_a_replica)


def smoothing_work(problem: Problem) -> float:
    rows, d = len(problem.series.given), len(problem.system.states)
    turns = 1 if problem.lag is None or problem.lag >= rows - 1 else problem.lag
    return rows * (2000 + 60 * d**3 + turns * (200 + 5 * d**3)) if problem.job.smooth else 0
