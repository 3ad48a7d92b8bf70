"""The description of an ensemble run: all that decides its numbers, besides the problem."""

import math
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT
from mlenkf_engine.fields.axis import Cells

VECTOR = 16  # members that cost no more than one: the kernels' WIDTH, which cannot be imported without numba


def in_whole_vectors(members: float) -> int:
    return VECTOR * math.ceil(members / VECTOR - 1e-9)


def count_steps(spans: Floats, longest: Floats | float) -> Floats:
    """Whole numbers, held as floats so that a count too large to run is still known."""
    with np.errstate(over="ignore"):
        return np.asarray(np.maximum(np.ceil(spans / longest * (1 - 1e-9)), 1))


class Purpose(IntEnum):
    """What a run is for. The value numbers its random streams, so that no two runs of a job share any."""

    RESULT = 0
    PILOT = 1  # the first; a scheme's further pilot runs count on from it
    SIZING = 1000
    FIT = 2000
    STEP_CONTROL = 3000


class Twin(IntEnum):
    """One of three runs of fields, on one level, that differ only in their grid or their step."""

    COARSE = 1
    WITH_HALF_THE_CELL = 2
    WITH_HALF_THE_STEP = 3


class GridRun(NamedTuple):
    """Members of fields that are stepped alike."""

    level: int
    sign: int  # in the sum over levels
    members: int
    cells: Cells
    refinement: int  # their steps for each one on level 0
    shared_with: Cells  # the grid of those that follow the same Brownian fields
    merges_draws: bool  # because those take two steps for each of these


@dataclass(frozen=True)
class Design:
    scheme: str
    step: float  # the longest on level 0
    members: tuple[int, ...]  # of one replica: its members on level 0, and then its pairs on each further level
    replicas: int
    matched: bool  # whether the draws' moments are
    first_step: float | None = None  # for the first interval, if it needs shorter steps
    purpose: Purpose = Purpose.RESULT
    repetition: int = 0  # how many runs for the same purpose came before
    with_statistics: bool = True  # whether it smooths and takes the statistics that the job asks for
    coupled: bool = False  # each replica is two one-level filters on the same Brownian paths, one with half the step
    guided: bool = False  # whether particles are steered towards the readings
    grid: Cells = ()  # for fields, the cells on level 0
    twin: Twin | None = None  # for fields, if its Brownian fields are those of other runs too

    @property
    def stream_number(self) -> int:
        return self.purpose + self.repetition

    @property
    def filters_in_a_replica(self) -> int:
        return 2 if self.coupled else 1

    @property
    def total_members(self) -> int:
        """On level 0, over all replicas."""
        return self.members[0] * self.replicas

    def spans(self, mesh: Mesh) -> Floats:
        """For each piece, the length that is divided by `step` to count its steps."""
        if self.scheme == EXACT or not len(mesh):
            return np.zeros(len(mesh))
        if self.scheme == ADAPTIVE:  # every piece is a step, and all are split alike
            return np.full(len(mesh), mesh.longest)
        # 0.3 - 0.2 is one step of 0.1, and so is the same gap between two large times.
        spans = np.maximum(mesh.lengths - mesh.rounding, 0)
        if self.first_step:
            with np.errstate(over="ignore"):
                spans[mesh.rows == mesh.rows[0]] /= min(self.first_step / self.step, 1)
        return spans

    def steps(self, mesh: Mesh) -> Floats:
        """How many steps each piece takes on level 0."""
        return count_steps(self.spans(mesh), self.step)

    def with_step(self, step: float) -> "Design":
        return replace(self, step=step, first_step=self.first_step and self.first_step / self.step * step)

    @property
    def has_equal_steps(self) -> bool:
        """In each piece of an interval."""
        return self.scheme not in (EXACT, ADAPTIVE)

    @property
    def finest_step(self) -> float:
        return float(self.step / 2 ** (len(self.members) - 1))

    def grid_runs(self) -> list[GridRun]:
        """For fields: level 0, and then the fine and the coarse members of each further level."""
        grids = [tuple(count << level for count in self.grid) for level in range(len(self.members) + 1)]
        if self.twin:
            cells, other = grids[::-1] if self.twin is Twin.WITH_HALF_THE_CELL else grids
            is_finer = self.twin is Twin.WITH_HALF_THE_STEP
            return [GridRun(0, 1, self.members[0], cells, 1 + is_finer, other, not is_finer)]
        runs = [GridRun(0, 1, self.members[0], self.grid, 1, self.grid, False)]
        for level, pairs in enumerate(self.members[1:], 1):
            runs.append(GridRun(level, 1, pairs, grids[level], 2**level, grids[level - 1], False))
            runs.append(GridRun(level, -1, pairs, grids[level - 1], 2**level // 2, grids[level], True))
        return runs

    def level_costs(self) -> list[int]:
        """The steps of one member or pair on each level, for each step on level 0."""
        return [math.ceil(1.5 * 2**level) if level else 1 for level in range(len(self.members))]
