"""A job as clients see it."""

from datetime import datetime

from fastapi import Response
from pydantic import BaseModel, ConfigDict, Field

from mlenkf_engine import Result
from mlenkf_engine.result import BestSoFar
from mlenkf_worker.record import Failure, Record, Status


class JobSummary(BaseModel):
    """A job without its result."""

    model_config = ConfigDict(from_attributes=True)

    id: str = Field(description="128 random bits, in hexadecimal.")
    description: str | None = Field(
        description="For people: what was read, the model and the rows. Null if an older release stored the job."
    )
    status: Status = Field(description="A job may go back to `queued` before it ends.")
    progress: float = Field(description="The share of the work done, from 0 to 1. It is 1 only once the job has ended.")
    remaining_seconds: float | None = Field(
        description="An estimate from the pace so far. Null unless the job is running and has shown its pace."
    )
    best_so_far: BestSoFar | None = Field(description="The best values that a running fit has found, or null.")
    created_at: datetime = Field(description="When it was stored.")
    started_at: datetime | None = Field(description="When its present or last attempt began.")
    finished_at: datetime | None = Field(description="Null until it has ended.")
    expires_at: datetime | None = Field(description="When it will be removed. Null until it has ended.")
    error: Failure | None = Field(description="Null unless the job has failed.")


class JobView(JobSummary):
    """A job."""

    result: Result | None = Field(description="Null until the job has succeeded.")


class JobList(BaseModel):
    """A page of jobs."""

    jobs: list[JobSummary] = Field(description="Newest first.")
    next: str | None = Field(description="The `cursor` of the next page, or null after the last.")


def summary_json(record: Record) -> bytes:
    return JobSummary.model_validate(record).model_dump_json().encode()


def job_response(record: Record, status_code: int = 200) -> Response:
    # The stored result is JSON already and may be large, so it is spliced in unparsed.
    body = b"".join([summary_json(record).removesuffix(b"}"), b',"result":', record.result or b"null", b"}"])
    headers = {"Cache-Control": "no-store"}
    if record.finished_at is None:
        headers["Retry-After"] = "1"
    return Response(body, status_code, headers, "application/json")
