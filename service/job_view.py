"""A job as clients see it."""

from datetime import datetime

from fastapi import Response
from pydantic import BaseModel, Field

from mlenkf_engine import Result
from worker.record import Failure, Record, Status


class JobView(BaseModel):
    id: str
    status: Status
    progress: float = Field(description="The share of the work done, from 0 to 1.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None
    expires_at: datetime | None = Field(description="Null while the job is kept without limit.")
    error: Failure | None = Field(description="Null unless the job has failed.")
    result: Result | None = Field(description="Null until the job has succeeded.")


def job_response(record: Record, status_code: int = 200) -> Response:
    view = JobView(
        id=record.id,
        status=record.status,
        progress=record.progress,
        created_at=record.created_at,
        started_at=record.started_at,
        finished_at=record.finished_at,
        expires_at=None,
        error=record.error,
        result=None,
    )
    # The stored result is JSON already and may be large, so it is spliced in unparsed.
    head = view.model_dump_json(exclude={"result"}).encode().removesuffix(b"}")
    body = b"".join([head, b',"result":', record.result or b"null", b"}"])
    headers = {"Cache-Control": "no-store"}
    if record.finished_at is None:
        headers["Retry-After"] = "1"
    return Response(body, status_code, headers, "application/json")
