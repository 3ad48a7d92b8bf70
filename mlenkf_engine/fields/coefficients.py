"""The parts of an expression that depend on the position alone, which are computed once for each grid."""

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fields.axis import Axis, Cells, cell_centres
from mlenkf_engine.fields.differences import Variable, variables_in
from mlenkf_engine.kernels.operations import JUMPS, Op
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import Expr, apply, walk
from mlenkf_engine.symbolic.optimise import share

_SAMPLES_IN_A_CELL = 256
_OF_POSITION_ALONE = 1 << Op.STATE | 1 << Op.CONSTANT


def with_coefficients(roots: list[Expr], stand_in: Callable[[Expr], Expr]) -> list[Expr]:
    """Offers each largest such part for replacement, once. A part is of one place: a centre, or a face."""
    roots = share(roots)
    read: dict[Expr, frozenset[Variable]] = {}
    new: dict[Expr, Expr] = {}

    def replaced(node: Expr) -> Expr:
        if node not in new:
            new[node] = stand_in(node)
        return new[node]

    for node in walk(roots):
        own = [Variable.of(node)] if node.op is Op.STATE else []
        read[node] = frozenset(own).union(*(read[argument] for argument in node.arguments))
        axes = {variable.axis for variable in read[node]}
        if None in axes or len(axes) < len(read[node]) or not axes or node.leaves & ~_OF_POSITION_ALONE:
            new[node] = apply(node.op, *map(replaced, node.arguments)) if node.arguments else node
    return [replaced(root) for root in roots]


def in_cells(coefficient: Expr, axes: Sequence[Axis], cells: Cells) -> Floats:
    """(n,). One that jumps is averaged over each cell: at the centres alone, a jump would move to the nearest face.

    On a face it conducts between two cells, through its parts in series, and so takes the harmonic mean.
    """
    if not any(node.op in JUMPS for node in walk([coefficient])):
        return _sampled(coefficient, axes, cells, (0.0,) * len(axes))
    along_each = round(_SAMPLES_IN_A_CELL ** (1 / len(axes)))
    offsets = list(itertools.product((np.arange(along_each) + 0.5) / along_each - 0.5, repeat=len(axes)))
    mean, of_inverses, signs = np.zeros((3, math.prod(cells)))
    for offset in offsets:
        values = _sampled(coefficient, axes, cells, offset)
        mean += values / len(offsets)
        of_inverses += 1 / np.where(values, values, 1) / len(offsets)
        signs += np.sign(values)
    is_on_a_face = any(shift % 2 for variable in variables_in([coefficient]) for shift in variable.shift)
    return np.divide(1, of_inverses, out=mean, where=is_on_a_face & (np.abs(signs) == len(offsets)))


def _sampled(coefficient: Expr, axes: Sequence[Axis], cells: Cells, offsets: Sequence[float]) -> Floats:
    """So many cells from each centre. Beyond an end the expression is continued, where it is defined there."""
    centres = cell_centres(axes, cells)
    continued, inside = {}, {}
    for variable in variables_in([coefficient]):
        number = variable.axis or 0
        axis, key = axes[number], int(variable.leaf.value)
        places = centres[number] + (variable.shift[number] / 2 + offsets[number]) * axis.length / cells[number]
        inside[key] = axis.inside(places)
        continued[key] = inside[key] if axis.is_periodic else places
    [values] = evaluate([coefficient], states=continued)
    if not np.isfinite(values).all():
        values = np.where(np.isfinite(values), values, evaluate([coefficient], states=inside)[0])
    return np.broadcast_to(values, centres.shape[1])
