"""Finds the coefficients of a graph that is affine in the states, or in the logarithms of some."""

from collections.abc import Sequence

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ONE, ZERO, Expr, apply, walk

CONSTANT_TERM = -1
Affine = dict[int, Expr]  # the coefficient of each coordinate, and the constant term


class NotAffineError(Exception):
    def __init__(self, term: Expr) -> None:
        self.term = term


def _scaled(form: Affine, factor: Expr) -> Affine:
    return {index: factor * entry for index, entry in form.items()}


def _joined(op: Op, a: Affine, b: Affine) -> Affine:
    return a | {index: apply(op, a.get(index, ZERO), entry) for index, entry in b.items()}


def affine(root: Expr, logs: Sequence[int]) -> Affine:
    forms: dict[Expr, Affine] = {}
    log_forms: dict[Expr, Affine] = {}  # of the nodes whose logarithm is affine
    for node in walk([root]):
        if not node.has_states:
            forms[node], log_forms[node] = {CONSTANT_TERM: node}, {CONSTANT_TERM: apply(Op.LOG, node)}
        elif node.op is Op.STATE:
            (log_forms if node.value in logs else forms)[node] = {int(node.value): ONE}
        else:
            if form := _own_form(node, forms, log_forms):
                forms[node] = form
            if log_form := _log_form(node, forms, log_forms):
                log_forms[node] = log_form
    if root not in forms:
        raise NotAffineError(next(node for node in walk([root]) if node not in forms))
    return forms[root]


def coefficients_at(form: Affine, coordinates: Sequence[int], times: Floats, inputs: Floats) -> Floats:
    """(n, k + 1) at n times: those of k coordinates, and then the constant term."""
    values = evaluate([form.get(index, ZERO) for index in [*coordinates, CONSTANT_TERM]], times, inputs)
    return np.column_stack([np.broadcast_to(value, len(times)) for value in values])


def _own_form(node: Expr, forms: dict[Expr, Affine], log_forms: dict[Expr, Affine]) -> Affine | None:
    op, a, b = node.op, node.arguments[0], node.arguments[-1]
    if op is Op.LOG:
        return log_forms.get(a)
    if not all(argument in forms for argument in node.arguments):
        return None
    if op in (Op.ADD, Op.SUBTRACT):
        return _joined(op, forms[a], forms[b])
    if op is Op.NEGATE:
        return _scaled(forms[a], -ONE)
    if op is Op.MULTIPLY and not (a.has_states and b.has_states):
        return _scaled(forms[a], b) if a.has_states else _scaled(forms[b], a)
    if op is Op.DIVIDE and not b.has_states:
        return _scaled(forms[a], 1 / b)
    if op is Op.WHERE and not a.has_states:
        yes, no = forms[node.arguments[1]], forms[b]
        return {index: apply(op, a, yes.get(index, ZERO), no.get(index, ZERO)) for index in yes | no}
    return None


def _log_form(node: Expr, forms: dict[Expr, Affine], log_forms: dict[Expr, Affine]) -> Affine | None:
    op, a, b = node.op, node.arguments[0], node.arguments[-1]
    if op is Op.EXP:
        return forms.get(a)
    if a not in log_forms or b not in log_forms:
        return None
    if op in (Op.MULTIPLY, Op.DIVIDE):
        return _joined(Op.ADD if op is Op.MULTIPLY else Op.SUBTRACT, log_forms[a], log_forms[b])
    if op is Op.SQRT or (op is Op.POWER and not b.has_states):
        return _scaled(log_forms[a], ONE / 2 if op is Op.SQRT else b)
    return None


def per_unit(root: Expr, index: int) -> Expr:
    """root / u for the state u of that index, where u is a factor of every term."""
    quotients: dict[Expr, Expr] = {}
    for node in walk([root]):
        op, arguments = node.op, node.arguments
        divisible = [argument in quotients for argument in arguments]
        if node.equals(0) or node.is_state(index):
            quotients[node] = ONE if op is Op.STATE else ZERO
        elif op in (Op.ADD, Op.SUBTRACT, Op.NEGATE) and all(divisible):
            quotients[node] = apply(op, *(quotients[argument] for argument in arguments))
        elif op in (Op.MULTIPLY, Op.DIVIDE) and divisible[0]:
            quotients[node] = apply(op, quotients[arguments[0]], arguments[1])
        elif op is Op.MULTIPLY and divisible[1]:
            quotients[node] = arguments[0] * quotients[arguments[1]]
        elif op is Op.WHERE and all(divisible[1:]):
            quotients[node] = apply(op, arguments[0], *(quotients[argument] for argument in arguments[1:]))
    if root not in quotients:
        raise NotAffineError(root)
    return quotients[root]
