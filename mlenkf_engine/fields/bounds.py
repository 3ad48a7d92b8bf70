"""Lets a field's noise meet a bound as a state's noise does, since cutting it off there would add mass.

Each cell is taken as a state that follows its noise and its reactions, and `equations/bounds.py` confines that state's
step. The difference that this makes is added to the cell's kick. Without derivatives, a Crank-Nicolson step of the
field is then that confined step. Whatever the derivatives still carry beyond a bound is cut off.
"""

from mlenkf_engine.equations.bounds import confined
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.fields.differences import fields_in
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import ONE, STEP_SIZE, Expr, add_up, apply, state

_MOST_DEVIATIONS = 2  # They are those of the noise in one step.


def confined_kicks(field: FieldEquation, kicks: list[Expr]) -> list[Expr]:
    """Adds to each field's kick what its bounds do. Reflection takes further draws, after those of the noise."""
    equation, reached, count = field.in_a_cell, field.bounds_within_reach, len(kicks)
    # A further state stands in for each share, which must not move when the drift is tried at the bound.
    shares = {count + i: _share_of_reactions(field, i) for i in reached}
    drift, ends, dampings = [*field.reactions], [*kicks], {}
    for i in reached:
        drift[i] *= state(count + i)
        dampings[i] = 1 - STEP_SIZE / 2 * apply(Op.MIN, equation.slope(drift[i], i), 0)
        ends[i] = state(i) + (STEP_SIZE * drift[i] + kicks[i]) / dampings[i]
    inside = confined(Equation(drift, equation.diffusion, reached), ends, first_free_draw=len(equation.diffusion))
    pushed = [kick + dampings[i] * (inside[i] - ends[i]) if i in reached else kick for i, kick in enumerate(kicks)]
    return substitute(pushed, shares)


def _share_of_reactions(field: FieldEquation, index: int) -> Expr:
    """Diffusion may refill a sink, so beside derivatives the reactions move a cell no further than its noise may."""
    if not any(any(variable.shift) for variable in fields_in([field.in_a_cell.drift[index]])):
        return ONE
    variance_rate = add_up(b * b for b in field.in_a_cell.noise_of(index).values())
    most = _MOST_DEVIATIONS * apply(Op.SQRT, variance_rate / STEP_SIZE)
    size = apply(Op.ABS, field.reactions[index])
    return apply(Op.WHERE, apply(Op.LESS, most, size), most / size, 1)
