"""The kinds of value that a result holds: NumPy arrays, which its JSON gives as nested lists."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, GetPydanticSchema
from pydantic_core import core_schema

from mlenkf_engine.arrays import Flags, Floats


def _array_of(item: str | list[str], dimensions: int, dtype: type | None = float) -> GetPydanticSchema:
    """An array is taken as it is, and a list, as a result's JSON has it, becomes one."""
    schema: dict[str, Any] = {"type": item} if isinstance(item, str) else {"anyOf": [{"type": t} for t in item]}
    for _ in range(dimensions):
        schema = {"type": "array", "items": schema}

    def as_array(value: object) -> object:
        return np.array(value, dtype=dtype) if isinstance(value, list) else value

    validator = core_schema.no_info_after_validator_function(as_array, core_schema.any_schema())
    return GetPydanticSchema(lambda *_: validator.copy(), lambda *_: schema.copy())


Column: TypeAlias = Annotated[Floats, _array_of("number", 1)]
Table: TypeAlias = Annotated[Floats, _array_of("number", 2)]
TableWithGaps: TypeAlias = Annotated[Floats, _array_of(["number", "null"], 2)]
Tables: TypeAlias = Annotated[Floats, _array_of("number", 3)]
TableOfFlags: TypeAlias = Annotated[Flags, _array_of("boolean", 2, bool)]
TableOfMarks: TypeAlias = Annotated[np.ndarray[Any, Any], _array_of("string", 2, str)]
Labels: TypeAlias = Annotated[np.ndarray[Any, Any], _array_of(["number", "string"], 1, object)]
Times: TypeAlias = Annotated[np.ndarray[Any, Any], _array_of(["number", "string"], 1, None)]


class Part(BaseModel):
    """A part of a result."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)
