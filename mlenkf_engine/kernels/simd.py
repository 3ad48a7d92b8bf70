"""A numba type for 16 numbers that are worked on at once, with the usual operators.

Spelling vectors out makes speed independent of the moods of an auto-vectoriser, and fixes the order of
every sum. LLVM maps them to whatever the CPU has: AVX-512, AVX2 or NEON. A scalar operand is spread over
all lanes. A loop that holds many values takes narrow lanes, which are one register wide.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable


class Cpu(NamedTuple):
    triple: str
    name: str
    features: str


CPU = Cpu(*cpu_target.target_context.codegen().magic_tuple())  # that numba compiles for
WIDTH, NARROW = 16, 8 if "+avx512f" in CPU.features else 4

Lanes: TypeAlias = Any  # exists only inside compiled code
_Emit: TypeAlias = Callable[..., Any]


class _LanesType(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(f"lanes({width} x {dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, lanes: _LanesType) -> None:
        element = ir.IntType(1) if lanes.dtype == types.boolean else manager[lanes.dtype].get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def _as_lanes(context: Any, builder: Any, value: Any, given: Any, wanted: _LanesType) -> Any:
    if isinstance(given, _LanesType):
        return value
    vector = ir.Constant(context.get_value_type(wanted), None)
    first = builder.insert_element(vector, context.cast(builder, value, given, wanted.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, vector, ir.VectorType(ir.IntType(32), wanted.width)(None))


def _llvm(name: str) -> _Emit:
    def emit(builder: Any, *values: Any) -> Any:
        vector = values[0].type
        signature = ir.FunctionType(vector, [vector] * len(values))
        full_name = f"llvm.{name}.v{vector.count}{vector.element.intrinsic_name}"
        return builder.call(cgutils.get_or_insert_function(builder.module, signature, full_name), values)

    return emit


def _define(function: Any, on_floats: _Emit, on_integers: _Emit | None = None, result: Any = None) -> None:
    """Teach numba a function of one or two operands, at least one of them lanes."""

    def lanes_among(operands: Any) -> Any:
        return next((operand for operand in operands if isinstance(operand, _LanesType)), None)

    def typer(a: Any, b: Any = None) -> Any:
        lanes = lanes_among((a, b))
        return _LanesType(result, lanes.width) if lanes and result else lanes

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lanes = lanes_among(signature.args)
        values = [_as_lanes(context, builder, *pair, lanes) for pair in zip(arguments, signature.args, strict=True)]
        emit = on_floats if isinstance(lanes.dtype, types.Float) else on_integers or on_floats
        return emit(builder, *values)

    type_callable(function)(lambda context: typer)
    for operands in [(_LanesType,), (_LanesType, types.Any), (types.Number, _LanesType)]:
        lower_builtin(function, *operands)(lower)


def _instruction(name: str, **options: Any) -> _Emit:
    return lambda builder, *values: getattr(builder, name)(*values, **options)


def _comparison(method: str, symbol: str) -> _Emit:
    return lambda builder, a, b: getattr(builder, method)(symbol, a, b)


for _name in ("add", "sub", "mul"):  # "contract" lets a product and a sum fuse into one instruction
    _define(getattr(operator, _name), _instruction("f" + _name, flags=["contract"]), _instruction(_name))
for _function, _name in [
    (operator.truediv, "fdiv"),
    (operator.neg, "fneg"),
    (operator.and_, "and_"),
    (operator.or_, "or_"),
    (operator.xor, "xor"),
    (operator.lshift, "shl"),
    (operator.rshift, "lshr"),
]:
    _define(_function, _instruction(_name))
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _define(
        getattr(operator, _name),
        _comparison("fcmp_unordered" if _name == "ne" else "fcmp_ordered", _symbol),
        _comparison("icmp_signed", _symbol),
        result=types.boolean,
    )


def builtin(name: str, emit: _Emit | None = None) -> Callable[..., Lanes]:
    """LLVM's function of that name. Where the CPU lacks it, each lane goes to the C library."""

    def function(*operands: Lanes) -> Lanes:
        raise TypeError(f"{name} of lanes exists only in compiled code")

    _define(function, emit or _llvm(name))
    return function


sqrt, floor, absolute, nearest_integer = map(builtin, ("sqrt", "floor", "fabs", "rint"))
remainder = builtin("fmod", _instruction("frem"))


def typed_code(definition: Callable[..., Any]) -> Callable[..., Any]:
    """The definition takes types, and returns a signature and a generator of code."""
    compiled: Callable[..., Any] = intrinsic(definition)
    return compiled


@typed_code
def select(_: Any, mask: Any, if_true: Any, if_false: Any) -> Any:
    lanes = next((x for x in (if_true, if_false) if isinstance(x, _LanesType)), _LanesType(types.float64, mask.width))

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(
            values[0], *(_as_lanes(context, builder, values[i], signature.args[i], lanes) for i in (1, 2))
        )

    return lanes(mask, if_true, if_false), generate


def _spreading(width: int) -> Callable[[Any], Lanes]:
    def definition(_: Any, number: Any) -> Any:
        lanes = _LanesType(types.unliteral(number), width)
        return lanes(number), lambda context, builder, _, values: _as_lanes(context, builder, values[0], number, lanes)

    return typed_code(definition)


def _first_lanes(width: int) -> Callable[[int], Lanes]:
    """A mask of the first `count` lanes."""

    def definition(_: Any, count: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            limit = _as_lanes(context, builder, values[0], count, _LanesType(types.int64, width))
            return builder.icmp_signed("<", limit.type(list(range(width))), limit)

        return _LanesType(types.boolean, width)(count), generate

    return typed_code(definition)


spread, spread_narrow = _spreading(WIDTH), _spreading(NARROW)
first_lanes, first_narrow_lanes = _first_lanes(WIDTH), _first_lanes(NARROW)


@typed_code
def anywhere(_: Any, mask: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        bits = ir.IntType(WIDTH)
        return builder.icmp_unsigned("!=", builder.bitcast(values[0], bits), bits(0))

    return types.boolean(mask), generate


@typed_code
def total(_: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        vector = values[0]
        while (half := vector.type.count // 2) > 0:
            indices = ir.VectorType(ir.IntType(32), half)
            halves = [indices(list(range(start, start + half))) for start in (0, half)]
            vector = builder.fadd(*(builder.shuffle_vector(vector, vector, part) for part in halves))
        return builder.extract_element(vector, ir.IntType(32)(0))

    return lanes.dtype(lanes), generate


def _conversion(instruction: str, dtype: Any) -> Callable[[Lanes], Lanes]:
    def definition(_: Any, lanes: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(values[0], context.get_value_type(signature.return_type))

        return _LanesType(dtype)(lanes), generate

    return typed_code(definition)


low_half = _conversion("trunc", types.int32)
integer_to_single = _conversion("sitofp", types.float32)
single_to_double = _conversion("fpext", types.float64)
bits_of_single, single_from_bits = _conversion("bitcast", types.int32), _conversion("bitcast", types.float32)
bits_of_double, double_from_bits = _conversion("bitcast", types.int64), _conversion("bitcast", types.float64)


def _pointer(builder: Any, address: Any, index: Any, width: int) -> Any:
    doubles = builder.inttoptr(address, ir.DoubleType().as_pointer())
    return builder.bitcast(builder.gep(doubles, [index]), ir.VectorType(ir.DoubleType(), width).as_pointer())


def _loading(width: int) -> Callable[[int, int], Lanes]:
    """The doubles from `index` on, of the row that starts at `address`."""

    def definition(_: Any, address: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
            return builder.load(_pointer(builder, values[0], values[1], width), align=8)

        return _LanesType(types.float64, width)(types.int64, types.int64), generate

    return typed_code(definition)


load, load_narrow = _loading(WIDTH), _loading(NARROW)


@typed_code
def store(_: Any, address: Any, index: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], _pointer(builder, values[0], values[1], lanes.width), align=8)

    return types.none(types.int64, types.int64, lanes), generate


@typed_code
def store_one(_: Any, address: Any, index: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> None:
        builder.store(values[2], builder.gep(builder.inttoptr(values[0], ir.DoubleType().as_pointer()), [values[1]]))

    return types.none(types.int64, types.int64, types.float64), generate


@typed_code
def address_of(_: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return builder.ptrtoint(context.make_array(array)(context, builder, values[0]).data, ir.IntType(64))

    return types.int64(array), generate
