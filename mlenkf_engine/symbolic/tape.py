"""Compiles graphs to a tape: a list of register operations that one kernel can run for any model."""

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.symbolic.graph import Expr, walk
from mlenkf_engine.symbolic.operations import CHEAP_WORK, WORK, Op

_CLOCK = (Op.TIME, Op.STEP_END, Op.STEP_SIZE)


class Rows(NamedTuple):
    """How many rows of each kind an ensemble has, in their order; and how many inputs it reads."""

    readings: int
    states: int
    draws: int
    inputs: int

    @property
    def first_draw(self) -> int:
        return self.readings + self.states

    @property
    def total(self) -> int:
        return self.first_draw + self.draws


@dataclass(frozen=True)
class Tape:
    """An instruction is (operation, result, a, b, c), the last four being registers.

    The registers are the ensemble's rows, then time, step end, step size and inputs, then constants, then
    intermediate values.
    """

    setup: Integers  # what is the same for all members
    body: Integers
    scratch: Floats  # the initial value of each register after the rows
    timed: bool  # whether `setup` changes from step to step
    work: float  # of `body`, for one member


def compile_tape(assignments: Mapping[int, Expr], rows: Rows) -> Tape:
    """A tape that gives each named row its new value, all computed from the rows as they were."""
    outputs = dict(zip(assignments, _fuse(_share(list(assignments.values()))), strict=True))
    nodes = walk(list(outputs.values()))
    registers, scratch = _place_leaves(nodes, rows)

    def new_register() -> int:
        scratch.append(0.0)
        return rows.total + len(scratch) - 1

    def instruction(op: Op, result: int, operands: list[int]) -> list[int]:
        return [op, result, *(operands * 3)[:3]]

    setup = []
    for node in nodes:
        if node.arguments and node.is_shared:
            registers[node] = new_register()
            setup.append(instruction(node.op, registers[node], [registers[a] for a in node.arguments]))

    steps = [node for node in nodes if node.arguments and not node.is_shared]
    last_use = {argument: line for line, node in enumerate(steps) for argument in node.arguments}
    last_use |= dict.fromkeys(outputs.values(), len(steps))
    last_read = {registers[node]: line for node, line in last_use.items() if node in registers}
    target_row = {node: row for row, node in outputs.items()}
    body: list[list[int]] = []
    free: list[int] = []
    for line, node in enumerate(steps):
        spent = [a for a in dict.fromkeys(node.arguments) if last_use[a] == line]
        free += [registers[a] for a in spent if a.arguments and not a.is_shared]
        if node in target_row and last_read.get(target_row[node], 0) <= line:
            registers[node] = target_row[node]
        else:
            registers[node] = free.pop() if free else new_register()
        body.append(instruction(node.op, registers[node], [registers[a] for a in node.arguments]))

    copies = {row: registers[node] for row, node in outputs.items() if registers[node] != row}
    for row, source in copies.items():
        if source in copies:  # it is about to be overwritten itself
            copies[row] = new_register()
            body.append(instruction(Op.COPY, copies[row], [source]))
    body += [instruction(Op.COPY, row, [source]) for row, source in copies.items()]

    return Tape(
        setup=np.array(setup, dtype=np.int64).reshape(-1, 5),
        body=np.array(body, dtype=np.int64).reshape(-1, 5),
        scratch=np.array(scratch),
        timed=any(node.uses(Op.TIME, Op.STEP_END) for node in outputs.values()),
        work=sum(WORK.get(Op(line[0]), CHEAP_WORK) for line in body),
    )


def _place_leaves(nodes: list[Expr], rows: Rows) -> tuple[dict[Expr, int], list[float]]:
    first = {Op.STATE: rows.readings, Op.DRAW: rows.first_draw, Op.INPUT: rows.total + len(_CLOCK)}
    first |= {op: rows.total + index for index, op in enumerate(_CLOCK)}
    scratch = [0.0] * (len(_CLOCK) + rows.inputs)
    registers = {}
    for node in nodes:
        if node.op is Op.CONSTANT:
            registers[node] = rows.total + len(scratch)
            scratch.append(node.value)
        elif not node.arguments:
            registers[node] = first[node.op] + int(node.value)
    return registers, scratch


def _share(roots: list[Expr]) -> list[Expr]:
    """Make equal subexpressions one node, and divide by a constant through its reciprocal."""
    known: dict[object, Expr] = {}
    new: dict[Expr, Expr] = {}

    def unique(op: Op, arguments: tuple[Expr, ...], value: float) -> Expr:
        key = (op, frozenset(arguments) if op in (Op.ADD, Op.MULTIPLY) else arguments, value)
        return known.get(key) or known.setdefault(key, Expr(op, arguments, value))

    for node in walk(roots):
        op, arguments = node.op, tuple(new[argument] for argument in node.arguments)
        if op is Op.DIVIDE and not node.is_shared and _has_exact_reciprocal(arguments[1]):
            op, arguments = Op.MULTIPLY, (unique(Op.CONSTANT, (), 1 / arguments[1].value), arguments[0])
        new[node] = unique(op, arguments, node.value)
    return [new[root] for root in roots]


def _has_exact_reciprocal(divisor: Expr) -> bool:
    """Exact enough that divisor / divisor stays 1, which `floor` and comparisons can tell."""
    value = divisor.value
    return divisor.op is Op.CONSTANT and value != 0 and math.isfinite(1 / value) and value * (1 / value) == 1


def _fuse(roots: list[Expr]) -> list[Expr]:
    """Fold each product that only one sum uses into that sum."""
    nodes = walk(roots)
    uses = Counter([*roots, *(argument for node in nodes for argument in node.arguments)])
    new: dict[Expr, Expr] = {}
    for node in nodes:
        op, arguments = node.op, node.arguments
        if op in (Op.ADD, Op.SUBTRACT):
            for side, if_subtracted in ((1, Op.SUBTRACT_PRODUCT), (0, Op.MULTIPLY_SUBTRACT)):
                product = arguments[side]
                if product.op is Op.MULTIPLY and not product.is_shared and uses[product] == 1:
                    op = Op.MULTIPLY_ADD if op is Op.ADD else if_subtracted
                    arguments = (*product.arguments, arguments[1 - side])
                    break
        new[node] = Expr(op, tuple(new[argument] for argument in arguments)) if arguments else node
    return [new[root] for root in roots]
