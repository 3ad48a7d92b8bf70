"""From the body of a request to a checked job, ready to store."""

import hashlib
import json
from typing import Annotated

from fastapi import Depends, Header, HTTPException, Request
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine.limits import Limits
from service.dependencies import SettingsDep
from service.intake import take_in
from service.multipart import split_upload
from service.strict_json import parse_json
from worker.request import stored_request
from worker.store import Submission

IdempotencyKey = Annotated[
    str | None,
    Header(alias="Idempotency-Key", max_length=255, description="The same key and body give the same job again."),
]


async def _submitted_job(request: Request, settings: SettingsDep, key: IdempotencyKey = None) -> Submission:
    body = await _read_body(request, settings.max_body_bytes)
    return await run_in_threadpool(
        _checked_job, request.headers.get("content-type", ""), body, settings.limits, key or None
    )


def _checked_job(content_type: str, body: bytes, limits: Limits, key: str | None) -> Submission:
    # Whatever is not an upload is taken for JSON: `curl -d` calls its JSON a form.
    job, table = split_upload(content_type, body) if content_type.lower().startswith("multipart/") else (body, None)
    document = parse_json(job)
    request = stored_request(take_in(document, table, limits))
    fingerprint = (
        hashlib.sha256(json.dumps(document, sort_keys=True).encode() + (table or b"")).hexdigest() if key else ""
    )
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
