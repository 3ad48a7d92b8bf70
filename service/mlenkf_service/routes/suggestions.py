"""A job for a table, for those who have no equations yet."""

from fastapi import APIRouter, Depends, Request, Response

from mlenkf_engine.suggesting.suggestion import Suggestion
from mlenkf_service.access import caller
from mlenkf_service.checking import SuggestJob
from mlenkf_service.dependencies import CheckersDep, SettingsDep, only_query
from mlenkf_service.openapi import TABLE_BODY, content, refusals
from mlenkf_service.submission import read_body

router = APIRouter(tags=["suggestions"])


@router.post(
    "/suggestions",
    dependencies=[Depends(caller), only_query()],
    openapi_extra={"requestBody": {"required": True, **TABLE_BODY}},
    responses={
        200: content(Suggestion, "The job, and how the table was read."),
        **refusals(400, 401, 403, 413, 422, 503),
    },
)
async def suggest_job(request: Request, settings: SettingsDep, checkers: CheckersDep) -> Response:
    """A job that runs as it is beside the same table. What the request gives of a job is kept. Nothing is stored."""
    body = await read_body(request, settings.max_body_bytes)
    content_type = request.headers.get("content-type", "")
    question = SuggestJob(content_type=content_type, limits=settings.limits)
    finding, suggestion = await checkers.ask(question, body)
    finding.raise_errors()
    return Response(suggestion, headers={"Cache-Control": "no-store"}, media_type="application/json")
