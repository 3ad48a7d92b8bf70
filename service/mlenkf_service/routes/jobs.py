"""Submit a job, follow it to its result, and end it."""

import logging
import re
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress
from typing import Annotated

from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse
from redis import RedisError

from mlenkf_engine import Job
from mlenkf_service.access import Owner
from mlenkf_service.checking import RepeatRequest, WriteCsv
from mlenkf_service.dependencies import ChangesDep, CheckersDep, QueueDep, SettingsDep, StoreDep, only_query
from mlenkf_service.errors import NO_SUCH_JOB, RequestError
from mlenkf_service.job_view import JobList, JobSummary, JobView, job_response, summary_json
from mlenkf_service.openapi import JOB_BODY, content, refusals
from mlenkf_service.submission import SubmittedJob
from mlenkf_service.waiting import Patience, wait_for
from mlenkf_worker.record import Record, Status
from mlenkf_worker.store import KeyReusedError, QueueFullError

router = APIRouter(prefix="/jobs", tags=["jobs"], responses=refusals(401, 403, 422, 503))
logger = logging.getLogger(__name__)

JobId = Annotated[str, Path(description="As `POST /jobs` gave it.")]
_LAST_EVENT = "ended"
_ONE_JOB = {200: content(JobView, "The job."), **refusals(404)}


def found(record: Record | None) -> Record:
    if record is None:
        raise HTTPException(404, NO_SUCH_JOB)
    return record


@router.post(
    "",
    status_code=202,
    dependencies=[only_query()],
    openapi_extra={"requestBody": {"required": True, **JOB_BODY}},
    responses={202: content(JobView, "The job is stored."), **refusals(400, 413, 429)},
)
async def submit_job(
    request: Request,
    owner: Owner,
    patience: Patience,
    submission: SubmittedJob,
    settings: SettingsDep,
    store: StoreDep,
    queue: QueueDep,
    changes: ChangesDep,
) -> Response:
    """Check a job, store it and queue it. `Location` says where to follow it."""
    try:
        record, must_wake = await store.submit(owner, submission, settings.keep_seconds, settings.max_queued)
    except QueueFullError:
        raise HTTPException(429, f"{settings.max_queued} jobs are waiting already. Try again shortly.") from None
    except KeyReusedError:
        raise RequestError("Idempotency-Key", "This key was used with another body. Use a new key.") from None
    logger.info("Job %s accepted", record.id)
    if must_wake:
        await run_in_threadpool(queue.announce)
    if patience:
        with suppress(RedisError):  # the job is stored, and the client must learn so
            record = await wait_for(changes, owner, record.id, patience) or record
    response = job_response(record, 202)
    response.headers["Location"] = f"{_proxy_prefix(request)}{router.prefix}/{record.id}"
    return response


def _proxy_prefix(request: Request) -> str:
    prefix = request.headers.get("x-forwarded-prefix", "").rstrip("/")
    return prefix if re.fullmatch(r"(/[\w~-][\w.~-]*)*", prefix, re.ASCII) else ""


@router.get("", dependencies=[only_query("limit", "cursor", "status")])
async def list_jobs(
    owner: Owner,
    store: StoreDep,
    limit: Annotated[int, Query(ge=1, le=1000, description="The most jobs on a page.")] = 50,
    cursor: Annotated[str | None, Query(pattern="^[0-9]{1,18}$", description="`next` of the page before.")] = None,
    status: Annotated[Status | None, Query(description="Only jobs with this status.")] = None,
) -> JobList:
    """The caller's jobs without their results, newest first."""
    records, before = await store.page(owner, status, int(cursor) if cursor else None, limit)
    return JobList(jobs=list(map(JobSummary.model_validate, records)), next=str(before) if before else None)


@router.get("/{id}", dependencies=[only_query()], responses=_ONE_JOB)
async def read_job(id: JobId, owner: Owner, patience: Patience, changes: ChangesDep) -> Response:
    """A job's progress, and at last its result or error. `Retry-After` is set while it is unfinished."""
    return job_response(found(await wait_for(changes, owner, id, patience)))


@router.get(
    "/{id}/request",
    dependencies=[only_query()],
    responses={200: content(Job, "The job as it was accepted."), **refusals(404, 409)},
)
async def read_request(id: JobId, owner: Owner, store: StoreDep, checkers: CheckersDep) -> Response:
    """The job as it was accepted, with its seed and a table's rows filled in. Posting it again repeats the run."""
    if (stored := await store.request(owner, id)) is None:
        raise HTTPException(404, NO_SUCH_JOB)
    finding, job = await checkers.ask(RepeatRequest(), stored)
    if finding.conflict:
        raise HTTPException(409, f"{finding.conflict} To repeat it, post your own copy.")
    return Response(job, headers={"Cache-Control": "no-store"}, media_type="application/json")


@router.post("/{id}/cancel", dependencies=[only_query()], responses=_ONE_JOB)
async def cancel_job(id: JobId, owner: Owner, store: StoreDep) -> Response:
    """Stop a job and keep its record. One that has ended stays as it is."""
    record = found(await store.cancel(owner, id))
    logger.info("Job %s is %s after a request to cancel it", record.id, record.status)
    return job_response(record)


@router.delete("/{id}", status_code=204, dependencies=[only_query()], responses=refusals(404))
async def delete_job(id: JobId, owner: Owner, store: StoreDep) -> None:
    """Stop a job and remove it."""
    if not await store.delete(owner, id):
        raise HTTPException(404, NO_SUCH_JOB)
    logger.info("Job %s deleted", id)


@router.get(
    "/{id}/events",
    dependencies=[only_query()],
    response_class=StreamingResponse,
    responses={
        200: {"description": "The events.", "content": {"text/event-stream": {}}},
        204: {"description": "`Last-Event-ID` shows that the client has had the last event."},
        **refusals(404),
    },
)
async def follow_job(request: Request, id: JobId, owner: Owner, store: StoreDep, changes: ChangesDep) -> Response:
    """Server-sent events, each the job without its result. The stream closes when the job has ended."""
    found(await store.read(owner, id, with_result=False))  # inside the stream, a 404 would be an empty 200
    if request.headers.get("last-event-id") == _LAST_EVENT:  # only this stops a browser from reconnecting
        return Response(status_code=204)

    async def events() -> AsyncIterator[bytes]:
        last = None
        with suppress(RedisError):  # the client reconnects, and then gets its 503
            async with aclosing(changes.follow(owner, id, with_result=False)) as records:
                async for record in records:
                    if record:
                        yield b": no change\n\n" if record == last else _event(record)
                    last = record

    headers = {"Cache-Control": "no-store", "X-Accel-Buffering": "no"}
    return StreamingResponse(events(), media_type="text/event-stream", headers=headers)


def _event(record: Record) -> bytes:
    """An id stands apart, where a browser notes it and a client that looks only for `data:` passes over it."""
    mark = f"id: {_LAST_EVENT}\n\n".encode() if record.finished_at else b""
    return mark + b"data: " + summary_json(record) + b"\n\n"


@router.get(
    "/{id}/result.csv",
    dependencies=[only_query()],
    response_class=Response,
    responses={200: {"description": "A row for each time.", "content": {"text/csv": {}}}, **refusals(404, 409)},
)
async def download_result(id: JobId, owner: Owner, store: StoreDep, checkers: CheckersDep) -> Response:
    """The result as a table. Covariances and histograms are only in the JSON."""
    record = found(await store.read(owner, id))
    if (result := record.result) is None:
        raise HTTPException(409, f"The job has no result, as its status is {record.status}. GET the job to see why.")
    _, table = await checkers.ask(WriteCsv(), result)
    headers = {"Cache-Control": "no-store", "Content-Disposition": f'attachment; filename="{record.id}.csv"'}
    return Response(table, headers=headers, media_type="text/csv")
