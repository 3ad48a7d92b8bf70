"""Compiles graphs to a tape: a list of register operations that one kernel can run for any model."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.operations import CHEAP_WORK, COMPILED_WORK, FUNCTIONS, WORK, Op
from mlenkf_engine.symbolic.graph import Expr, walk
from mlenkf_engine.symbolic.optimise import fuse, share

MOST_COMPILED = 2000  # instructions; more would take seconds, and their values fit no cache anyway
_COMPILING, _COMPILING_A_RUN, _COMPILING_AN_INSTRUCTION = 4e6, 1.5e6, 2e5  # counted work
_CLOCK = (Op.TIME, Op.STEP_END, Op.STEP_SIZE)


class Rows(NamedTuple):
    """How many rows of each kind an ensemble has, in their order; and how many inputs it reads."""

    readings: int
    states: int
    draws: int
    inputs: int

    @property
    def first_reading(self) -> int:
        return 0

    @property
    def first_state(self) -> int:
        return self.readings

    @property
    def first_draw(self) -> int:
        return self.readings + self.states

    @property
    def total(self) -> int:
        return self.first_draw + self.draws


@dataclass(frozen=True)
class Tape:
    """An instruction is (operation, result, a, b, c, d, e), all but the first being registers.

    The registers are the ensemble's rows, then time, step end, step size and inputs, then constants, then
    intermediate values.
    """

    setup: Integers  # what is the same for all members
    body: Integers
    shared: Integers  # the registers that `body` reads and that the clock or `setup` changes
    scratch: Floats  # the initial value of each register after the rows
    timed: bool  # whether `setup` changes from step to step
    work: float  # of `body`, for one member
    compiled_work: float  # the same once its arithmetic is machine code
    work_of_compiling: float


def compile_tape(assignments: Mapping[int, Expr], rows: Rows) -> Tape:
    """A tape that gives each named row its new value, all computed from the rows as they were."""
    outputs = dict(zip(assignments, fuse(share(list(assignments.values()))), strict=True))
    nodes = walk(list(outputs.values()))
    registers, scratch = _place_leaves(nodes, rows)

    def new_register() -> int:
        scratch.append(0.0)
        return rows.total + len(scratch) - 1

    def instruction(op: Op, result: int, operands: list[int]) -> list[int]:
        return [op, result, *(operands * 5)[:5]]

    setup = []
    for node in nodes:
        if node.arguments and node.is_shared:
            registers[node] = new_register()
            setup.append(instruction(node.op, registers[node], [registers[a] for a in node.arguments]))

    steps = _in_runs([node for node in nodes if node.arguments and not node.is_shared])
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

    changing = {*range(rows.total, rows.total + len(_CLOCK) + rows.inputs), *(line[1] for line in setup)}
    operations = [node.op for node in steps] + [Op.COPY] * (len(body) - len(steps))
    work = sum(WORK.get(op, CHEAP_WORK) for op in operations)
    cheap = sum(op not in FUNCTIONS for op in operations) if len(body) <= MOST_COMPILED else 0
    runs = sum(not is_function for is_function, _ in groupby(op in FUNCTIONS for op in operations))
    return Tape(
        setup=np.array(setup, dtype=np.int64).reshape(-1, 7),
        body=np.array(body, dtype=np.int64).reshape(-1, 7),
        shared=np.array(sorted(changing & {register for line in body for register in line[2:]}), dtype=np.int64),
        scratch=np.array(scratch),
        timed=any(node.uses(Op.TIME, Op.STEP_END) for node in outputs.values()),
        work=work,
        compiled_work=work - (CHEAP_WORK - COMPILED_WORK) * max(cheap - runs, 0),
        work_of_compiling=_COMPILING + _COMPILING_A_RUN * runs + _COMPILING_AN_INSTRUCTION * cheap,
    )


def _in_runs(steps: list[Expr]) -> list[Expr]:
    """Arithmetic and functions such as exp in turns, and as few turns as can be, since each run is compiled whole."""
    if len(steps) > MOST_COMPILED:
        return steps
    turns: dict[Expr, int] = {}
    for node in steps:
        latest = max([turns.get(argument, 0) for argument in node.arguments])
        turns[node] = latest + (latest % 2 != (node.op in FUNCTIONS))
    return sorted(steps, key=turns.__getitem__)


def _place_leaves(nodes: list[Expr], rows: Rows) -> tuple[dict[Expr, int], list[float]]:
    first = {Op.STATE: rows.first_state, Op.DRAW: rows.first_draw, Op.INPUT: rows.total + len(_CLOCK)}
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
