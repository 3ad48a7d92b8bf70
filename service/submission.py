"""From the body of a request to a checked job, ready to store."""

import hashlib
import json
from typing import Annotated

from fastapi import Depends, Header, HTTPException, Request
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine.limits import Limits
from mlenkf_engine.runner import admit
from service.dependencies import SettingsDep
from service.strict_json import parse_json
from worker.store import Submission

IdempotencyKey = Annotated[
    str | None,
    Header(alias="Idempotency-Key", max_length=255, description="The same key and body give the same job again."),
]


async def _submitted_job(request: Request, settings: SettingsDep, key: IdempotencyKey = None) -> Submission:
    # The content type is not consulted: `curl -d` calls its JSON a form.
    body = await _read_body(request, settings.max_body_bytes)
    return await run_in_threadpool(_checked_job, body, settings.limits, key or None)


def _checked_job(body: bytes, limits: Limits, key: str | None) -> Submission:
    document = parse_json(body)
    request = admit(document, limits).job.model_dump_json(exclude_unset=True)
    fingerprint = hashlib.sha256(json.dumps(document, sort_keys=True).encode()).hexdigest() if key else ""
    return Submission(request, fingerprint, key)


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
