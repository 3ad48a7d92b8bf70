"""The schema of the box on which a model's states are fields."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field, Tag

from mlenkf_engine.schema.fields import (
    LIST,
    LIST_OR_NOT,
    OBJECT_OR_NOT,
    ONE,
    WHOLE,
    Expression,
    Name,
    Number,
    Positive,
    Section,
)

_Periodic: TypeAlias = Annotated[Literal["periodic"], ONE]
_Points: TypeAlias = Annotated[int, Field(strict=True, ge=2, le=10**9), WHOLE]
_Cells: TypeAlias = Annotated[int, Field(strict=True, ge=4, le=10**9), WHOLE]
GridCells: TypeAlias = Annotated[Annotated[_Cells, ONE] | Annotated[list[_Cells], LIST], LIST_OR_NOT]


class BoundaryCondition(Section):
    """At one end of an axis: either of these. It may use `t`, parameters, inputs, the axes and the fields there."""

    value: Expression | None = None
    """Of the field."""
    slope: Expression | None = None
    """Its derivative along the axis, in the same direction at both ends."""


_Ends: TypeAlias = Annotated[
    _Periodic | Annotated[list[BoundaryCondition], Field(min_length=2, max_length=2), LIST], LIST_OR_NOT
]
_Boundary: TypeAlias = Annotated[_Periodic | Annotated[dict[Name, dict[Name, _Ends]], Tag("<object>")], OBJECT_OR_NOT]
_Range: TypeAlias = Annotated[list[Number], Field(min_length=2, max_length=2)]


class Space(Section):
    """A box of one or two axes, on which every state is a field. Beside a preset, each entry replaces the preset's."""

    axes: Annotated[dict[Name, _Range], Field(min_length=1, max_length=2)] | None = None
    """[low, high] under each axis's name, which expressions may use. Required."""
    boundary: _Boundary | None = None
    """`periodic`, or for each field and axis either that or its two ends. Required."""
    points: Annotated[Annotated[_Points, ONE] | Annotated[list[_Points], LIST], LIST_OR_NOT] | None = None
    """How many the result has on each axis; the grid that is computed on is another. Default: 64, or 32 on two axes."""
    noise_length: Positive | None = None
    """l in the correlation exp(-r^2 / (2 l^2)) of the Brownian fields. Required with noise."""
