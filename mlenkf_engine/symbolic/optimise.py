"""Rewrites graphs so that their tape takes fewer passes over the members."""

import math
from collections import Counter

from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import ZERO, Expr, walk

_COMMUTING = frozenset({Op.ADD, Op.MULTIPLY})


def share(roots: list[Expr]) -> list[Expr]:
    """Make equal subexpressions one node, and divide by a constant through its reciprocal."""
    known: dict[object, Expr] = {}
    new: dict[Expr, Expr] = {}

    def unique(op: Op, arguments: tuple[Expr, ...], value: float) -> Expr:
        key = (op, frozenset(arguments) if op in _COMMUTING else arguments, value)
        return known.get(key) or known.setdefault(key, Expr(op, arguments, value))

    for node in walk(roots):
        op, arguments = node.op, tuple(map(new.__getitem__, node.arguments))
        if op is Op.DIVIDE and not node.is_shared and _has_exact_reciprocal(arguments[1]):
            op, arguments = Op.MULTIPLY, (unique(Op.CONSTANT, (), 1 / arguments[1].value), arguments[0])
        new[node] = unique(op, arguments, node.value)
    return [new[root] for root in roots]


def _has_exact_reciprocal(divisor: Expr) -> bool:
    """Exact enough that divisor / divisor stays 1, which `floor` and comparisons can tell."""
    value = divisor.value
    return divisor.op is Op.CONSTANT and value != 0 and math.isfinite(1 / value) and value * (1 / value) == 1


def fuse(roots: list[Expr]) -> list[Expr]:
    """Fold sums and products that have a single use into the operation that uses them."""
    nodes = walk(roots)
    uses = Counter([*roots, *(argument for node in nodes for argument in node.arguments)])
    new: dict[Expr, Expr] = {}
    single_use: set[Expr] = set()
    for node in nodes:
        if node.is_shared or not node.arguments:
            new[node] = node
        else:
            new[node] = _Fusion(single_use).of(node.op, [new[argument] for argument in node.arguments])
            if uses[node] == 1:
                single_use.add(new[node])
    return [new[root] for root in roots]


class _Fusion:
    def __init__(self, single_use: set[Expr]) -> None:
        self._single_use = single_use

    def _foldable(self, node: Expr, op: Op) -> bool:
        return node.op is op and node in self._single_use

    def _is_product(self, node: Expr) -> bool:
        return self._foldable(node, Op.MULTIPLY)

    def of(self, op: Op, arguments: list[Expr]) -> Expr:
        left, right = arguments[0], arguments[-1]
        if op is Op.SUBTRACT and self._is_product(right):
            a, b = right.arguments
            if a.is_shared:
                return self._product_plus(-a, b, left)
            return self._triple(Op.SUBTRACT_TRIPLE_PRODUCT, a, b, left) or Expr(Op.SUBTRACT_PRODUCT, (a, b, left))
        if op is Op.SUBTRACT and self._is_product(left):
            a, b = left.arguments
            return self._difference(Op.SCALE_DIFFERENCE_SUBTRACT, a, b, right) or Expr(
                Op.MULTIPLY_SUBTRACT, (a, b, right)
            )
        if op is Op.ADD:
            for product, rest in ((right, left), (left, right)):
                if self._is_product(product):
                    return self._product_plus(product.arguments[0], product.arguments[1], rest)
        return Expr(op, tuple(arguments))

    def _product_plus(self, a: Expr, b: Expr, rest: Expr) -> Expr:
        if self._foldable(rest, Op.MULTIPLY_ADD):
            return Expr(Op.ADD_TWO_PRODUCTS, (a, b, *rest.arguments))
        if self._is_product(rest):
            return Expr(Op.ADD_TWO_PRODUCTS, (a, b, *rest.arguments, ZERO))
        return (
            self._triple(Op.ADD_TRIPLE_PRODUCT, a, b, rest)
            or self._difference(Op.SCALE_DIFFERENCE_ADD, a, b, rest)
            or Expr(Op.MULTIPLY_ADD, (a, b, rest))
        )

    def _triple(self, op: Op, a: Expr, b: Expr, rest: Expr) -> Expr | None:
        return next((Expr(op, (*x.arguments, y, rest)) for x, y in ((a, b), (b, a)) if self._is_product(x)), None)

    def _difference(self, op: Op, a: Expr, b: Expr, rest: Expr) -> Expr | None:
        pairs = ((x, y) for x, y in ((a, b), (b, a)) if self._foldable(x, Op.SUBTRACT))
        return next((Expr(op, (*x.arguments, y, rest)) for x, y in pairs), None)
