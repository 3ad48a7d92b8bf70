"""Boundary conditions that depend on the fields, such as a wall that loses heat.

The fields in such a condition are those on the wall, half a cell beyond the last centre. Such an end has an unknown z:

    a slope g(w)    w = u + z, with z = +-g(w) dx / 2
    a value g(w)    w = z,     with z = g(w)

Newton's method finds z for each member and each cell along the wall, and the ghost cells follow from z. The derivatives
of z enter the step's Jacobian, so that no exchange is too strong for the step.
"""

import math
from collections.abc import Callable

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.fields.differences import Variable, fields_in
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, add_up, apply
from mlenkf_engine.symbolic.linear_algebra import LowerUpper

_LAST_CHANGE = 1e-7  # Newton's method stops at a change of this share of the field, which leaves about its square.
_TINY = 1e-300


class Wall:
    """One end of one axis. `assignments` give the planes of its cells their values after an iteration.

    Those planes hold 0 in all other cells, and the `iterated` ones are set to 0 before the first iteration.
    """

    def __init__(self, field: FieldEquation, axis: int, is_high: bool, new_plane: Callable[[], int]) -> None:
        self.axis, self.is_high, self.outward = axis, is_high, 1 if is_high else -1
        self._field, self._new_plane, self._ends = field, new_plane, field.ends_on(axis, is_high)
        self.unknowns = {i: new_plane() for i, end in enumerate(self._ends) if end.depends_on_fields}
        self.is_unsettled = new_plane()
        self.iterated = [*self.unknowns.values()]
        self.assignments: dict[int, Expr] = {}
        self.is_linear = all(self._ends[i].is_linear for i in self.unknowns)

        on_the_wall = {i: self._wall_value(i) for i in range(len(self._ends))}
        if not self.is_linear:  # A square root or a saturation may be undefined beyond a bound.
            on_the_wall = {i: field.in_a_cell.clip(i, value) for i, value in on_the_wall.items()}
        laws = substitute([self._unknown_by_its_end(i) for i in self.unknowns], on_the_wall)
        residuals = [law - Variable(plane).leaf for law, plane in zip(laws, self.iterated, strict=True)]
        slopes = [{k: -Equation.slope(each, plane) for k, plane in enumerate(self.iterated)} for each in laws]
        matrix = [{k: entry for k, entry in row.items() if not entry.equals(0)} for row in slopes]
        for k, row in enumerate(matrix):
            row[k] = ONE + row.get(k, ZERO)
        factors = LowerUpper(matrix)
        self._iterate(factors.solve(residuals), [row[k] for k, row in enumerate(matrix)])
        self._derivatives = self._differentiate(laws, factors)

    def _unknown_by_its_end(self, index: int) -> Expr:
        """The right side of a field's equation for z, in terms of the fields on the wall."""
        end = self._ends[index]
        return end.given if end.is_value else self.outward * 0.5 / self._field.densities[self.axis] * end.given

    def _wall_value(self, index: int) -> Expr:
        """A field's value w on the wall. One that has no ends is extrapolated from its last two cells."""
        end, last = self._ends[index], Variable(index)
        if not end.is_stated:
            return 1.5 * last.leaf - 0.5 * last.moved(self.axis, -2 * self.outward).leaf
        unknown = Variable(self.unknowns[index]).leaf if index in self.unknowns else self._unknown_by_its_end(index)
        return unknown if end.is_value else last.leaf + unknown

    def _iterate(self, changes: list[Expr], pivots: list[Expr]) -> None:
        """Assigns the next unknowns, and whether another iteration is needed. A linear wall needs only one."""
        is_unsettled = ZERO
        if not self.is_linear:
            changes = self._safeguarded(changes)
            for i, change in zip(self.unknowns, changes, strict=True):
                size = apply(Op.ABS, Variable(i).leaf) + apply(Op.ABS, self._wall_value(i))
                is_unsettled += apply(Op.LESS, _LAST_CHANGE * size, apply(Op.ABS, change))
        self.assignments[self.is_unsettled] = is_unsettled
        for plane, change, pivot in zip(self.unknowns.values(), changes, pivots, strict=True):
            # A wall that feeds its field within half a cell has a false solution, which looks like a given value.
            is_sound = is_unsettled + apply(Op.LESS, 0, pivot)
            self.assignments[plane] = apply(Op.WHERE, is_sound, Variable(plane).leaf + change, math.nan)

    def _safeguarded(self, changes: list[Expr]) -> list[Expr]:
        """After a change of direction, no change is longer than half the one before, so the iteration cannot cycle."""
        planes, limit = [self._new_plane() for _ in changes], self._new_plane()
        before = [Variable(plane).leaf for plane in planes]
        has_turned = apply(Op.LESS, _dot(changes, before), 0)
        longest_square = apply(Op.WHERE, has_turned, _dot(before, before) * 0.25, Variable(limit).leaf)
        share = apply(Op.SQRT, apply(Op.MIN, longest_square / (_dot(changes, changes) + _TINY), 1))
        shortened = [apply(Op.WHERE, longest_square, share, 1) * change for change in changes]
        self.iterated += [*planes, limit]
        self.assignments |= {limit: longest_square, **dict(zip(planes, shortened, strict=True))}
        return shortened

    def _differentiate(self, laws: list[Expr], factors: LowerUpper) -> dict[int, dict[Variable, int]]:
        """For each field's unknown, the plane of its derivative by each value in the cells that it reads."""
        planes: dict[int, dict[Variable, int]] = {i: {} for i in self.unknowns}
        for read in (each for each in fields_in(laws) if each.plane < len(self._ends)):
            derivatives = factors.solve([Equation.slope(law, int(read.leaf.value)) for law in laws])
            for i, derivative in zip(self.unknowns, derivatives, strict=True):
                if not derivative.equals(0):
                    planes[i][read] = self._new_plane()
                    self.assignments[planes[i][read]] = derivative
        return planes

    def weight_in_ghost(self, index: int, layer: int) -> int:
        """The factor on a field's unknown in the ghost cell that lies so many cells beyond the last one."""
        return 2 if self._ends[index].is_value else 2 * (2 * layer - 1)

    def with_ghosts_followed(self, entries: dict[tuple[int, int, int], Expr]) -> dict[tuple[int, int, int], Expr]:
        """This axis's part of the Jacobian, with the chain rule applied wherever a neighbour is a ghost cell."""
        found = dict(entries)
        for (i, j, distance), slope in entries.items():
            for layer in range(1, self.outward * distance + 1):
                to_last_cell = distance - self.outward * layer
                for read, plane in self._derivatives.get(j, {}).items():
                    derivative = Variable(plane).moved(self.axis, 2 * to_last_cell).leaf
                    key = i, read.plane, to_last_cell + read.shift[self.axis] // 2
                    found[key] = found.get(key, ZERO) + self.weight_in_ghost(j, layer) * slope * derivative
        return found


def walls_of(field: FieldEquation, new_plane: Callable[[], int]) -> list[Wall]:
    places = {(axis, is_high) for _, axis, is_high in field.dependent_ends}
    return [Wall(field, axis, is_high, new_plane) for axis, is_high in sorted(places)]


def _dot(left: list[Expr], right: list[Expr]) -> Expr:
    return add_up(a * b for a, b in zip(left, right, strict=True))
