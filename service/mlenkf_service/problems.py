"""Every refusal is an RFC 9457 problem document."""

import asyncio
import json
import logging
from collections.abc import Mapping
from dataclasses import dataclass
from http import HTTPStatus

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import BaseModel, Field
from redis.exceptions import OutOfMemoryError, RedisError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import compile_path
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mlenkf_engine import JobError
from mlenkf_service.errors import NO_SUCH_JOB, RequestError
from mlenkf_worker.record import NewerFormatError
from mlenkf_worker.store import ParentGoneError

PROBLEM_MEDIA_TYPE = "application/problem+json"

_ROUTER_REFUSALS = {
    404: "There is no such route. /docs lists them.",
    405: "This route does not take that method. The Allow header lists those it takes.",
}

logger = logging.getLogger(__name__)


class Fault(BaseModel):
    field: str = Field(description="Where the fault is, such as `model.drift[0]`; `job` for the whole.")
    message: str = Field(description="The fault and its remedy.")


class Problem(BaseModel):
    """A refusal, as RFC 9457 has it."""

    type: str = Field(default="about:blank", description="The status says what kind it is.")
    title: str = Field(description="The status in words.")
    status: int = Field(description="The HTTP status.")
    detail: str = Field(description="The cause, and what to do.")
    errors: list[Fault] | None = Field(default=None, description="Only with status 422.")


def add_problem_handlers(app: FastAPI) -> None:
    @app.exception_handler(HTTPException)
    async def refused(request: Request, error: HTTPException) -> Response:
        detail, headers = error.detail, error.headers
        if error.status_code == 405:
            headers = {"Allow": _allowed_methods(request) or (headers or {}).get("Allow", "")}
        if detail == HTTPStatus(error.status_code).phrase:
            detail = _ROUTER_REFUSALS.get(error.status_code, detail)
        return _problem(error.status_code, detail, headers=headers)

    @app.exception_handler(JobError)
    @app.exception_handler(RequestError)
    async def invalid(_: Request, error: JobError | RequestError) -> Response:
        faults = [Fault.model_construct(field=field, message=message) for field, message in error.errors]
        return _problem(422, "The request is not valid. `errors` says what to change.", errors=faults)

    @app.exception_handler(RequestValidationError)
    async def invalid_parameter(request: Request, error: RequestValidationError) -> Response:
        fault = error.errors()[0]
        return await invalid(request, RequestError(str(fault["loc"][-1]), fault["msg"] + "."))

    @app.exception_handler(ParentGoneError)
    async def orphaned(request: Request, _: ParentGoneError) -> Response:
        return await invalid(request, RequestError("continue_from", NO_SUCH_JOB))

    @app.exception_handler(ClientDisconnect)
    async def cut_short(_: Request, error: ClientDisconnect) -> Response:
        return _problem(400, "The body ended early. Send it again.")

    @app.exception_handler(RedisError)
    async def store_failed(_: Request, error: RedisError) -> Response:
        logger.warning("Redis failed a request: %s", error)
        state = "is full" if isinstance(error, OutOfMemoryError) else "is not available"
        return _problem(503, f"The job store {state}. Try again shortly.")

    @app.exception_handler(NewerFormatError)
    async def too_new(_: Request, error: NewerFormatError) -> Response:
        return _problem(503, str(error))

    @app.exception_handler(Exception)
    async def bug(_: Request, error: Exception) -> Response:
        return _problem(500, "The request met a bug. The server's log has the details.")


@dataclass
class AnswerWhenCutOff:
    """A server that stops cancels the requests that outlast its grace, and would answer them with a bare 500."""

    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        has_begun = False

        async def noting(message: Message) -> None:
            nonlocal has_begun
            has_begun = True
            await send(message)

        try:
            await self.app(scope, receive, noting)
        except asyncio.CancelledError:
            if has_begun or scope["type"] != "http":
                raise
            await _problem(503, "The server is stopping. Send the request again.")(scope, receive, send)


def _allowed_methods(request: Request) -> str:
    """The router names only those of the first route that has the path."""
    for template, operations in request.app.openapi()["paths"].items():
        if compile_path(template)[0].match(request.scope["path"]):
            is_probe = "health" in operations.get("get", {}).get("tags", [])
            return ", ".join([*operations, *["head"] * is_probe]).upper()
    return ""


def _problem(
    status: int, detail: str, errors: list[Fault] | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    problem = Problem(title=HTTPStatus(status).phrase, status=status, detail=detail, errors=errors)
    retry = {"Retry-After": "2"} if status in (429, 503) else {}
    # json.dumps escapes what is not ASCII, so no text quoted from the request can fail to encode.
    body = json.dumps(problem.model_dump(exclude_none=True))
    return Response(body, status, {**retry, **(headers or {})}, PROBLEM_MEDIA_TYPE)
