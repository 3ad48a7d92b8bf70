"""The counted work and the memory of an ensemble of fields. Work is in units of about a nanosecond of one core."""

import math
from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.fields.axis import TAPS, Cells
from mlenkf_engine.fields.lines import band_reach, is_tridiagonal
from mlenkf_engine.fields.noise import draws_and_taps
from mlenkf_engine.fields.schemes import DAMPED, DAMPED_STEPS
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.problem.design import VECTOR, Design, GridRun, in_whole_vectors

# For one member: a normal number, one term of a sum, and one unknown of a tridiagonal system.
_DRAW, _TERM, _UNKNOWN = 0.6, 0.07, 0.8
_ON_A_WALL, _ITERATIONS = 4, 4  # A wall's tape runs cell by cell, which is so much slower, and about so often.
_PASSES_IN_A_ROW = 16  # over the cells: copying them, their moments, and the probes
_FOR_A_PART = 2e4  # of a replica in a row: its calls from Python
_COPIES_OF_A_GAIN = 6
_MOST_STEPS = 1e15  # so that the work of a hopeless design is still a number


class FieldWork:
    def __init__(self, program: Program, design: Design) -> None:
        assert program.fields
        self._program, self._design, self._field = program, design, program.fields.field
        self._tapes = tapes = program.fields.step_tapes
        self._fields, self._axes = len(self._field.names), range(len(self._field.axes))
        self._reaches = [0 if is_tridiagonal(tapes, axis) else band_reach(tapes, axis) for axis in self._axes]
        solving = sum(_UNKNOWN + 2 * _TERM * reach * (reach + 4) for reach in self._reaches)
        self._stage = tapes.stage.tape.work + self._fields * (solving + 3 * _TERM)  # of a cell
        self._steps = design.steps(program.mesh(design.scheme)).clip(max=_MOST_STEPS)

    def of_replica(self) -> float:
        runs, steps = self._design.grid_runs(), np.array(self._steps.sum())
        return float(
            sum(self._of_member(run, steps) * in_whole_vectors(run.members) for run in runs) + self._beside(runs)
        )

    def of_candidates(self, grids: list[Cells], steps: Floats, levels: Integers) -> tuple[Floats, Floats, Flags]:
        """The work of a member or pair (grids, steps, levels), given how many steps level 0 takes over all rows.

        Then, for each top level (grids, levels), a replica's work besides, and whether the smallest fits in memory.
        """
        of_members = np.zeros((len(grids), len(steps), len(levels)))
        beside, fits = np.full((len(grids), len(levels)), np.inf), np.zeros((len(grids), len(levels)), dtype=bool)
        for k, grid in enumerate(grids):
            runs, numbers = replace(self._design, grid=grid, members=(VECTOR,) * len(levels)).grid_runs(), 0
            for count, run in enumerate(runs, 1):
                numbers += self._workspace(run) + VECTOR * self._size(run.cells) * (4 if run.level else 64)
                if 8 * (numbers + self._gain(runs[:count])) > self._program.problem.limits.memory:
                    of_members[k, :, run.level :] = 1
                    break
                of_members[k, :, run.level] += self._of_member(run, steps)
                if count % 2:
                    beside[k, run.level], fits[k, run.level] = self._beside(runs[:count]), True
        return of_members, beside, fits

    def _of_member(self, run: GridRun, steps_on_level_zero: Floats) -> Floats:
        program, cells, steps = self._program, math.prod(run.cells), steps_on_level_zero * run.refinement
        damped = np.minimum(steps, DAMPED_STEPS * len(self._steps)) if self._design.scheme == DAMPED else 0
        of_walls = sum(
            tape.tape.work * _ON_A_WALL * (1 if wall.is_linear else _ITERATIONS) * cells / run.cells[wall.axis]
            for wall, tape in self._tapes.planes.walls.items()
        )
        of_stage = self._stage * cells + of_walls
        if self._field.second_axis_has_timed_ends:
            of_stage += self._tapes.stage.tape.work * cells + of_walls
        of_noise = len(self._tapes.draws) * self._random_field(run) + self._tapes.kick.tape.work * cells

        m, d = program.rows.readings, len(program.system.states)
        terms = self._size(run.cells) * (3 * m + _PASSES_IN_A_ROW) + m * (3 * m + TAPS ** len(run.cells))
        update = _TERM * terms + 4 * m * _DRAW
        if self._design.with_statistics and program.needs_members_at_points:
            for_a_value = sum(each.work_for_a_value for each in program.statistics)
            update += d * (for_a_value + _TERM * (8 * TAPS + d * program.problem.wants_covariance))
        return np.asarray(steps * (of_stage + of_noise) + damped * of_stage + len(program.series) * update)

    def _random_field(self, run: GridRun) -> float:
        lattice = self._lattice(run)
        sizes = [draws for draws, _ in lattice]
        work = math.prod(sizes) * _DRAW * (1 + run.merges_draws)
        for axis, (_, taps) in enumerate(lattice):
            sizes[axis] = run.cells[axis]
            work += math.prod(sizes) * taps * _TERM
        return work

    def _lattice(self, run: GridRun) -> list[tuple[int, int]]:
        field, length = self._field, self._field.noise_length
        return [draws_and_taps(field.axes[k], length, run.cells[k], run.shared_with[k]) for k in self._axes if length]

    def _beside(self, runs: list[GridRun]) -> float:
        """What a replica costs whatever its members: its calls, and the gain."""
        m, d, finest = self._program.rows.readings, len(self._program.system.states), max(run.cells for run in runs)
        of_the_gain = self._size(finest) * (m + 4) * (3 * TAPS * len(self._axes) + m / 4) + m**3 / 2
        return len(self._program.series) * (len(runs) * (_FOR_A_PART + 4 * TAPS * d) + of_the_gain)

    def _size(self, cells: Cells) -> int:
        return self._fields * math.prod(cells)

    @property
    def member_numbers(self) -> int:
        """In all cells of one replica."""
        return sum(self._size(run.cells) * in_whole_vectors(run.members) for run in self._design.grid_runs())

    @property
    def working_numbers(self) -> int:
        """The workspaces, the gain, and the stages of an interval with their boundary values."""
        runs = self._design.grid_runs()
        tables = self._field.has_timed_ends + self._field.second_axis_has_timed_ends
        ghosts = [8 * self._size(run.cells) // min(run.cells) * tables for run in runs]
        in_a_step = sum(run.refinement * (24 + each) for run, each in zip(runs, ghosts, strict=True))
        return sum(map(self._workspace, runs)) + self._gain(runs) + int(self._steps.max(initial=0)) * in_a_step

    def _workspace(self, run: GridRun) -> int:
        planes = (self._tapes.planes.count + 2 * self._fields) * math.prod(count + 2 for count in run.cells)
        draws = len(self._tapes.draws) * math.prod(draws for draws, _ in self._lattice(run))
        return VECTOR * (planes + draws + (4 * max(self._reaches) + 6) * self._fields * max(run.cells))

    def _gain(self, runs: list[GridRun]) -> int:
        return _COPIES_OF_A_GAIN * self._program.rows.readings * self._size(max(run.cells for run in runs))
