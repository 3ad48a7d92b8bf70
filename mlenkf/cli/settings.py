"""Every setting. Each is a command-line option and an MLENKF_* variable, and the option wins."""

from pathlib import Path
from typing import Annotated

from pydantic import AfterValidator, Field
from pydantic_settings import BaseSettings, SettingsConfigDict

from mlenkf_service.settings import ApiSettings
from mlenkf_worker.redis_url import check_redis_url

ENV_PREFIX = "MLENKF_"


class Settings(BaseSettings, ApiSettings):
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
    allow_unauthenticated: bool = Field(default=False, description="listen beyond loopback although there are no keys")
    data: Path | None = Field(default=None, description="table of readings: CSV, TSV, xlsx or JSON")
    url: str | None = Field(
        default=None, repr=False, description="service to compute on, such as http://localhost:8000"
    )
    api_key: str | None = Field(default=None, repr=False, description="key for that service; never an option")
    output: Path | None = Field(default=None, description="file for the result: .csv or .json")
    save_job: Path | None = Field(default=None, description="new .json file for the job that runs, to edit it")
    plot: Path | None = Field(
        default=None, description="file for a picture: .png, .svg, .pdf, .jpg, or .html to explore it"
    )
