"""A job as it is stored, read into Python."""

from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from enum import StrEnum
from typing import Annotated, Self

from pydantic import Field

from mlenkf_engine.continuation import KeptState
from mlenkf_engine.result import BestSoFar

# 1 has no quantile errors in a result, and no subdivisions in an ending. 2 has no parts, and no queue for each owner.
# 3 has no fields and no adaptive inflation. 4 has no particles, limits or series. 5 has no description, no parent's id
# in a request, and no signal or intervals in a result. 6 has no skipped lines or autocorrelation in a result, and
# a kept state has its plan in place of its tolerance, and no recent rows. All read as they are, but for a large result
# before 3, which lua/split_result.lua migrates when it is first read.
FORMAT_VERSION = 7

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


DAMAGED = Failure("damaged_record", "The job's record in Redis is incomplete or damaged. Delete it, and post it again.")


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
    description: str | None = None
    remaining_seconds: float | None = None
    best_so_far: BestSoFar | None = None

    @classmethod
    def of(cls, fields: dict[str, bytes]) -> Self:
        """A damaged record reads as a failed job, which its owner can see and delete."""
        try:
            return cls._of_sound(fields)
        except (KeyError, ValueError, OverflowError):
            created_at = _EPOCH
            with suppress(KeyError, ValueError, OverflowError):
                created_at = _moment(fields["created_at"])
            return cls(fields["id"].decode(), Status.FAILED, 0, created_at, None, created_at, None, DAMAGED, None)

    @classmethod
    def _of_sound(cls, fields: dict[str, bytes]) -> Self:
        if (version := int(fields["format"])) > FORMAT_VERSION:
            raise NewerFormatError(
                f"This job is stored in format {version}, and this server reads up to {FORMAT_VERSION}. "
                "Upgrade the server."
            )
        if not 0 <= (progress := float(fields["progress"])) <= 1:
            raise ValueError(progress)
        error = None
        if "error_code" in fields:
            error = Failure(fields["error_code"].decode(), fields["error_message"].decode())
        return cls(
            id=fields["id"].decode(),
            status=Status(fields["status"].decode()),
            progress=progress,
            created_at=_moment(fields["created_at"]),
            started_at=_moment(fields["started_at"]) if "started_at" in fields else None,
            finished_at=_moment(fields["finished_at"]) if "finished_at" in fields else None,
            expires_at=_moment(fields["expires_at"]) if "expires_at" in fields else None,
            error=error,
            result=fields.get("result"),
            description=fields.get("description", b"").decode() or None,
            remaining_seconds=float(fields["remaining_seconds"]) if fields.get("remaining_seconds") else None,
            best_so_far=_best_so_far(fields.get("best_so_far", b"")),
        )

    def as_damaged(self) -> Self:
        return replace(self, status=Status.FAILED, error=DAMAGED, result=None)


def _best_so_far(stored: bytes) -> BestSoFar | None:
    """A job is sound without it, as when a likelihood that is not finite was stored as null."""
    with suppress(ValueError):
        return BestSoFar.model_validate_json(stored) if stored else None
    return None


def _moment(milliseconds: bytes) -> datetime:
    return _EPOCH + timedelta(milliseconds=int(milliseconds))
