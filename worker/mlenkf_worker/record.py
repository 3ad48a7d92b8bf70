"""A job as it is stored, read into Python."""

from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field

from mlenkf_engine.continuation import KeptState

FORMAT_VERSION = 2  # 1 has no quantile errors in a result and no subdivisions in an ending, and reads as it is

_EPOCH = datetime.fromtimestamp(0, UTC)


class Status(StrEnum):
    QUEUED = "queued"
    RUNNING = "running"
    SUCCEEDED = "succeeded"
    FAILED = "failed"
    CANCELLED = "cancelled"


class NewerFormatError(Exception):
    """The record was written by a later release, and reading it would be guessing."""


@dataclass(frozen=True)
class Failure:
    code: Annotated[str, Field(description="A fixed name for programs.")]
    message: Annotated[str, Field(description="The cause and the remedy.")]


@dataclass(frozen=True)
class Success:
    result: bytes  # JSON
    kept: KeptState | None = None


@dataclass(frozen=True)
class Record:
    id: str
    status: Status
    progress: float
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None
    error: Failure | None
    result: bytes | None  # JSON, exactly as the engine wrote it

    @classmethod
    def from_reply(cls, reply: list[bytes]) -> Self:
        fields = {name.decode(): value for name, value in zip(reply[::2], reply[1::2], strict=True)}
        if (version := int(fields["format"])) > FORMAT_VERSION:
            raise NewerFormatError(
                f"This job is stored in format {version}, and this server reads up to {FORMAT_VERSION}. "
                "Upgrade the server."
            )
        error = None
        if "error_code" in fields:
            error = Failure(fields["error_code"].decode(), fields["error_message"].decode())
        return cls(
            id=fields["id"].decode(),
            status=Status(fields["status"].decode()),
            progress=float(fields["progress"]),
            created_at=_moment(fields["created_at"]),
            started_at=_moment(fields["started_at"]) if "started_at" in fields else None,
            finished_at=_moment(fields["finished_at"]) if "finished_at" in fields else None,
            expires_at=_moment(fields["expires_at"]) if "expires_at" in fields else None,
            error=error,
            result=fields.get("result"),
        )


def _moment(milliseconds: bytes) -> datetime:
    return _EPOCH + timedelta(milliseconds=int(milliseconds))
