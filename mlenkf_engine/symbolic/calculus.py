"""Evaluating, substituting into and differentiating graphs."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import IN_NUMPY, Op
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, apply, walk

States: TypeAlias = Mapping[int, Floats] | Floats


class Evaluator:
    """Evaluates the same graphs again and again, with NumPy's broadcasting."""

    def __init__(self, roots: Sequence[Expr]) -> None:
        self._roots, nodes = roots, walk(roots)
        self._constants = {node: node.value for node in nodes if node.op is Op.CONSTANT}
        self._leaves = [node for node in nodes if not (node.arguments or node in self._constants)]
        self._steps: dict[Expr, list[Expr]] = {node: [] for node in nodes if node.arguments}  # with what each frees
        last_uses = {argument: node for node in self._steps for argument in node.arguments}
        for argument in last_uses.keys() - roots:
            self._steps[last_uses[argument]].append(argument)

    def __call__(self, time: ArrayLike, inputs: Floats | None, states: States | None) -> list[Floats]:
        """The last axis of `inputs` and the first of `states` pick the variable."""
        values: dict[Expr, ArrayLike] = {**self._constants}
        for leaf in self._leaves:
            if leaf.op is Op.STATE and states is not None:
                values[leaf] = states[int(leaf.value)]
            elif leaf.op is Op.INPUT and inputs is not None:
                values[leaf] = inputs[..., int(leaf.value)]
            elif leaf.op is Op.TIME:
                values[leaf] = time
        with np.errstate(all="ignore"):
            for node, spent in self._steps.items():
                values[node] = IN_NUMPY[node.op](*map(values.__getitem__, node.arguments))
                for argument in spent:
                    del values[argument]
        return [np.asarray(values[root], dtype=float) for root in self._roots]


def evaluate(
    roots: Sequence[Expr], time: ArrayLike = 0.0, inputs: Floats | None = None, states: States | None = None
) -> list[Floats]:
    return Evaluator(roots)(time, inputs, states)


def rewrite(roots: Sequence[Expr], replacement: Callable[[Expr], Expr]) -> list[Expr]:
    """Offer each node for replacement, once, unless a part of it has changed. All others stay the same nodes."""
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        arguments = tuple(map(new.__getitem__, node.arguments))
        new[node] = replacement(node) if arguments == node.arguments else apply(node.op, *arguments)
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
