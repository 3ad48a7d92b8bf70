"""The linear systems of a step: one for each line of cells along each axis, with all fields in it."""

import numpy as np

from mlenkf_engine.fields.cell_tape import StepTapes
from mlenkf_engine.fields.workspace import Workspace
from mlenkf_engine.kernels.field_tables import Lines


def is_tridiagonal(tapes: StepTapes, axis: int) -> bool:
    """Whether each field's system stands alone, and reads only the nearest cells."""
    return all(i == j and abs(distance) <= 1 for i, j, distance in tapes.jacobian[axis])


def band_reach(tapes: StepTapes, axis: int) -> int:
    """How far from the diagonal the matrix has entries, in the order that `lines_along` gives the unknowns."""
    field = tapes.planes.field
    apart = len(field.names) * (2 if field.axes[axis].is_periodic else 1)
    return max((apart * abs(distance) + abs(i - j) for i, j, distance in tapes.jacobian[axis]), default=0)


def lines_along(axis: int, tapes: StepTapes, space: Workspace) -> Lines:
    """An axis that the box lacks, or that no derivative is along, has no lines."""
    no_table, no_numbers = np.zeros((0, 4), dtype=np.int64), np.zeros(0)
    if axis >= len(space.cells) or not tapes.jacobian[axis]:
        return Lines(no_table[:, 0].copy(), 0, 0, False, no_table[:, 0].copy(), no_table, no_numbers, -1)
    entries, count, stride = tapes.jacobian[axis], space.cells[axis], space.strides[axis]
    fields, is_ring = range(len(tapes.changes)), space.field.axes[axis].is_periodic
    starts = space.inner.reshape(space.cells).take(0, axis=axis).ravel() - space.inner[0]
    changes = space.size * np.array(tapes.changes) + space.inner[0]

    def source(key: tuple[int, int, int], cell: int) -> tuple[int, int]:
        plane, is_uniform = entries.get(key, tapes.zero)
        return space.size * plane + space.inner[0] + (0 if is_uniform else cell * stride), not is_uniform

    if is_tridiagonal(tapes, axis):
        table = [(i, distance, *source((i, i, distance), 0)) for i in fields for distance in (-1, 0, 1)]
        signs = [space.mirrored(i, axis, cell)[1] for i in fields for cell in (-1, 0, count)]
        return Lines(starts, count, stride, is_ring, changes, np.array(table), np.array(signs, dtype=float), -1)

    # A ring is taken from both ends in turn, which keeps its last cell beside its first.
    cells = np.arange(count)
    place = np.minimum(2 * cells, 2 * (count - cells) - 1) if is_ring else cells
    unknowns = np.empty((count, len(fields)), dtype=np.int64)
    unknowns[place] = stride * cells[:, None] + changes
    table, signs = [], []
    for cell in range(count):
        for i, j, distance in entries:
            other, sign = space.mirrored(j, axis, cell + distance)
            table.append(
                (place[cell] * len(fields) + i, place[other] * len(fields) + j, *source((i, j, distance), cell))
            )
            signs.append(sign)
    reach = band_reach(tapes, axis)
    return Lines(starts, count, stride, is_ring, unknowns.ravel(), np.array(table), np.array(signs, dtype=float), reach)
