"""Compiles the runs of arithmetic in a tape to machine code, which keeps their values in the CPU's registers.

The code is built from the tape's integers alone. Its constants and parameters stay in the tape's registers, so one
compilation serves every trial of a fit. Functions such as exp stay on the tape, where many members overlap their
long chains of dependent steps.
"""

import threading
from collections import OrderedDict
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
from llvmlite import binding, ir

from mlenkf_engine.arrays import Integers
from mlenkf_engine.kernels.arithmetic import DEFINITIONS, WHOLE, emit_loop, operands_of
from mlenkf_engine.kernels.operations import Native, Op
from mlenkf_engine.kernels.simd import CPU, NARROW

_SHORTEST_RUN, _LONGEST_RUN = 3, 200  # instructions: the time to compile one grows faster than its length
_MOST_KEPT = 32
SIGNATURE = ir.FunctionType(WHOLE, [WHOLE.as_pointer(), WHOLE])  # the registers and the count; it returns the faults


_kept: OrderedDict[tuple[int, bytes], Native] = OrderedDict()
_lock = threading.Lock()


def compiled(body: Integers, rows: int) -> Native:
    """The first `rows` registers are the members' own."""
    with _lock:
        key = rows, body.tobytes()
        _kept[key] = found = _kept.pop(key, None) or _compile(body.tolist(), rows)
        if len(_kept) > _MOST_KEPT:
            _kept.popitem(last=False)
        return found


def forget() -> None:
    """So that a benchmark pays for every compilation."""
    with _lock:
        _kept.clear()


def _compile(lines: list[list[int]], rows: int) -> Native:
    module, runs = ir.Module(), list(_runs(lines))
    shared = {register for line in lines for register in line[2:] if register >= rows} - {line[1] for line in lines}
    live = set(range(rows))
    for run in reversed(runs):
        kept, live = live & {line[1] for line in lines[run]}, _live_before(lines[run], live)
        if _pays(lines[run]):
            _emit(ir.Function(module, SIGNATURE, f"from{run.start}"), lines[run], shared, kept)
    engine, context = _load(module)
    for run in reversed(runs):
        if _pays(lines[run]):
            lines[run] = [[Op.NATIVE, 0, 0, 0, 0, 0, engine.get_function_address(f"from{run.start}")]]
    return Native(np.array(lines, dtype=np.int64).reshape(-1, 7), _Owner(engine, context))


def _runs(lines: list[list[int]]) -> Iterator[slice]:
    """Each is all arithmetic, or has none."""
    for _, group in groupby(range(len(lines)), lambda place: lines[place][0] in DEFINITIONS):
        places = list(group)
        for part in np.array_split(places, -(-len(places) // _LONGEST_RUN)):
            yield slice(int(part[0]), int(part[-1]) + 1)


def _pays(run: list[list[int]]) -> bool:
    return run[0][0] in DEFINITIONS and len(run) >= _SHORTEST_RUN


def _live_before(run: Sequence[Sequence[int]], live_after: set[int]) -> set[int]:
    live = set(live_after)
    for line in reversed(run):
        live.discard(line[1])
        live.update(line[2:])
    return live


def _emit(function: Any, run: list[list[int]], shared: set[int], kept: set[int]) -> None:
    builder, (registers, count) = ir.IRBuilder(function.append_basic_block()), function.args
    function.attributes.add("nounwind")
    read = _live_before([[*line[:2], *operands_of(line)] for line in run], set())
    addresses = {register: builder.load(builder.gep(registers, [WHOLE(register)])) for register in sorted(read | kept)}
    builder.ret(emit_loop(builder, run, addresses, sorted(read & shared), kept, count, NARROW))


def _load(module: Any) -> tuple[Any, Any]:
    """In a context of its own, since the global one keeps whatever it has seen."""
    context, target = binding.create_context(), binding.Target.from_triple(CPU.triple)
    machine = target.create_target_machine(CPU.name, CPU.features, opt=1, jit=True)
    engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module), context), machine)
    engine.finalize_object()
    return engine, context


class _Owner:
    def __init__(self, engine: Any, context: Any) -> None:
        self._engine, self._context = engine, context

    def __del__(self) -> None:
        self._engine.close()  # before the context in which its module lives
        self._context.close()
