"""Collects like terms. Differences and derivatives repeat a few values many times, and each costs a pass on a tape."""

from functools import reduce
from typing import TypeAlias

from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, add_up, apply, walk
from mlenkf_engine.symbolic.optimise import share

_Terms: TypeAlias = dict[tuple[Expr, ...], Expr]  # for each product of members' values, its shared factor
# Their arguments stay as written. Multiplied out, k (u - low) may round to less than 0 on the bound.
_OF_WHAT_IS_NOT_NEGATIVE = (Op.SQRT, Op.POWER, Op.LOG)
_MOST_FACTORS = 4  # a longer product stays as it was written, which for a power is by squaring


def collected(roots: list[Expr]) -> list[Expr]:
    """The same values as sums of products. No product of two sums is multiplied out, so no digits are lost."""
    roots = share(roots)
    order: dict[Expr, int] = {}
    terms: dict[Expr, _Terms] = {}

    def single(value: Expr) -> _Terms:
        order.setdefault(value, len(order))
        return {(value,): ONE}

    for node in walk(roots):
        own = [terms[argument] for argument in node.arguments]
        if node.is_shared:
            terms[node] = {(): node}
        elif not own or node.op in _OF_WHAT_IS_NOT_NEGATIVE:
            terms[node] = single(node)
        elif node.op in (Op.ADD, Op.SUBTRACT):
            terms[node] = own[0] | {key: apply(node.op, own[0].get(key, ZERO), each) for key, each in own[1].items()}
        elif node.op is Op.NEGATE:
            terms[node] = {key: -each for key, each in own[0].items()}
        elif node.op is Op.MULTIPLY and _multiply_out(*own):
            terms[node] = {
                tuple(sorted(left + right, key=order.__getitem__)): a * b
                for left, a in own[0].items()
                for right, b in own[1].items()
            }
        else:
            terms[node] = single(apply(node.op, *map(_written, own)))
    return [_written(terms[root]) for root in roots]


def _multiply_out(left: _Terms, right: _Terms) -> bool:
    is_scaling = [*left] == [()] or [*right] == [()]
    return is_scaling or (len(left) == len(right) == 1 and sum(map(len, [*left, *right])) <= _MOST_FACTORS)


def _written(terms: _Terms) -> Expr:
    """The terms that need no factor come first, where they are added for free."""
    products = [(factor, reduce(Expr.__mul__, values, ONE)) for values, factor in terms.items()]
    products.sort(key=lambda pair: not (pair[0].equals(1) or pair[1].equals(1)))
    return add_up(factor * value for factor, value in products)
