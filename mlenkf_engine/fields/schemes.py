"""One step in time: the linearly implicit form of the Crank-Nicolson scheme.

    (I - h J / 2) d = h a(u) + kick,    u <- u + d

J is each member's own Jacobian of the drift, so neither diffusion, advection nor a fast reaction limits the step. On
two axes the matrix is replaced by a product with one factor for each axis, as in Douglas's scheme. There the
change in time of an axis's ends enters just before that axis's factor, or else the corners would lag behind. The kick
is the step's noise, with the terms that weak order 2 needs.

The scheme gives every mode of a linear equation its exact stationary variance, but hardly damps the stiffest ones. So
`rannacher` takes its first two steps after each row by Alexander's L-stable scheme of two such stages.
"""

from collections.abc import Sequence

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fields.bounds import confined_kicks
from mlenkf_engine.fields.differences import Variable, fields_in
from mlenkf_engine.fields.equation import FieldEquation, is_smooth
from mlenkf_engine.kernels.field_tables import STAGE_COLUMNS
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import derivative, rewrite
from mlenkf_engine.symbolic.graph import ONE, STEP_SIZE, ZERO, Expr, add_up, apply, draw, walk

DAMPED, UNDAMPED = "rannacher", "crank_nicolson"
FIELD_SCHEMES = (DAMPED, UNDAMPED)
DAMPED_STEPS = 2

_GAMMA = 1 - 0.5**0.5
_ALMOST_ALL = 1 - 1e-6  # A boundary such as 1 / sqrt(t) is undefined at the very start.
# For each stage: its time as a share of the step, the factor on h J, the weight of d, and whether a step begins.
_PLAIN_STEP = np.array([[0.5, 0.5, 1, 1]])
_DAMPED_STEP = np.array([[_GAMMA, _GAMMA, 1 - _GAMMA, 1], [1, _GAMMA, _GAMMA, 0]])


def stages(scheme: str, start: float, end: float, steps: int) -> Floats:
    """(stages, STAGE_COLUMNS), for equal steps over a piece of time."""
    damped, size = min(DAMPED_STEPS, steps) if scheme == DAMPED else 0, (end - start) / steps
    table = np.concatenate([np.tile(_DAMPED_STEP, (damped, 1)), np.tile(_PLAIN_STEP, (steps - damped, 1))])
    shares, implicitness, weights, begins = table.T
    before = np.cumsum(begins) - 1
    inset = min(4 * np.spacing(max(abs(start), abs(end))), size / 4)  # so that a jump may lie exactly on the end
    times = np.minimum(start + (before + shares) * size, end - inset)
    middles, sizes = start + (before + 0.5) * size, np.full(len(table), size)
    earlier = times - _ALMOST_ALL * implicitness * size
    columns = [times, middles, sizes, implicitness * size, weights, begins, earlier]
    assert len(columns) == STAGE_COLUMNS
    return np.column_stack(columns)


def kicks(field: FieldEquation) -> list[Expr]:
    """What the noise adds to each field in one step. Each draw stands for a unit random field."""
    equation, h, fields = field.in_a_cell, STEP_SIZE, range(len(field.names))
    increments = [apply(Op.SQRT, h) * draw(k) for k in range(len(equation.diffusion))]
    plain = [add_up(b * increments[k] for k, b in equation.noise_of(i).items()) for i in fields]
    along_noise = dict(enumerate(plain))

    def of_varying_noise(i: int) -> Expr:
        """Milstein's term, and the mean change of b over the step. Both are 0 for additive noise."""
        terms = []
        for k, b in equation.noise_of(i).items():
            if not is_smooth(b):  # its slope may be infinite, as that of a square root is on a bound
                continue
            milstein = increments[k] * derivative(b, along_noise) - h * derivative(b, equation.diffusion[k])
            bends = (_bend(b, [column.get(j, ZERO) for j in fields]) for column in equation.diffusion)
            change = derivative(b, dict(enumerate(equation.drift))) + 0.5 * add_up(bends)
            terms.append(0.5 * (milstein + h * change * increments[k]))
        return add_up(terms)

    # The drift's curvature acts on half of the step's variance, on average over the step.
    free = [plain[i] + of_varying_noise(i) + h / 4 * _bend(equation.drift[i], plain) for i in fields]
    return confined_kicks(field, free)


def _bend(value: Expr, direction: Sequence[Expr]) -> Expr:
    """Its second derivative along a change of each field that is the same in neighbouring cells."""
    keys: dict[int, dict[int, Expr]] = {}
    for variable in fields_in([value]) if is_smooth(value) else []:
        keys.setdefault(variable.plane, {})[int(variable.leaf.value)] = ONE
    slopes = {i: derivative(value, keys[i]) for i in keys if not direction[i].equals(0)}
    return add_up(derivative(slopes[i], keys[j]) * direction[i] * direction[j] for i in slopes for j in slopes)


def jacobian_by_axis(field: FieldEquation) -> list[dict[tuple[int, int, int], Expr]]:
    """Each axis's part, by field, the field that it reads, and the distance in cells. Reactions go with the first.

    Neighbours across a corner belong to neither, so a mixed derivative is taken explicitly.
    """
    parts: list[dict[tuple[int, int, int], Expr]] = [{} for _ in field.axes]
    for i, row in enumerate(field.jacobian):
        for variable, slope in row.items():
            for axis, part in _shared_out(variable, slope, field.densities):
                if not part.equals(0):
                    parts[axis][i, variable.plane, variable.shift[axis] // 2] = part
    return parts


def _shared_out(variable: Variable, slope: Expr, densities: Sequence[Expr]) -> list[tuple[int, Expr]]:
    first, second = variable.shift
    if first or second or len(densities) == 1:
        return [] if first and second else [(int(second != 0), slope)]
    return [(0, _without(slope, densities[1])), (1, _terms_with(slope, densities[1]))]


def _without(value: Expr, density: Expr) -> Expr:
    """Less its derivatives along one axis, each of which has that axis's density as a factor."""
    return rewrite([value], lambda node: ZERO if node is density else node)[0]


def _terms_with(value: Expr, density: Expr) -> Expr:
    """What `_without` leaves out, in a form that does not use the other terms."""
    terms: dict[Expr, Expr] = {}
    for node in walk([value]):
        own = [terms[argument] for argument in node.arguments]
        has_some = [not each.equals(0) for each in own]
        if not any(has_some):
            terms[node] = node if node is density else ZERO
        elif node.op in (Op.ADD, Op.SUBTRACT, Op.NEGATE):
            terms[node] = apply(node.op, *own)
        elif node.op is Op.MULTIPLY and not all(has_some):
            terms[node] = own[0] * node.arguments[1] + node.arguments[0] * own[1]
        else:
            terms[node] = node - _without(node, density)
    return terms[value]
