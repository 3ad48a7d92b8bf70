"""From the body of a request to a checked job, ready to store."""

import hashlib
import json
from typing import Annotated

from fastapi import Depends, Header, HTTPException, Request
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.continuation import Ending
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.tables.intake import take_in
from mlenkf_service.access import Owner
from mlenkf_service.dependencies import SettingsDep, StoreDep
from mlenkf_service.errors import RequestError
from mlenkf_service.multipart import split_upload
from mlenkf_worker.record import Status
from mlenkf_worker.request import stored_request
from mlenkf_worker.store import JobStore, ParentGoneError, Submission

_SMALL_BODY_BYTES = 2000  # checked sooner than a thread is reached

IdempotencyKey = Annotated[
    str | None,
    Header(alias="Idempotency-Key", max_length=255, description="The same key and body give the same job again."),
]


async def _submitted_job(
    request: Request, owner: Owner, settings: SettingsDep, store: StoreDep, key: IdempotencyKey = None
) -> Submission:
    body = await _read_body(request, settings.max_body_bytes)
    content_type = request.headers.get("content-type", "")
    small = len(body) < _SMALL_BODY_BYTES
    document, table = _parts(content_type, body) if small else await run_in_threadpool(_parts, content_type, body)
    named = document.get("continue_from") if isinstance(document, dict) else None
    parent_id = None if named is None else str(named)

    def submission(stored: str) -> Submission:
        canonical = json.dumps(document, sort_keys=True).encode() + (table or b"") if key else b""
        return Submission(stored, hashlib.sha256(canonical).hexdigest(), key or None, parent_id)

    try:
        parent = None if parent_id is None else await _ending_of(store, owner, parent_id)
    except ParentGoneError:  # the store refuses this too, unless it repeats a request that came in time
        return submission("")

    def checked() -> Submission:
        return submission(stored_request(take_in(document, table, Context(limits=settings.limits, parent=parent))))

    # A few bytes can still ask for much: a preset's size, a packed workbook, a parent's model.
    is_quick = small and table is None and parent is None and b"size" not in body
    return checked() if is_quick else await run_in_threadpool(checked)


def _parts(content_type: str, body: bytes) -> tuple[object, bytes | None]:
    # Whatever is not an upload is taken for JSON: `curl -d` calls its JSON a form.
    job, table = split_upload(content_type, body) if content_type.lower().startswith("multipart/") else (body, None)
    return parse_json(job), table


async def _ending_of(store: JobStore, owner: str, parent_id: str) -> Ending:
    status, ending = await store.ending(owner, parent_id)
    if status is not Status.SUCCEEDED:
        raise RequestError("continue_from", f"That job's status is {status}. Continue one that has succeeded.")
    if ending is None:
        raise RequestError("continue_from", 'That job kept no state. Run it again with "keep_state": true.')
    return ending


async def _read_body(request: Request, limit: int) -> bytes:
    too_large = HTTPException(
        413, f"The body is over {limit} bytes. Send fewer rows, or raise the server's --max-body-bytes."
    )
    if int(request.headers.get("content-length", 0)) > limit:
        raise too_large
    body = bytearray()
    async for chunk in request.stream():
        body += chunk
        if len(body) > limit:
            raise too_large
    return bytes(body)


SubmittedJob = Annotated[Submission, Depends(_submitted_job)]
