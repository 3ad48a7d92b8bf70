"""Evaluating, substituting into and differentiating graphs."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import IN_NUMPY, Op
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, apply, walk


def evaluate(
    roots: Sequence[Expr],
    time: ArrayLike = 0.0,
    inputs: Floats | None = None,
    states: Mapping[int, Floats] | Floats | None = None,
) -> list[Floats]:
    """With NumPy's broadcasting. The last axis of `inputs` and the first of `states` pick the variable."""
    nodes = walk(roots)
    uses_left = Counter([*roots, *(argument for node in nodes for argument in node.arguments)])
    values: dict[Expr, ArrayLike] = {}
    with np.errstate(all="ignore"):
        for node in nodes:
            if node.op is Op.CONSTANT:
                values[node] = node.value
            elif node.op is Op.TIME:
                values[node] = time
            elif node.op is Op.INPUT and inputs is not None:
                values[node] = inputs[..., int(node.value)]
            elif node.op is Op.STATE and states is not None:
                values[node] = states[int(node.value)]
            else:
                values[node] = IN_NUMPY[node.op](*(values[argument] for argument in node.arguments))
            for argument in node.arguments:
                uses_left[argument] -= 1
                if not uses_left[argument]:
                    del values[argument]
    return [np.asarray(values[root], dtype=float) for root in roots]


def rewrite(roots: Sequence[Expr], replacement: Callable[[Expr], Expr]) -> list[Expr]:
    """Offer each leaf for replacement, once. What does not change stays the same node."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        arguments = tuple(new[argument] for argument in node.arguments)
        if not arguments:
            new[node] = replacement(node)
        else:
            new[node] = node if arguments == node.arguments else apply(node.op, *arguments)
    return [new[root] for root in roots]


def substitute(roots: Sequence[Expr], states: Mapping[int, Expr], time: Expr | None = None) -> list[Expr]:
    def replacement(node: Expr) -> Expr:
        if node.op is Op.STATE:
            return states.get(int(node.value), node)
        return time if time and node.op is Op.TIME else node

    return rewrite(roots, replacement)


def derivative(root: Expr, direction: Mapping[int, Expr], in_time: Expr = ZERO) -> Expr:
    """The sum over i of direction[i] times the derivative by state i, and likewise by t. Jumps count as flat."""
    slopes: dict[Expr, Expr] = {}
    for node in walk([root]):
        own = [slopes[argument] for argument in node.arguments]
        if node.op is Op.STATE:
            slopes[node] = direction.get(int(node.value), ZERO)
        elif node.op is Op.TIME:
            slopes[node] = in_time
        else:
            slopes[node] = ZERO if all(slope.equals(0) for slope in own) else _chain_rule(node, own)
    return slopes[root]


def _chain_rule(node: Expr, slopes: list[Expr]) -> Expr:
    a, b = node.arguments[0], node.arguments[-1]
    da, db = slopes[0], slopes[-1]
    rules: dict[Op, Callable[[], Expr]] = {
        Op.ADD: lambda: da + db,
        Op.SUBTRACT: lambda: da - db,
        Op.MULTIPLY: lambda: da * b + a * db,
        Op.DIVIDE: lambda: (da - node * db) / b,
        Op.NEGATE: lambda: -da,
        Op.POWER: lambda: b * apply(Op.POWER, a, b - 1) * da + node * apply(Op.LOG, a) * db,
        Op.WHERE: lambda: apply(Op.WHERE, a, *slopes[1:]),
        Op.MIN: lambda: apply(Op.WHERE, apply(Op.LESS, a, b), da, db),
        Op.MAX: lambda: apply(Op.WHERE, apply(Op.LESS, b, a), da, db),
        Op.ABS: lambda: apply(Op.WHERE, apply(Op.LESS, a, ZERO), -da, da),
        Op.MOD: lambda: da - apply(Op.FLOOR, a / b) * db,
        Op.SQRT: lambda: 0.5 * da / node,
        Op.EXP: lambda: node * da,
        Op.LOG: lambda: da / a,
        Op.SIN: lambda: apply(Op.COS, a) * da,
        Op.COS: lambda: -apply(Op.SIN, a) * da,
        Op.TAN: lambda: (ONE + node * node) * da,
        Op.TANH: lambda: (ONE - node * node) * da,
        Op.ATAN: lambda: da / (ONE + a * a),
        Op.ATAN2: lambda: (b * da - a * db) / (a * a + b * b),
    }
    return rules[node.op]() if node.op in rules else ZERO
