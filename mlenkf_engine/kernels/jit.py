"""The three ways in which functions here are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

from mlenkf_engine.kernels.cache import cache_directory

Function = TypeVar("Function", bound=Callable[..., Any])

_ALWAYS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Without reference counts a helper cannot allocate, and passing it an array costs nothing.
_INTERNAL = {**_ALWAYS, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Function) -> Function:
    """Called from Python: compiled once, cached on disk, and run without the interpreter's lock."""
    outer_directory = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_directory())
    try:
        return cast(Function, numba.njit(function, cache=True, **_ALWAYS))
    finally:
        numba.config.CACHE_DIR = outer_directory


def helper(function: Function) -> Function:
    """Called from kernels."""
    compiled = numba.njit(function, **_INTERNAL)
    # Otherwise numba compiles it again, with all that it calls, for each constant that it is passed.
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template([*map(numba.types.unliteral, arguments)], named)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Called from inner loops, so that its lanes must stay in registers."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))
