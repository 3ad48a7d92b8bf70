"""The settings that the API reads. The command line adds those of its processes."""

from functools import cached_property
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_settings import NoDecode

from mlenkf_engine.limits import Limits


def _split(value: object) -> object:
    return tuple(value.replace(",", " ").split()) if isinstance(value, str) else value


def _check_keys(keys: tuple[str, ...] | None) -> tuple[str, ...] | None:
    if keys is not None and not (keys and all(key.isascii() and key.isprintable() for key in keys)):
        raise ValueError("give one or more keys of printable ASCII, separated by commas")
    return keys


class ApiSettings(Limits):
    max_body_bytes: int = Field(default=64 * 2**20, ge=1, le=2**27, description="largest request accepted")
    max_queued: int = Field(default=10_000, ge=1, description="jobs that may wait; one more gets 429")
    keep_seconds: float = Field(default=7 * 86400, ge=0.001, le=1e10, description="how long a finished job is kept")
    api_keys: Annotated[tuple[str, ...] | None, NoDecode, BeforeValidator(_split), AfterValidator(_check_keys)] = Field(
        default=None,
        repr=False,
        description="bearer keys, separated by commas; never an option, which others could see",
    )
    allowed_hosts: Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)] = Field(
        default=(), description="without keys: host names besides localhost that clients may use, separated by commas"
    )

    @cached_property
    def limits(self) -> Limits:
        return Limits(**{name: getattr(self, name) for name in Limits.model_fields})
