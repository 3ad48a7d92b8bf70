"""The kinds of value that a result holds: NumPy arrays, which its JSON gives as nested lists."""

from typing import Annotated, Any, TypeAlias

import numpy as np
from pydantic import BaseModel, ConfigDict, GetPydanticSchema, WithJsonSchema
from pydantic_core import core_schema

from mlenkf_engine.arrays import Flags, Floats

_AS_GIVEN = GetPydanticSchema(lambda *_: core_schema.any_schema())


def _array_of(item: str | list[str], dimensions: int) -> WithJsonSchema:
    schema: dict[str, Any] = {"type": item} if isinstance(item, str) else {"anyOf": [{"type": t} for t in item]}
    for _ in range(dimensions):
        schema = {"type": "array", "items": schema}
    return WithJsonSchema(schema)


Column: TypeAlias = Annotated[Floats, _AS_GIVEN, _array_of("number", 1)]
Table: TypeAlias = Annotated[Floats, _AS_GIVEN, _array_of("number", 2)]
TableWithGaps: TypeAlias = Annotated[Floats, _AS_GIVEN, _array_of(["number", "null"], 2)]
Tables: TypeAlias = Annotated[Floats, _AS_GIVEN, _array_of("number", 3)]
TableOfFlags: TypeAlias = Annotated[Flags, _AS_GIVEN, _array_of("boolean", 2)]
TableOfMarks: TypeAlias = Annotated[np.ndarray[Any, Any], _AS_GIVEN, _array_of("string", 2)]
Labels: TypeAlias = Annotated[np.ndarray[Any, Any], _AS_GIVEN, _array_of(["number", "string"], 1)]
Times: TypeAlias = Annotated[np.ndarray[Any, Any], _AS_GIVEN, _array_of(["number", "string"], 1)]


class Part(BaseModel):
    """A part of a result."""

    model_config = ConfigDict(frozen=True, use_attribute_docstrings=True)
