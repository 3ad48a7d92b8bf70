"""Derivatives in space as central differences, so that a drift becomes an ordinary graph of neighbouring values.

A state of such a graph is a `Variable`: a field or a coordinate, at some distance from the cell in question.
A derivative is always the difference between a cell's two faces. So diff(k * diff(u, x), x) uses three cells, and
conserves the integral of u.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import rewrite
from mlenkf_engine.symbolic.graph import Expr, add_up, state, walk
from mlenkf_engine.symbolic.parser import ArgumentError

HIGHEST_ORDER = 4
_MOST_TERMS = 2000
_INDICES, _SHIFTS = 2**20, 32
_FIRST_COORDINATE = _INDICES - 2


class Variable(NamedTuple):
    plane: int  # the first F are the fields
    shift: tuple[int, int] = (0, 0)  # along each axis, in half cells

    @classmethod
    def of(cls, leaf: Expr) -> "Variable":
        codes, plane = divmod(int(leaf.value), _INDICES)
        second, first = ((code + _SHIFTS // 2) % _SHIFTS - _SHIFTS // 2 for code in divmod(codes, _SHIFTS))
        return cls(plane, (first, second))

    @classmethod
    def coordinate(cls, axis: int) -> "Variable":
        return cls(_FIRST_COORDINATE + axis)

    @property
    def leaf(self) -> Expr:
        """In the cell itself, a field's state has the field's own number."""
        first, second = self.shift
        return state(self.plane + _INDICES * (first % _SHIFTS + _SHIFTS * (second % _SHIFTS)))

    @property
    def axis(self) -> int | None:
        """Whose coordinate it is."""
        return self.plane - _FIRST_COORDINATE if self.plane >= _FIRST_COORDINATE else None

    def moved(self, axis: int, half_cells: int) -> "Variable":
        first, second = self.shift
        return self._replace(shift=(first, second + half_cells) if axis else (first + half_cells, second))


def variables_in(roots: Sequence[Expr]) -> list[Variable]:
    return sorted({Variable.of(node) for node in walk(roots) if node.op is Op.STATE})


def fields_in(roots: Sequence[Expr]) -> list[Variable]:
    return [variable for variable in variables_in(roots) if variable.axis is None]


def with_variables(roots: Sequence[Expr], replacement: Callable[[Variable], Expr]) -> list[Expr]:
    """What does not change stays the same node, so that derivatives of it do not multiply it."""

    def replaced(node: Expr) -> Expr:
        new = replacement(Variable.of(node)) if node.op is Op.STATE else node
        return node if new.op is node.op and new.value == node.value else new

    return rewrite(roots, replaced)


def at_centres(roots: Sequence[Expr]) -> list[Expr]:
    """With each field's value on a face replaced by the mean of the two cells beside it."""

    def averaged(variable: Variable) -> Expr:
        for axis, shift in enumerate(variable.shift):
            if shift % 2 and variable.axis is None:
                return 0.5 * (averaged(variable.moved(axis, -1)) + averaged(variable.moved(axis, 1)))
        return variable.leaf

    return with_variables(roots, averaged)


class Differences:
    """`diff` and `laplacian`. The cells in a unit of length are further inputs, so that a graph serves any grid."""

    def __init__(self, axes: Sequence[str], first_input: int) -> None:
        self._axes = axes
        self.densities = [Expr(Op.INPUT, value=first_input + axis) for axis in range(len(axes))]

    def diff(self, arguments: list[Expr]) -> Expr:
        example = f"as in diff(u, {self._axes[0]}) or diff(u, {self._axes[0]}, 2)"
        if len(arguments) not in (2, 3):
            raise ArgumentError(f"takes an expression, an axis and, if wanted, an order, {example}")
        value, along, *rest = arguments
        axis = Variable.of(along).axis if along.op is Op.STATE else None
        if axis is None:
            raise ArgumentError(f"needs the name of an axis as its second argument, {example}")
        if rest and not any(rest[0].equals(order) for order in range(1, HIGHEST_ORDER + 1)):
            raise ArgumentError(f"needs a whole number from 1 to {HIGHEST_ORDER} as its order, {example}")
        seconds, firsts = divmod(int(rest[0].value) if rest else 1, 2)
        for _ in range(seconds):
            value = self._second(value, axis)
        return self.densities[axis] * (_moved(value, axis, 1) - _moved(value, axis, -1)) if firsts else value

    def laplacian(self, arguments: list[Expr]) -> Expr:
        if len(arguments) != 1:
            raise ArgumentError("takes one expression, as in laplacian(u)")
        return add_up(self._second(arguments[0], axis) for axis in range(len(self._axes)))

    def _second(self, value: Expr, axis: int) -> Expr:
        density = self.densities[axis]
        return density * density * (_moved(value, axis, 2) + _moved(value, axis, -2) - 2 * value)


def _moved(value: Expr, axis: int, half_cells: int) -> Expr:
    def move(variable: Variable) -> Expr:
        if variable.axis not in (None, axis):
            return variable.leaf
        if sum(map(abs, (moved := variable.moved(axis, half_cells)).shift)) > HIGHEST_ORDER:
            raise ArgumentError(f"makes a derivative of an order above {HIGHEST_ORDER}; add a field for a lower one")
        return moved.leaf

    if len(walk([value])) > _MOST_TERMS:
        raise ArgumentError("is of too long an expression, which it must repeat for each cell; shorten it")
    return with_variables([value], move)[0]
