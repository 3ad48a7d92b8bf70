"""The schema of a reading's distribution, and of a reading that is known only to lie beyond a limit."""

import re
from typing import Annotated, Literal, NamedTuple, TypeAlias

from pydantic import AfterValidator, BeforeValidator, Discriminator, Tag

from mlenkf_engine.errors import quoted
from mlenkf_engine.schema.fields import (
    LARGEST,
    ROWS,
    TEXT_OR_NOT,
    Expression,
    Number,
    Section,
    Text,
    is_list,
    nan_as_missing,
)

_CENSORED = re.compile(r"\s*([<>])(=?)\s*([-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)\s*")


class ObservationNoise(Section):
    """How a reading is distributed about `observe`. Its entries may use states."""

    distribution: Literal["normal", "student_t", "poisson", "negative_binomial", "binomial"]
    """`observe` is its mean, or for `binomial` the probability."""
    sd: Expression | None = None
    """Of `normal`: the standard deviation."""
    scale: Expression | None = None
    """Of `student_t`."""
    df: Expression | None = None
    """Of `student_t`: the degrees of freedom."""
    size: Expression | None = None
    """Of `negative_binomial`, whose variance is mean + mean^2 / size."""
    trials: Expression | None = None
    """Of `binomial`."""


class Censored(NamedTuple):
    side: int  # -1 below the limit, 1 above it
    limit: float
    may_be_equal: bool  # which matters only for a count

    @classmethod
    def of(cls, text: str) -> "Censored":
        if not (found := _CENSORED.fullmatch(text)) or not abs(float(found[3])) < LARGEST:
            remedy = 'or a limit such as "<0.5"; if it means no reading, list it in observations.missing'
            raise ValueError(f"{quoted(text)} must be a number, written without quotes, {remedy}")
        return cls(-1 if found[1] == "<" else 1, float(found[3]), bool(found[2]))


def _censored(text: str) -> str:
    Censored.of(text)
    return text


Reading: TypeAlias = Annotated[
    Annotated[
        Annotated[Number, Tag("<number>")] | Annotated[Text, AfterValidator(_censored), Tag("<text>")], TEXT_OR_NOT
    ]
    | None,
    BeforeValidator(nan_as_missing),
]
Readings: TypeAlias = Annotated[
    Annotated[list[Reading], Tag("<list>")] | Annotated[list[list[Reading] | None], ROWS],
    Discriminator(lambda value: "<rows>" if is_list(value) and any(map(is_list, value)) else "<list>"),
]
