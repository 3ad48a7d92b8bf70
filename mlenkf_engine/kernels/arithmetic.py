"""The one definition of each arithmetic operation, as vector code, and a loop over members that is made of them.

The tape's machine has such a loop for each single operation, and `native.py` compiles one for many in a row. Nothing
is left to the optimiser's choice, not even which products fuse with their sums, so both give the same bits.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils

from mlenkf_engine.kernels.operations import Op

Value: TypeAlias = Any  # of LLVM's intermediate representation
WHOLE = ir.IntType(64)


class _Emitter:
    def __init__(self, builder: Any, width: int) -> None:
        self.builder, self.vector = builder, ir.VectorType(ir.DoubleType(), width)
        self.add, self.subtract, self.multiply, self.divide = builder.fadd, builder.fsub, builder.fmul, builder.fdiv
        self.negate, self.select, self.compare = builder.fneg, builder.select, builder.fcmp_ordered

    def constant(self, number: float) -> Value:
        return self.vector([number] * self.vector.count)

    def call(self, name: str, *operands: Value) -> Value:
        signature = ir.FunctionType(self.vector, [self.vector] * len(operands))
        function = cgutils.get_or_insert_function(
            self.builder.module, signature, f"llvm.{name}.v{self.vector.count}f64"
        )
        return self.builder.call(function, operands)

    def multiply_add(self, a: Value, b: Value, c: Value) -> Value:
        return self.call("fmuladd", a, b, c)

    def differ(self, a: Value, b: Value) -> Value:
        return self.builder.fcmp_unordered("!=", a, b)

    def as_number(self, mask: Value) -> Value:
        return self.select(mask, self.constant(1), self.constant(0))

    def extreme(self, symbol: str, a: Value, b: Value) -> Value:
        """NaN if either is."""
        return self.select(self.builder.or_(self.compare(symbol, a, b), self.differ(a, a)), a, b)

    def address(self, row: Value, column: Value) -> Value:
        doubles = self.builder.inttoptr(row, ir.DoubleType().as_pointer())
        return self.builder.bitcast(self.builder.gep(doubles, [column]), self.vector.as_pointer())

    def spread(self, row: Value) -> Value:
        """The row's first number, in every lane."""
        number = self.builder.load(self.builder.inttoptr(row, ir.DoubleType().as_pointer()))
        first = self.builder.insert_element(self.vector(None), number, ir.IntType(32)(0))
        return self.builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), self.vector.count)(None))

    def any_is_negative(self, a: Value) -> Value:
        """And not yet on its way to overflow."""
        mask = self.builder.and_(self.compare("<", a, self.constant(0)), self.compare(">", a, self.constant(-1e100)))
        bits = ir.IntType(self.vector.count)
        return self.builder.icmp_unsigned("!=", self.builder.bitcast(mask, bits), bits(0))


DEFINITIONS: dict[Op, Callable[..., Value]] = {
    Op.MULTIPLY_ADD: lambda to, a, b, c: to.multiply_add(a, b, c),
    Op.MULTIPLY_SUBTRACT: lambda to, a, b, c: to.multiply_add(a, b, to.negate(c)),
    Op.SUBTRACT_PRODUCT: lambda to, a, b, c: to.multiply_add(to.negate(a), b, c),
    Op.ADD_TWO_PRODUCTS: lambda to, a, b, c, d, e: to.multiply_add(a, b, to.multiply_add(c, d, e)),
    Op.ADD_TRIPLE_PRODUCT: lambda to, a, b, c, d: to.multiply_add(to.multiply(a, b), c, d),
    Op.SUBTRACT_TRIPLE_PRODUCT: lambda to, a, b, c, d: to.multiply_add(to.negate(to.multiply(a, b)), c, d),
    Op.SCALE_DIFFERENCE_ADD: lambda to, a, b, c, d: to.multiply_add(to.subtract(a, b), c, d),
    Op.SCALE_DIFFERENCE_SUBTRACT: lambda to, a, b, c, d: to.multiply_add(to.subtract(a, b), c, to.negate(d)),
    Op.COPY: lambda to, a: a,
    Op.ADD: lambda to, a, b: to.add(a, b),
    Op.SUBTRACT: lambda to, a, b: to.subtract(a, b),
    Op.MULTIPLY: lambda to, a, b: to.multiply(a, b),
    Op.DIVIDE: lambda to, a, b: to.divide(a, b),
    Op.NEGATE: lambda to, a: to.negate(a),
    Op.LESS: lambda to, a, b: to.as_number(to.compare("<", a, b)),
    Op.LESS_EQUAL: lambda to, a, b: to.as_number(to.compare("<=", a, b)),
    Op.EQUAL: lambda to, a, b: to.as_number(to.compare("==", a, b)),
    Op.NOT_EQUAL: lambda to, a, b: to.as_number(to.differ(a, b)),
    Op.WHERE: lambda to, a, b, c: to.select(to.differ(a, to.constant(0)), b, c),
    Op.MIN: lambda to, a, b: to.extreme("<", a, b),
    Op.MAX: lambda to, a, b: to.extreme(">", a, b),
    Op.ABS: lambda to, a: to.call("fabs", a),
    Op.SQRT: lambda to, a: to.call("sqrt", a),
}


def operands_of(line: Sequence[int]) -> Sequence[int]:
    """Of an instruction (operation, result, a, b, c, d, e), those that it reads."""
    return line[2 : 1 + DEFINITIONS[Op(line[0])].__code__.co_argcount]


def emit_loop(
    builder: Any,
    lines: Sequence[Sequence[int]],
    rows: Mapping[int, Value],
    shared: Collection[int],
    kept: Collection[int],
    count: Value,
    width: int,
) -> Value:
    """Run the instructions on `count` members, `width` at a time. Returns the faults, as `execute` does.

    `rows` has the address of each register that is read before it is written, or is `kept`. The other values never
    leave the CPU. Those that are `shared` are the same for all members.
    """
    to = _Emitter(builder, width)
    values = {register: to.spread(rows[register]) for register in shared}
    last_writes = {line[1]: place for place, line in enumerate(lines)}
    before, loop = builder.block, builder.append_basic_block()
    builder.branch(loop)
    builder.position_at_end(loop)
    column, earlier_faults = builder.phi(WHOLE), builder.phi(WHOLE)
    faults = earlier_faults
    for place, line in enumerate(lines):
        op, result = Op(line[0]), line[1]
        for register in operands_of(line):
            if register not in values:
                values[register] = builder.load(to.address(rows[register], column), align=8)
        operands = [values[register] for register in operands_of(line)]
        values[result] = DEFINITIONS[op](to, *operands)
        if op is Op.SQRT:
            faults = builder.select(to.any_is_negative(*operands), WHOLE(1 << op), faults)
        if result in kept and last_writes[result] == place:
            builder.store(values[result], to.address(rows[result], column), align=8)
    following, after = builder.add(column, WHOLE(width)), builder.append_basic_block()
    for phi, later in [(column, following), (earlier_faults, faults)]:
        phi.add_incoming(WHOLE(0), before)
        phi.add_incoming(later, loop)
    builder.cbranch(builder.icmp_signed("<", following, count), loop, after)
    builder.position_at_end(after)
    return faults
