"""From the body of a request to a checked job, ready to store."""

from contextlib import suppress
from typing import Annotated

from fastapi import Depends, Header, HTTPException, Request

from mlenkf_service.access import Owner
from mlenkf_service.checking import CheckJob
from mlenkf_service.dependencies import CheckersDep, SettingsDep, StoreDep
from mlenkf_service.errors import RequestError
from mlenkf_worker.idempotency import bare_key
from mlenkf_worker.record import Status
from mlenkf_worker.store import JobStore, ParentGoneError, Submission

_LONGEST_KEY = 255

IdempotencyKey = Annotated[
    str | None,
    Header(
        alias="Idempotency-Key",
        description=f"The same key and body give the same job again. It has up to {_LONGEST_KEY} characters.",
    ),
]


async def _submitted_job(
    request: Request,
    owner: Owner,
    settings: SettingsDep,
    store: StoreDep,
    checkers: CheckersDep,
    key: IdempotencyKey = None,
) -> Submission:
    if len(bare_key(key or "")) > _LONGEST_KEY:
        raise RequestError("Idempotency-Key", f"The key is over {_LONGEST_KEY} characters. Use a shorter one.")
    body = await read_body(request, settings.max_body_bytes)
    content_type = request.headers.get("content-type", "")
    question = CheckJob(content_type=content_type, limits=settings.limits, wants_fingerprint=bool(key))
    finding, checked = await checkers.ask(question, body)
    if finding.parent_id is not None:
        with suppress(ParentGoneError):  # the store refuses this too, unless it repeats a request that came in time
            parent = await _ending_of(store, owner, finding.parent_id)
            finding, checked = await checkers.ask(question, body, parent)
    finding.raise_errors()
    return Submission(checked, finding.fingerprint, key or None, finding.parent_id, finding.description)


async def _ending_of(store: JobStore, owner: str, parent_id: str) -> bytes:
    status, ending = await store.ending(owner, parent_id)
    if status is not Status.SUCCEEDED:
        raise RequestError("continue_from", f"That job's status is {status}. Continue one that has succeeded.")
    if not ending:
        raise RequestError("continue_from", 'That job kept no state. Run it again with "keep_state": true.')
    return ending


async def read_body(request: Request, limit: int) -> bytes:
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
