"""The tables by which the kernels work on fields. A slot holds one cell of one plane, for a vector of members."""

from typing import NamedTuple

from mlenkf_engine.arrays import Floats, Integers

# The columns of `stages`: the stage's time, the middle and the size h of its step, the factor on the Jacobian in its
# matrix, the weight of its solution, whether the step begins with it, and the earlier time that the fields are at.
STAGE_COLUMNS = 7
TIME, MIDDLE, SIZE, IMPLICITNESS, WEIGHT, BEGINS, EARLIER = range(STAGE_COLUMNS)

# The planes of a field: its values, their change in a stage, what the bounds have cut off them, and the part of the
# change that is held back from the first axis's solve.
VALUE, CHANGE, CUT, HELD = range(4)

# The columns of `Lines.entries`: the entry's place in the matrix, its slot for the first line, and whether that slot
# moves with the cell and the line.
ROW, COLUMN, SLOT, MOVES = range(4)


class Weights(NamedTuple):
    """A sparse matrix with equally many entries in each row. Both are (rows, entries)."""

    indices: Integers
    values: Floats


class Slots(NamedTuple):
    fields: Integers  # (F n,), in the order of a member's rows
    span: int  # from a plane's first cell to its last, with the ghost cells between them
    ghosts: Integers  # in the order in which they are filled
    sources: Integers  # the slot that each follows
    signs: Floats  # and with which sign
    unknowns: Integers  # the slot of a wall's unknown that each adds
    weights: Floats  # the factor on it, which is 0 unless the end depends on the fields


class Lines(NamedTuple):
    """The systems (I - factor J) d = b along one axis.

    Where each field's is tridiagonal, `unknowns` has each field's first slot, `entries` its three diagonals, and
    `signs` those with which the outer two are mirrored at the ends. Otherwise they list every unknown and entry.
    """

    starts: Integers  # each line's distance from the first, in slots
    cells: int  # in a line
    stride: int
    is_ring: bool
    unknowns: Integers
    entries: Integers
    signs: Floats
    reach: int  # of the band on each side of the diagonal; negative if tridiagonal


class RandomFields(NamedTuple):
    """Moving averages over a lattice of draws. A single axis counts as the second."""

    first: Weights
    second: Weights
    lattice: tuple[int, int]
    slots: Integers  # (random fields, n), to be filled
