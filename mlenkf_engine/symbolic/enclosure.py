"""Interval arithmetic: bounds on a function of time that hold between two times, and not only at samples.

The bounds may be too wide, by an amount that vanishes with the interval. They are NaN where nothing is defined.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.kernels.operations import IN_NUMPY, Op
from mlenkf_engine.symbolic.graph import Expr, walk

_RISING = frozenset({Op.ADD, Op.MIN, Op.MAX, Op.FLOOR, Op.EXP, Op.TANH, Op.ATAN})  # in every argument


class Enclosure(NamedTuple):
    low: Floats
    high: Floats

    @property
    def nearest_zero(self) -> Floats:
        return np.minimum(np.maximum(self.low, 0), self.high)

    def widened(self, where: Flags, low: Floats | float, high: Floats | float) -> "Enclosure":
        return Enclosure(np.where(where, low, self.low), np.where(where, high, self.high))


def enclose(roots: Sequence[Expr], start: Floats, end: Floats, inputs: Floats) -> list[Enclosure]:
    """Of graphs that use no state, for t from `start` (n,) to `end` (n,), with `inputs` (n, k)."""
    found: dict[Expr, Enclosure] = {}
    with np.errstate(all="ignore"):
        for node in walk(roots):
            if node.op is Op.TIME:
                found[node] = Enclosure(start, end)
            elif not node.arguments:
                value = inputs[:, int(node.value)] if node.op is Op.INPUT else np.full(len(start), node.value)
                found[node] = Enclosure(value, value)
            else:
                found[node] = _of_operation(node.op, *(found[argument] for argument in node.arguments))
    return [found[root] for root in roots]


def _hull(*values: Floats) -> Enclosure:
    return Enclosure(reduce(np.fmin, values), reduce(np.fmax, values))


def _of_operation(op: Op, *arguments: Enclosure) -> Enclosure:
    function, a, b = IN_NUMPY[op], arguments[0], arguments[-1]
    if op in _RISING:
        return Enclosure(*map(function, *arguments))
    match op:
        case Op.SQRT | Op.LOG:
            return Enclosure(function(np.maximum(a.low, 0)), function(a.high))
        case Op.SUBTRACT:
            return Enclosure(a.low - b.high, a.high - b.low)
        case Op.LESS | Op.LESS_EQUAL:
            return Enclosure(function(a.high, b.low), function(a.low, b.high))
        case Op.NEGATE | Op.ABS:
            return _hull(*map(function, (*a, a.nearest_zero)))
        case Op.MULTIPLY if a is b:
            return _hull(*map(np.square, (*a, a.nearest_zero)))
        case Op.MULTIPLY:
            return _hull(*(x * y for x in a for y in b))
        case Op.DIVIDE:
            return _hull(*(x / y for x in a for y in b)).widened((b.low < 0) & (b.high > 0), -np.inf, np.inf)
        case Op.POWER:
            passes_a_pole = (a.low < 0) & (a.high >= 0) & (b.low < 0)
            return _hull(*(x**y for x in (*a, a.nearest_zero) for y in b)).widened(passes_a_pole, -np.inf, np.inf)
        case Op.EQUAL | Op.NOT_EQUAL:
            open_question = (a.low <= b.high) & (b.low <= a.high) & ((a.low < a.high) | (b.low < b.high))
            return _hull(function(a.low, b.low)).widened(open_question, 0, 1)
        case Op.WHERE:
            yes, no = arguments[1:]
            return _hull(*yes, *no).widened(a.nearest_zero != 0, *yes).widened((a.low == 0) & (a.high == 0), *no)
        case Op.MOD:
            turns = _of_operation(Op.FLOOR, _of_operation(Op.DIVIDE, a, b))
            within_a_turn = _of_operation(Op.SUBTRACT, a, _of_operation(Op.MULTIPLY, turns, b))
            return within_a_turn.widened(turns.low < turns.high, np.minimum(b.low, 0), np.maximum(b.high, 0))
        case Op.SIN | Op.COS:
            ends, crest = _hull(*map(function, a)), np.pi / 2 if op is Op.SIN else 0
            low = np.where(_passes(a, crest + np.pi, 2 * np.pi), -1, ends.low)
            return Enclosure(low, np.where(_passes(a, crest, 2 * np.pi), 1, ends.high))
        case Op.TAN:
            return _hull(*map(function, a)).widened(_passes(a, np.pi / 2, np.pi), -np.inf, np.inf)
    on_the_cut = (a.low < 0) & (a.high >= 0) & (b.low <= 0)  # of atan2
    return _hull(*(function(y, x) for y in a for x in b)).widened(on_the_cut, -np.pi, np.pi)


def _passes(angle: Enclosure, phase: float, period: float) -> Flags:
    return np.asarray(np.floor((angle.low - phase) / period) < np.floor((angle.high - phase) / period))
