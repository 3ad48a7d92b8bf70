"""Runs a tape over one block of members. A register is the address of a row of that block."""

from typing import NamedTuple

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels import elementary
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.noncentral import noncentral_gamma
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.kernels.simd import (
    WIDTH,
    Lanes,
    absolute,
    address_of,
    anywhere,
    floor,
    load,
    select,
    spread,
    sqrt,
    store,
)

BLOCK = 256  # members; a small model's registers then fit the first-level cache


class Machine(NamedTuple):
    """A tape and the memory that one thread needs to run it; `Tape` explains the fields."""

    setup: Integers
    body: Integers
    shared: Integers
    registers: Integers
    scratch: Floats  # (registers that are not members' rows, BLOCK)
    timed: bool
    room: Floats  # (4, BLOCK + WIDTH), for `noncentral_gamma`


@inline
def _rare_operation(op: int, a: Lanes, b: Lanes, c: Lanes) -> Lanes:
    if op == Op.COPY:
        return a
    if op == Op.DIVIDE:
        return a / b
    if op == Op.SQRT:
        return sqrt(a)
    if op == Op.NEGATE:
        return -a
    if op == Op.LESS:
        return select(a < b, 1.0, 0.0)
    if op == Op.LESS_EQUAL:
        return select(a <= b, 1.0, 0.0)
    if op == Op.EQUAL:
        return select(a == b, 1.0, 0.0)
    if op == Op.NOT_EQUAL:
        return select(a != b, 1.0, 0.0)
    if op == Op.WHERE:
        return select(a != 0.0, b, c)
    if op == Op.MIN:
        return select((a < b) | (a != a), a, b)
    if op == Op.MAX:
        return select((a > b) | (a != a), a, b)
    if op == Op.ABS:
        return absolute(a)
    if op == Op.FLOOR:
        return floor(a)
    if op == Op.MOD:
        return elementary.modulo(a, b)
    if op == Op.LOG:
        return elementary.log(a)
    if op == Op.POWER:
        return elementary.power(a, b)
    if op == Op.COS:
        return elementary.cos(a)
    if op == Op.TAN:
        return elementary.sin(a) / elementary.cos(a)
    if op == Op.TANH:
        return elementary.tanh(a)
    if op == Op.ATAN:
        return elementary.atan(a)
    return elementary.atan2(a, b)


@helper
def _run_rare(op: int, out: int, a: int, b: int, c: int, count: int) -> int:
    faults = 0
    for i in range(0, count, WIDTH):
        operand = load(a, i)
        value = _rare_operation(op, operand, load(b, i), load(c, i))
        store(out, i, value)
        if anywhere((value != value) & (operand < 0.0) & (operand > -1e100)):
            faults = 1 << op
    return faults


@helper
def execute(instructions: Integers, registers: Integers, count: int, room: Floats) -> int:
    """Returns a bit for each operation that a negative operand turned into NaN."""
    faults = 0
    for line in range(len(instructions)):
        op, out = instructions[line, 0], registers[instructions[line, 1]]
        a, b = registers[instructions[line, 2]], registers[instructions[line, 3]]
        c, d = registers[instructions[line, 4]], registers[instructions[line, 5]]
        if op == Op.MULTIPLY_ADD:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) * load(b, i) + load(c, i))
        elif op == Op.MULTIPLY_SUBTRACT:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) * load(b, i) - load(c, i))
        elif op == Op.SUBTRACT_PRODUCT:
            for i in range(0, count, WIDTH):
                store(out, i, load(c, i) - load(a, i) * load(b, i))
        elif op == Op.ADD_TWO_PRODUCTS:
            e = registers[instructions[line, 6]]
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) * load(b, i) + (load(c, i) * load(d, i) + load(e, i)))
        elif op == Op.ADD_TRIPLE_PRODUCT:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) * load(b, i) * load(c, i) + load(d, i))
        elif op == Op.SUBTRACT_TRIPLE_PRODUCT:
            for i in range(0, count, WIDTH):
                store(out, i, load(d, i) - load(a, i) * load(b, i) * load(c, i))
        elif op == Op.SCALE_DIFFERENCE_ADD:
            for i in range(0, count, WIDTH):
                store(out, i, (load(a, i) - load(b, i)) * load(c, i) + load(d, i))
        elif op == Op.SCALE_DIFFERENCE_SUBTRACT:
            for i in range(0, count, WIDTH):
                store(out, i, (load(a, i) - load(b, i)) * load(c, i) - load(d, i))
        elif op == Op.ADD:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) + load(b, i))
        elif op == Op.SUBTRACT:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) - load(b, i))
        elif op == Op.MULTIPLY:
            for i in range(0, count, WIDTH):
                store(out, i, load(a, i) * load(b, i))
        elif op == Op.EXP:
            for i in range(0, count, WIDTH):
                store(out, i, elementary.exp(load(a, i)))
        elif op == Op.SIN:
            for i in range(0, count, WIDTH):
                store(out, i, elementary.sin(load(a, i)))
        elif op == Op.NONCENTRAL_GAMMA:
            noncentral_gamma(out, a, b, c, count, room)
        else:
            faults |= _run_rare(op, out, a, b, c, count)
    return faults


@inline
def point_at(machine: Machine, rows: Floats, column: int) -> None:
    """Make the first registers the rows of one replica, from that column on."""
    for row in range(len(rows)):
        machine.registers[row] = address_of(rows) + row * rows.strides[0] + 8 * column


@helper
def set_up(machine: Machine, time: float, step_end: float, step_size: float, inputs: Floats) -> int:
    """Compute what is the same for all members."""
    clock = (time, step_end, step_size)
    for register in range(len(clock) + len(inputs)):
        value = spread(clock[register] if register < len(clock) else inputs[register - len(clock)])
        store(address_of(machine.scratch), register * BLOCK, value)
    faults = execute(machine.setup, machine.registers, WIDTH, machine.room)
    for register in machine.shared:
        address = machine.registers[register]
        for i in range(WIDTH, BLOCK, WIDTH):
            store(address, i, load(address, 0))
    return faults
