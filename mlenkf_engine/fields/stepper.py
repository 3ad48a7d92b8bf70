"""All that the kernels need to step fields on one grid."""

import math
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Integers
from mlenkf_engine.fields.axis import Axis, Cells
from mlenkf_engine.fields.cell_tape import StepTapes
from mlenkf_engine.fields.lines import lines_along
from mlenkf_engine.fields.noise import MovingAverage, moving_average
from mlenkf_engine.fields.workspace import Workspace
from mlenkf_engine.kernels.field_tables import RandomFields, Weights

_NO_AXIS = MovingAverage(1, Weights(np.zeros((1, 1), dtype=np.int64), np.ones((1, 1))))


class Stepper:
    def __init__(self, tapes: StepTapes, cells: Cells) -> None:
        self.tapes, self.field, self.space = tapes, tapes.planes.field, Workspace(tapes.planes, cells)
        self.lines = lines_along(0, tapes, self.space), lines_along(1, tapes, self.space)
        unused = tapes.changes
        planes = np.array([[*range(len(tapes.changes))], tapes.changes, tapes.cuts or unused, tapes.held or unused])
        self.firsts = np.ascontiguousarray(self.space.size * planes.T + self.space.inner[0])
        self.cuts = self.space.slots_of(tapes.cuts)
        limits = [self.field.in_a_cell.bounds.get(i, (None, None)) for i in range(len(self.firsts))]
        self.bounds = np.where(np.isnan(known := np.array(limits, dtype=float)), [-np.inf, np.inf], known)

    def noise(self, shared_with: Cells) -> RandomFields:
        slots = self.space.slots_of(self.tapes.draws).reshape(-1, len(self.space.inner))
        return random_fields(self.field.axes, self.field.noise_length, self.space.cells, shared_with, slots)

    @cached_property
    def room_to_solve(self) -> int:
        """In slots."""
        return max(
            len(each.unknowns) * (2 * each.reach + 1) if each.reach >= 0 else 3 * each.cells for each in self.lines
        )


def random_fields(
    axes: list[Axis], length: float | None, cells: Cells, shared_with: Cells, slots: Integers
) -> RandomFields:
    averages = [
        moving_average(axis, length, *each) for axis, *each in zip(axes, cells, shared_with, strict=True) if length
    ]
    first, second = [_NO_AXIS, _NO_AXIS, *averages][-2:]
    return RandomFields(first.weights, second.weights, (first.draws, second.draws), slots)


def room_to_draw(noise: RandomFields) -> int:
    """In slots."""
    return len(noise.slots) * math.prod(noise.lattice) + noise.lattice[1]
