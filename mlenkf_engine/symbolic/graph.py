"""Expression graphs. Building one folds constants and drops sums with 0 and products with 1."""

from collections.abc import Iterable, Sequence
from functools import reduce
from typing import TypeAlias

import numpy as np

from mlenkf_engine.kernels.operations import IN_NUMPY, Op

Operand: TypeAlias = "Expr | float"

_LARGEST_EXPANDED_POWER = 64
_OF_MEMBERS = 1 << Op.STATE | 1 << Op.DRAW


class Expr:
    """An immutable node. Nodes compare by identity."""

    __slots__ = ("arguments", "is_shared", "leaves", "op", "value")

    def __init__(self, op: Op, arguments: tuple["Expr", ...] = (), value: float = 0) -> None:
        self.op, self.arguments = op, arguments
        self.value = value  # a constant's number, or the index of a state, draw or input
        leaves = 0 if arguments else 1 << op
        for argument in arguments:
            leaves |= argument.leaves
        self.leaves: int = leaves  # a bit for each kind of leaf that it depends on
        self.is_shared = not leaves & _OF_MEMBERS  # whether it is the same for all members

    def uses(self, *kinds: Op) -> bool:
        return any(self.leaves >> kind & 1 for kind in kinds)

    def is_state(self, index: int) -> bool:
        return self.op is Op.STATE and self.value == index

    def equals(self, number: float) -> bool:
        return self.value == number and self.op is Op.CONSTANT

    @property
    def has_states(self) -> bool:
        return bool(self.leaves & 1 << Op.STATE)

    @property
    def state_indices(self) -> list[int]:
        return sorted({int(node.value) for node in walk([self]) if node.op is Op.STATE})

    def __add__(self, other: Operand) -> "Expr":
        return apply(Op.ADD, self, other)

    def __sub__(self, other: Operand) -> "Expr":
        return apply(Op.SUBTRACT, self, other)

    def __rsub__(self, other: Operand) -> "Expr":
        return apply(Op.SUBTRACT, other, self)

    def __mul__(self, other: Operand) -> "Expr":
        return apply(Op.MULTIPLY, self, other)

    def __truediv__(self, other: Operand) -> "Expr":
        return apply(Op.DIVIDE, self, other)

    def __rtruediv__(self, other: Operand) -> "Expr":
        return apply(Op.DIVIDE, other, self)

    def __neg__(self) -> "Expr":
        return apply(Op.NEGATE, self)

    __radd__, __rmul__ = __add__, __mul__


def constant(number: Operand) -> Expr:
    return number if isinstance(number, Expr) else Expr(Op.CONSTANT, value=float(number))


def state(index: int) -> Expr:
    return Expr(Op.STATE, value=index)


def draw(index: int) -> Expr:
    return Expr(Op.DRAW, value=index)


ZERO, ONE = constant(0), constant(1)
TIME, STEP_END, STEP_SIZE = Expr(Op.TIME), Expr(Op.STEP_END), Expr(Op.STEP_SIZE)


def apply(op: Op, *operands: Operand) -> Expr:
    arguments = tuple(map(constant, operands))
    for argument in arguments:
        if argument.arguments or argument.op is not Op.CONSTANT:
            return _simplified(op, *arguments) or Expr(op, arguments)
    with np.errstate(all="ignore"):
        return constant(float(IN_NUMPY[op](*(argument.value for argument in arguments))))


def add_up(terms: Iterable[Expr], start: Expr = ZERO) -> Expr:
    return reduce(Expr.__add__, terms, start)


def _simplified(op: Op, a: Expr, b: Expr = ZERO, c: Expr = ZERO) -> Expr | None:
    if op is Op.MULTIPLY:
        return _simplified_product(*((b, a) if b.op is Op.CONSTANT or not a.is_shared else (a, b)))
    if op in (Op.ADD, Op.SUBTRACT):
        if b.equals(0):
            return a
        if a.equals(0):
            return b if op is Op.ADD else -b
        if b.op is Op.NEGATE:
            return apply(Op.SUBTRACT if op is Op.ADD else Op.ADD, a, b.arguments[0])
        if a.op is Op.NEGATE and op is Op.ADD:
            return b - a.arguments[0]
    if op is Op.DIVIDE and (b.equals(1) or (a.equals(0) and b.op is not Op.CONSTANT)):
        return a
    if op is Op.NEGATE and a.op is Op.NEGATE:
        return a.arguments[0]
    if op is Op.POWER and b.op is Op.CONSTANT:
        return _simplified_power(a, b.value)
    if op is Op.WHERE and a.op is Op.CONSTANT:
        return b if a.value else c
    return None


def _simplified_product(factor: Expr, other: Expr) -> Expr | None:
    """Shared factors gather in front, where the tape computes them once for all members."""
    if factor.equals(0):
        return ZERO
    if factor.equals(1):
        return other
    if factor.equals(-1):
        return -other
    if not factor.is_shared or other.is_shared:
        return None
    if other.op is Op.NEGATE:
        return -factor * other.arguments[0]
    if other.op is Op.MULTIPLY and other.arguments[0].is_shared:
        return factor * other.arguments[0] * other.arguments[1]
    return Expr(Op.MULTIPLY, (factor, other))


def _simplified_power(base: Expr, exponent: float) -> Expr | None:
    if exponent == 0.5:
        return apply(Op.SQRT, base)
    if not exponent.is_integer() or abs(exponent) > _LARGEST_EXPANDED_POWER:
        return None
    if exponent < 0:
        return 1 / apply(Op.POWER, base, -exponent)
    if exponent < 2:
        return base if exponent else ONE
    half = apply(Op.POWER, base, exponent // 2)
    return half * half * base if exponent % 2 else half * half


def walk(roots: Sequence[Expr]) -> list[Expr]:
    """Every node once, each after its arguments. A long sum is too deep for recursion."""
    done: dict[Expr, None] = {}
    pending = list(reversed(roots))
    while pending:
        for argument in pending[-1].arguments:
            if argument not in done:
                pending.append(argument)
                break
        else:
            done[pending.pop()] = None
    return list(done)
