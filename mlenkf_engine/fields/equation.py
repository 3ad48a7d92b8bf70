"""The equation du = a dt + sum over k of b_k dW_k on a box, where each W_k is a Brownian field."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.bounds import Behaviour, sides
from mlenkf_engine.equations.equation import Equation, Noise
from mlenkf_engine.fields.axis import Axis, Cells, meshed
from mlenkf_engine.fields.differences import Variable, fields_in, with_variables
from mlenkf_engine.kernels.operations import JUMPS, KINKS, Op
from mlenkf_engine.symbolic.calculus import derivative, evaluate, rewrite
from mlenkf_engine.symbolic.graph import ONE, Expr, constant, walk
from mlenkf_engine.symbolic.terms import collected

_ROUGH = JUMPS | KINKS | {Op.SQRT, Op.POWER}
_SAMPLED_SHARES = (0.23, 0.52, 0.87)  # of each axis; uneven, to miss any symmetry


class End(NamedTuple):
    """What is given at one end of an axis."""

    is_value: bool  # else it is the slope along the axis
    given: Expr  # Its fields are those on the wall.
    is_stated: bool = True  # A field without a derivative along the axis needs no end there.

    @property
    def depends_on_fields(self) -> bool:
        return bool(fields_in([self.given]))

    @property
    def is_linear(self) -> bool:
        """Whether what is given is a linear function of the fields."""
        slopes = [derivative(self.given, {each.plane: ONE}) for each in fields_in([self.given])]
        return is_smooth(self.given) and not fields_in(slopes)


class GivenValue(NamedTuple):
    """That of a field at the result's points on one end."""

    field: int
    axis: int
    is_high: bool
    values: Floats  # with an axis for each of the box, and one more


class FieldPrior(NamedTuple):
    """Its expressions may use the coordinates."""

    mean: list[Expr]  # F
    covariance: list[list[Expr]]  # F x F, at one point
    length: float | None  # of its correlation; None if the fields are known

    def covariances_at(self, places: Floats) -> Floats:
        """(k, F, F), at the places (axes, k)."""
        return np.array([evaluate_at(row, places) for row in self.covariance]).transpose(2, 0, 1)


@dataclass(frozen=True, eq=False)
class FieldEquation:
    names: list[str]  # F
    axes: list[Axis]
    in_a_cell: Equation  # whose states are variables, as `differences` has them
    ends: dict[tuple[int, int], tuple[End, End]]  # by field and axis, unless that is periodic
    noise_length: float | None  # None without noise
    densities: list[Expr]  # the inputs, after the job's own, that hold the cells in a unit of each axis

    @cached_property
    def points(self) -> Floats:
        """(axes, points), of the result."""
        return meshed([axis.points for axis in self.axes])

    def inputs_on(self, cells: Cells, inputs: Floats) -> Floats:
        return np.append(inputs, [count / axis.length for axis, count in zip(self.axes, cells, strict=True)])

    @cached_property
    def jacobian(self) -> list[dict[Variable, Expr]]:
        """For each field's drift, its slope in each value that it reads."""
        return [
            {variable: self.in_a_cell.slope(drift, int(variable.leaf.value)) for variable in fields_in([drift])}
            for drift in self.in_a_cell.drift
        ]

    @cached_property
    def reactions(self) -> list[Expr]:
        """Each field's drift without its derivatives, as if all cells were alike."""
        return collected(with_variables(self.in_a_cell.drift, lambda variable: Variable(variable.plane).leaf))

    @cached_property
    def bounds_within_reach(self) -> dict[int, tuple[float | None, float | None]]:
        """The bounds of the fields whose noise can take them onto one."""
        return {
            i: limits
            for i, limits in self.in_a_cell.bounds.items()
            if any(side.behaviour is not Behaviour.FADES for side in sides(self.in_a_cell, i))
        }

    @property
    def given(self) -> list[Expr]:
        """All that a step evaluates."""
        return [*self.in_a_cell.coefficients, *(end.given for pair in self.ends.values() for end in pair)]

    def ends_on(self, axis: int, is_high: bool) -> list[End]:
        """Each field's condition on one wall."""
        return [self.ends[i, axis][is_high] for i in range(len(self.names))]

    @cached_property
    def dependent_ends(self) -> dict[tuple[int, int, bool], End]:
        """The ends that depend on the fields, by their field, their axis, and whether they are the high one."""
        sides = ((*key, is_high, pair[is_high]) for key, pair in self.ends.items() for is_high in (False, True))
        return {(i, axis, is_high): end for i, axis, is_high, end in sides if end.depends_on_fields}

    @property
    def has_stiff_ends(self) -> bool:
        """Whether some end holds a field to a value, as a strong exchange also does."""
        return bool(self.dependent_ends) or any(end.is_value for pair in self.ends.values() for end in pair)

    @cached_property
    def has_nonlinear_ends(self) -> bool:
        return not all(end.is_linear for end in self.dependent_ends.values())

    @cached_property
    def has_timed_ends(self) -> bool:
        return any(end.given.uses(Op.TIME) for pair in self.ends.values() for end in pair)

    @cached_property
    def second_axis_has_timed_ends(self) -> bool:
        return any(end.given.uses(Op.TIME) for (_, axis), pair in self.ends.items() for end in pair if axis)

    @cached_property
    def steps_must_follow_cells(self) -> bool:
        """Whether the walls set off modes as fine as the grid, which the damped steps do not remove.

        A wall with a nonlinear law does so in every step. The factored step hardly damps them in a corner between two
        walls that exchange with a field.
        """
        exchanging = {(i, axis) for i, axis, _ in self.dependent_ends}
        return self.has_nonlinear_ends or any((i, 1) in exchanging for i, axis in exchanging if axis == 0)

    @cached_property
    def given_at_a_few_places(self) -> list[Expr]:
        """What changes with time, without a grid: as it is, and with coordinates filled in."""
        first = self.densities[0].value
        timed = [each for each in self.given if each.uses(Op.TIME)]
        timed = rewrite(timed, lambda node: ONE if node.op is Op.INPUT and node.value >= first else node)

        def there(share: float) -> list[Expr]:
            places = [constant(axis.low + share * axis.length) for axis in self.axes]
            return with_variables(timed, lambda each: each.leaf if each.axis is None else places[each.axis])

        return [*timed, *(each for share in _SAMPLED_SHARES for each in there(share))]

    @cached_property
    def is_smooth(self) -> bool:
        """In the fields. Where it is not, the scheme may fall short of its orders."""
        return not self.in_a_cell.bounds and all(map(is_smooth, self.given))

    @cached_property
    def has_rough_coefficients(self) -> bool:
        """In space."""
        return any(node.op in _ROUGH and node.has_states for node in walk(self.given))

    @cached_property
    def order_in_time(self) -> int:
        """The weak order of a step. `schemes` leaves out the terms that these cases would need for order 2."""
        equation, entries = self.in_a_cell, [item for row in self.jacobian for item in row.items()]
        has_mixed_derivatives = any(all(variable.shift) for variable, _ in entries)
        bends_between_cells = any(
            not derivative(slope, {int(other.leaf.value): ONE}).equals(0)
            for variable, slope in entries
            if any(variable.shift) and equation.diffusion
            for other in fields_in([slope])
        )
        bends_on_a_wall = equation.diffusion and self.has_nonlinear_ends
        lacks_terms = has_mixed_derivatives or bends_between_cells or bends_on_a_wall or equation.noise is Noise.GENERAL
        return 2 if self.is_smooth and not lacks_terms else 1

    def given_values(self, time: float, inputs: Floats) -> list[GivenValue]:
        found = []
        for (field, number), pair in self.ends.items():
            for is_high in (side for side in (False, True) if pair[side].is_value):
                if (field, number, is_high) in self.dependent_ends:
                    continue
                along = [axis.points for axis in self.axes]
                along[number] = along[number][[-1 if is_high else 0]]
                [values] = evaluate_at([pair[is_high].given], meshed(along), time, inputs)
                found.append(GivenValue(field, number, is_high, values.reshape([*map(len, along), 1])))
        return found

    def cell_volume(self, cells: Cells) -> float:
        return math.prod(axis.length / count for axis, count in zip(self.axes, cells, strict=True))


def is_smooth(value: Expr) -> bool:
    """In the fields."""
    rough = (
        node.arguments[:1] if node.op is Op.WHERE else node.arguments for node in walk([value]) if node.op in _ROUGH
    )
    return not fields_in([argument for arguments in rough for argument in arguments])


def evaluate_at(roots: list[Expr], places: Floats, time: Floats | float = 0.0, inputs: Floats | None = None) -> Floats:
    """(roots, ..., k), of graphs that use no field and no derivative, at the places (axes, k) and times (..., 1)."""
    coordinates = {int(Variable.coordinate(axis).leaf.value): along for axis, along in enumerate(places)}
    shape = np.broadcast_shapes(np.shape(time), places.shape[1:])
    return np.array([np.broadcast_to(value, shape) for value in evaluate(roots, time, inputs, coordinates)])
