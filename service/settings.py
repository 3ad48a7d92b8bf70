"""Every setting. Each is a command-line option and an MLENKF_* variable, and the option wins."""

from functools import cached_property
from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, BeforeValidator, Field
from pydantic_settings import BaseSettings, NoDecode, SettingsConfigDict

from mlenkf_engine.limits import Limits
from worker.redis_url import check_redis_url

ENV_PREFIX = "MLENKF_"


def _split(value: object) -> object:
    return tuple(value.replace(",", " ").split()) if isinstance(value, str) else value


def _check_keys(keys: tuple[str, ...] | None) -> tuple[str, ...] | None:
    if keys is not None and not (keys and all(key.isascii() and key.isprintable() for key in keys)):
        raise ValueError("give one or more keys of printable ASCII, separated by commas")
    return keys


class Settings(BaseSettings, Limits):
    model_config = SettingsConfigDict(env_prefix=ENV_PREFIX, env_ignore_empty=True, frozen=True)

    host: str = Field(default="127.0.0.1", min_length=1, description="address to listen on")
    port: int = Field(default=8000, ge=0, le=65535, description="port to listen on; 0 takes a free one")
    data_dir: Path = Field(default=Path(".mlenkf"), description="where the embedded server keeps the jobs")
    redis_url: Annotated[str, AfterValidator(check_redis_url)] | None = Field(
        default=None, repr=False, description="Redis or Valkey server to use in place of the embedded one"
    )
    workers: int = Field(
        default=1, ge=0, le=256, description="workers to start; each runs a quick and a long job at a time"
    )
    threads: int | None = Field(
        default=None, ge=1, le=1024, description="threads for each job; every core if not given"
    )
    max_body_bytes: int = Field(default=64 * 2**20, ge=1, le=2**27, description="largest request accepted")
    max_queued: int = Field(default=10_000, ge=1, description="jobs that may wait; one more gets 429")
    keep_seconds: float = Field(default=7 * 86400, ge=0.001, le=1e10, description="how long a finished job is kept")
    api_keys: Annotated[tuple[str, ...] | None, NoDecode, BeforeValidator(_split), AfterValidator(_check_keys)] = Field(
        default=None,
        repr=False,
        description="bearer keys, separated by commas; never an option, which others could see",
    )
    allow_unauthenticated: bool = Field(default=False, description="listen beyond loopback although there are no keys")
    allowed_hosts: Annotated[tuple[str, ...], NoDecode, BeforeValidator(_split)] = Field(
        default=(), description="without keys: host names besides localhost that clients may use, separated by commas"
    )
    data: Path | None = Field(default=None, description="table of readings: CSV, TSV, xlsx or JSON")
    url: str | None = Field(default=None, description="service to compute on, such as http://localhost:8000")
    api_key: str | None = Field(default=None, repr=False, description="key for that service; never an option")
    output: Path | None = Field(default=None, description="file for the result: .csv or .json")
    plot: Path | None = Field(default=None, description="file for a picture: .png, .svg, .pdf or .jpg")

    @cached_property
    def limits(self) -> Limits:
        return Limits(**{name: getattr(self, name) for name in Limits.model_fields})
