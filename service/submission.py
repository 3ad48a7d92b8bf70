"""From the body of a request to a checked job, ready to store."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.concurrency import run_in_threadpool

from mlenkf_engine.problem import check
from service.dependencies import SettingsDep
from service.strict_json import parse_json

_QUICK_BODY_BYTES = 4096  # up to here, checking takes about as long as a trip to a thread


async def _submitted_job(request: Request, settings: SettingsDep) -> str:
    # The content type is not consulted: `curl -d` calls its JSON a form.
    body = await _read_body(request, settings.max_body_bytes)
    if len(body) <= _QUICK_BODY_BYTES:
        return _checked_job(body)
    return await run_in_threadpool(_checked_job, body)


def _checked_job(body: bytes) -> str:
    return check(parse_json(body)).model_dump_json(exclude_unset=True)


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


SubmittedJob = Annotated[str, Depends(_submitted_job)]
