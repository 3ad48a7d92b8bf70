"""Submit a job, and follow it to its result."""

from fastapi import APIRouter, Depends, HTTPException, Response
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine import Job
from service.dependencies import QueueDep, StoreDep, no_query
from service.job_view import JobView, job_response
from service.openapi import content, refusals
from service.submission import SubmittedJob

router = APIRouter(prefix="/jobs", tags=["jobs"])


@router.post(
    "",
    status_code=202,
    dependencies=[Depends(no_query)],
    openapi_extra={"requestBody": {"required": True, **content(Job, "The model, the readings, the method.")}},
    responses={202: content(JobView, "The job is stored."), **refusals(413, 422, 503)},
)
async def submit_job(request: SubmittedJob, store: StoreDep, queue: QueueDep) -> Response:
    """Check a job, store it and queue it. `Location` says where to follow it."""
    record = await store.submit(request, queue.name)
    await run_in_threadpool(queue.announce)
    response = job_response(record, 202)
    response.headers["Location"] = f"{router.prefix}/{record.id}"
    return response


@router.get(
    "/{id}",
    dependencies=[Depends(no_query)],
    responses={200: content(JobView, "The job."), **refusals(404, 422, 503)},
)
async def read_job(id: str, store: StoreDep) -> Response:
    """A job's progress, and at last its result or error. `Retry-After` is set while it is unfinished."""
    record = await store.read(id)
    if record is None:
        raise HTTPException(404, "There is no job with this id. Use the id that POST /jobs gave.")
    return job_response(record)
