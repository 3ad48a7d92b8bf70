"""Runs a tape over one block of members. A register is the address of a row of that block."""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels import elementary
from mlenkf_engine.kernels.algebra import row_address
from mlenkf_engine.kernels.arithmetic import DEFINITIONS, WHOLE, emit_loop
from mlenkf_engine.kernels.jit import helper, inline
from mlenkf_engine.kernels.native import SIGNATURE
from mlenkf_engine.kernels.noncentral import noncentral_gamma
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.kernels.simd import WIDTH, Lanes, address_of, anywhere, floor, load, spread, store, typed_code

BLOCK = 256  # members; a small model's registers then fit the first-level cache


class Machine(NamedTuple):
    """A tape and the memory that one thread needs to run it; `Tape` explains the fields."""

    setup: Integers
    body: Integers
    shared: Integers
    registers: Integers
    scratch: Floats  # (registers that are not members' rows, BLOCK and a cache line)
    timed: bool
    room: Floats  # (4, BLOCK + WIDTH), for `noncentral_gamma`


@typed_code
def _run_arithmetic(_: Any, op: Any, registers: Any, count: Any) -> Any:
    """`registers` are the addresses of the result and of five operands. Returns -1 for any other operation."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        rows = {place: builder.extract_value(values[1], place) for place in range(6)}
        end = builder.append_basic_block()
        switch, outcomes = builder.switch(values[0], end), [(WHOLE(-1), builder.block)]
        for known in DEFINITIONS:
            builder.position_at_end(builder.append_basic_block())
            switch.add_case(WHOLE(int(known)), builder.block)
            outcomes.append((emit_loop(builder, [[known, *rows]], rows, [], [0], values[2], WIDTH), builder.block))
            builder.branch(end)
        builder.position_at_end(end)
        faults = builder.phi(WHOLE)
        for outcome in outcomes:
            faults.add_incoming(*outcome)
        return faults

    return types.int64(types.int64, types.UniTuple(types.int64, 6), types.int64), generate


@typed_code
def _run_native(_: Any, code: Any, registers: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], SIGNATURE.as_pointer())
        return builder.call(function, [builder.inttoptr(values[1], WHOLE.as_pointer()), values[2]])

    return types.int64(types.int64, types.int64, types.int64), generate


@inline
def _rare_function(op: int, a: Lanes, b: Lanes) -> Lanes:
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
    if op == Op.LOG_GAMMA:
        return elementary.log_gamma(a)
    if op == Op.TANH:
        return elementary.tanh(a)
    return elementary.atan2(a, spread(1.0) if op == Op.ATAN else b)


@helper
def _run_function(op: int, out: int, a: int, b: int, c: int, count: int, room: Floats) -> int:
    faults = 0
    if op == Op.EXP:
        for i in range(0, count, WIDTH):
            store(out, i, elementary.exp(load(a, i)))
    elif op == Op.SIN:
        for i in range(0, count, WIDTH):
            store(out, i, elementary.sin(load(a, i)))
    elif op == Op.NONCENTRAL_GAMMA:
        noncentral_gamma(out, a, b, c, count, room)
    else:
        for i in range(0, count, WIDTH):
            operand = load(a, i)
            value = _rare_function(op, operand, load(b, i))
            store(out, i, value)
            if anywhere((value != value) & (operand < 0.0) & (operand > -1e100)):
                faults = 1 << op
    return faults


@inline
def _at(registers: Integers, register: int) -> int:
    """An index without a sign needs no check for one."""
    return int(registers[np.uint64(register)])


@helper
def execute(instructions: Integers, registers: Integers, count: int, room: Floats) -> int:
    """Returns a bit for each operation that a negative operand turned into NaN."""
    faults = 0
    for place in range(len(instructions)):
        line = instructions[place]
        if line[0] == Op.NATIVE:
            faults |= _run_native(line[6], address_of(registers), count)
            continue
        out, a, b = _at(registers, line[1]), _at(registers, line[2]), _at(registers, line[3])
        c, d, e = _at(registers, line[4]), _at(registers, line[5]), _at(registers, line[6])
        found = _run_arithmetic(line[0], (out, a, b, c, d, e), count)
        faults |= found if found >= 0 else _run_function(line[0], out, a, b, c, count, room)
    return faults


@inline
def point_at(machine: Machine, rows: Floats, column: int) -> None:
    """Make the first registers the rows of one replica, from that column on."""
    for row in range(len(rows)):
        machine.registers[row] = row_address(rows, row) + 8 * column


@helper
def set_up(machine: Machine, time: float, step_end: float, step_size: float, inputs: Floats, count: int) -> int:
    """Compute what is the same for all members, for blocks of up to `count`."""
    clock = (time, step_end, step_size)
    for register in range(len(clock) + len(inputs)):
        value = spread(clock[register] if register < len(clock) else inputs[register - len(clock)])
        store(row_address(machine.scratch, register), 0, value)
    faults = execute(machine.setup, machine.registers, WIDTH, machine.room)
    for register in machine.shared:
        address = machine.registers[register]
        for i in range(WIDTH, min(count, BLOCK), WIDTH):
            store(address, i, load(address, 0))
    return faults
