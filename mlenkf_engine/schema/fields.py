"""The kinds of value that a job's fields hold, and the wording of their refusals."""

import zoneinfo
from collections.abc import Iterator
from functools import cache
from typing import Annotated, Any, TypeAlias, TypeVar

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Discriminator,
    Field,
    Tag,
    ValidationError,
    model_validator,
)
from pydantic_core import PydanticCustomError

from mlenkf_engine.errors import FieldError, JobError, nearest, quoted, suggestion
from mlenkf_engine.symbolic.parser import RESERVED


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def _nesting(value: Any) -> str:
    """Picks one branch of a union by shape, so that a refusal speaks of that branch alone."""
    if not is_list(value):
        return "<one>"
    return "<rows>" if any(map(is_list, value[:1])) else "<list>"


def _whole(value: object) -> object:
    return int(value) if isinstance(value, float | np.integer) and float(value).is_integer() else value


def _as_written(number: float) -> float:
    if abs(number) >= 2**53:
        raise ValueError("has more digits than a number holds; write it in quotes")
    return int(number) if number.is_integer() else number


def _identifier(name: str) -> str:
    if name in RESERVED:
        raise ValueError(f"{quoted(name)} has a fixed meaning in expressions; choose another name")
    if not name.isidentifier():
        raise ValueError(f"{quoted(name)} is not a name; use letters, digits and _, and begin with a letter")
    return name


def nan_as_missing(value: object) -> object:
    return None if isinstance(value, float) and value != value else value


@cache
def _time_zones() -> list[str]:
    return sorted(zoneinfo.available_timezones() - {"localtime"})  # which would differ between machines


def known_time_zone(name: str) -> str:
    """Only a listed name goes on to `ZoneInfo`, which opens the file of that name."""
    if name not in _time_zones():
        by_place = {zone.rpartition("/")[2]: zone for zone in _time_zones()}
        near = nearest(name, _time_zones()) or [by_place[place] for place in nearest(name, by_place)]
        remedy = f"did you mean {quoted(near[0])}?" if near else 'write one such as "Europe/Berlin" or "UTC"'
        raise ValueError(f"{quoted(name)} is not the IANA name of a time zone; {remedy}")
    return name


def blanked(value: object, texts: set[str], depth: int = 2) -> object:
    """Rows or inputs, with null in place of these texts."""
    if isinstance(value, dict) and depth:
        return {name: blanked(item, texts, depth - 1) for name, item in value.items()}
    if isinstance(value, list) and depth:
        return [blanked(item, texts, depth - 1) for item in value]
    return None if isinstance(value, str) and value in texts else value


LARGEST = 1e100  # so that squares, and sums of them, stay finite

ONE, LIST, ROWS = Tag("<one>"), Tag("<list>"), Tag("<rows>")
BY_NESTING = Discriminator(_nesting)
LIST_OR_NOT = Discriminator(lambda value: "<list>" if is_list(value) else "<one>")
OBJECT_OR_NOT = Discriminator(lambda value: "<object>" if isinstance(value, dict | BaseModel) else "<one>")
TEXT_OR_NOT = Discriminator(lambda value: "<text>" if isinstance(value, str) else "<number>")

Number: TypeAlias = Annotated[float, Field(strict=True, allow_inf_nan=False, gt=-LARGEST, lt=LARGEST)]
Positive: TypeAlias = Annotated[Number, Field(gt=0)]
Text: TypeAlias = Annotated[str, Field(strict=True, min_length=1)]
Name: TypeAlias = Annotated[Text, Field(max_length=100), AfterValidator(_identifier)]
NumberOrText: TypeAlias = Annotated[Annotated[Number, Tag("<number>")] | Annotated[Text, Tag("<text>")], TEXT_OR_NOT]
Expression: TypeAlias = NumberOrText
Vector: TypeAlias = Annotated[Annotated[Expression, ONE] | Annotated[list[Expression], LIST], LIST_OR_NOT]
Matrix: TypeAlias = Annotated[
    Annotated[Expression, ONE] | Annotated[list[Expression], LIST] | Annotated[list[list[Expression]], ROWS],
    BY_NESTING,
]
NumberOrGap: TypeAlias = Annotated[Number | None, BeforeValidator(nan_as_missing)]
Label: TypeAlias = Annotated[
    Annotated[Number, AfterValidator(_as_written), Tag("<number>")]
    | Annotated[Text, Field(max_length=200), Tag("<text>")],
    TEXT_OR_NOT,
]
PerState: TypeAlias = Annotated[Annotated[Positive, ONE] | Annotated[list[Positive], LIST], LIST_OR_NOT]
Point: TypeAlias = Annotated[Annotated[Number, ONE] | Annotated[list[Number], LIST], LIST_OR_NOT]
WHOLE = BeforeValidator(_whole)  # JSON writes 100000 as 1e5 too
ColumnName: TypeAlias = Annotated[
    Annotated[int, Field(strict=True, ge=1), WHOLE, Tag("<number>")] | Annotated[Text, Tag("<text>")], TEXT_OR_NOT
]
Parsed = TypeVar("Parsed", bound=BaseModel)


class Section(BaseModel):
    """A part of a job. It refuses fields that it does not know, and takes NumPy arrays for lists."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: Any) -> Any:
        if not isinstance(data, dict):
            return data
        for name, value in data.items():
            if name not in cls.model_fields:
                context = {"name": str(name).encode(errors="replace").decode()[:100]}
                context["remedy"] = suggestion(context["name"], cls.model_fields)
                raise PydanticCustomError("unknown_field", "unknown field; {remedy}", context)
            if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "mM":  # tolist() gives nanoseconds
                raise for_the_library(name, "holds NumPy's dates or durations")
        return {name: v.tolist() if isinstance(v, np.ndarray | np.generic) else v for name, v in data.items()}


def for_the_library(name: str, fault: str) -> PydanticCustomError:
    context = {"name": name, "fault": fault}
    return PydanticCustomError("unread_field", "{fault}; pass the job to mlenkf.run, which reads those", context)


_PLAINER = {
    "missing": "is required; add it",
    "model_type": "must be a JSON object, in braces",
    "dict_type": "must be a JSON object, in braces",
    "list_type": "must be a list, in square brackets",
    "float_type": "must be a number, written without quotes",
    "int_type": "must be a whole number, written without quotes",
    "bool_type": "must be true or false, written without quotes",
    "finite_number": "must be a finite number",
}


def validated(section: type[Parsed], data: object, within: str = "") -> Parsed:
    try:
        return section.model_validate(data)
    except ValidationError as error:
        raise JobError(_explain(error, within)) from None


def _explain(error: ValidationError, within: str) -> Iterator[FieldError]:
    for fault in error.errors(include_url=False, include_input=False)[:20]:
        path = [part for part in fault["loc"] if str(part)[:1] + str(part)[-1:] not in ("<>", "[]")]
        if fault["type"] in ("unknown_field", "unread_field"):
            path.append(fault["ctx"]["name"])
        field = within + "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in path)
        message = fault["msg"].removeprefix("Value error, ").replace("Input should", "must")
        if any(bound in (LARGEST, -LARGEST) for bound in fault.get("ctx", {}).values()):
            message = f"must be below {LARGEST:g} in size; choose a larger unit"
        yield FieldError(field.removeprefix(".") or "job", _PLAINER.get(fault["type"], message))
