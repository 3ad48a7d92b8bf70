"""The ways in which functions here are compiled."""

import logging
from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import caching

from mlenkf_engine.kernels.cache import cache_directory

Function = TypeVar("Function", bound=Callable[..., Any])

_ALWAYS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Without reference counts a helper cannot allocate, and passing it an array costs nothing.
_INTERNAL = {**_ALWAYS, "no_cpython_wrapper": True, "_nrt": False}
_CANNOT_CACHE = (
    "Cannot keep the compiled kernels in %s (%s), so every start compiles them. "
    "Set NUMBA_CACHE_DIR to a directory that can be written."
)

logger = logging.getLogger(__name__)


class _Locator(caching.UserProvidedCacheLocator):  # type: ignore[misc]
    """numba's own passes over a directory that it cannot write to, even if all it needs is there."""

    @classmethod
    def from_function(cls, function: Any, file: str) -> "_Locator":
        return cls(function, file)

    def get_cache_path(self) -> str:
        return str(cache_directory())


class _Format(caching.CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes = (_Locator,)


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    """A cache that is out of reach or damaged costs only time."""

    _impl_class, _has_warned = _Format, False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # a file that a crash left empty or cut short can fail in any way
            with suppress(OSError):
                self.flush()  # saving reads the index too, so it must be whole again
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # a damaged index stays where the directory is read-only
            if not _Cache._has_warned:
                logger.warning(_CANNOT_CACHE, cache_directory(), getattr(error, "strerror", "a file is damaged"))
            _Cache._has_warned = True


def _for_any_constant(compiled: Any) -> Any:
    """Otherwise numba compiles it again, with all that it calls, for each constant that it is passed."""
    template = compiled.get_call_template
    compiled.get_call_template = lambda arguments, named: template([*map(numba.types.unliteral, arguments)], named)
    return compiled


def kernel(function: Function) -> Function:
    """Called from Python: compiled once, cached on disk, and run without the interpreter's lock."""
    compiled = _for_any_constant(numba.njit(function, **_ALWAYS))
    compiled._cache = _Cache(function)
    return cast(Function, compiled)


def helper(function: Function) -> Function:
    """Called from kernels."""
    return cast(Function, _for_any_constant(numba.njit(function, **_INTERNAL)))


def counting_helper(function: Function) -> Function:
    """Called from kernels, to which it may return arrays, since it counts their references."""
    return cast(Function, _for_any_constant(numba.njit(function, no_cpython_wrapper=True, **_ALWAYS)))


def inline(function: Function) -> Function:
    """Called from inner loops, so that its lanes must stay in registers."""
    return cast(Function, numba.njit(function, forceinline=True, **_INTERNAL))
