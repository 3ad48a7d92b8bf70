"""The kinds of array that the engine passes around, and their form as bytes."""

import io
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Arrays: TypeAlias = dict[str, Floats]
Indices: TypeAlias = NDArray[np.uint32]
Keys: TypeAlias = NDArray[np.uint64]
RowIndex: TypeAlias = slice | Integers

# Added to a deviation or to a variance that may be 0, so that it can divide. Neither changes any other number.
TINY, TINY_SQUARE = 1e-100, 1e-200


def pack(arrays: Mapping[str, NDArray[Any]]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **arrays)
    return buffer.getvalue()


def unpack(packed: bytes) -> dict[str, NDArray[Any]]:
    with np.load(io.BytesIO(packed), allow_pickle=False) as arrays:
        return dict(arrays)
