"""Schemas for the OpenAPI document. The job routes read and write raw bytes, so FastAPI cannot infer them."""

from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from mlenkf_engine import Job
from service.job_view import JobList, JobView
from service.problems import PROBLEM_MEDIA_TYPE, Problem

_REFERENCE = "#/components/schemas/{model}"
_REFUSALS = {
    400: "The body could not be read.",
    401: "The server has keys, and the request has none of them.",
    403: "The server has no keys, and the request comes from another site or names an unknown host.",
    404: "There is no such job.",
    409: "The job has no result.",
    413: "The body is too large.",
    422: "The request is not valid.",
    429: "The queue is full. Try again after `Retry-After` seconds.",
    503: "The service cannot answer now. Try again after `Retry-After` seconds.",
}


def content(model: type[BaseModel], description: str, media_type: str = "application/json") -> dict[str, Any]:
    """The description of a request body or a response."""
    schema = {"$ref": _REFERENCE.format(model=model.__name__)}
    return {"description": description, "content": {media_type: {"schema": schema}}}


_UPLOAD = {
    "type": "object",
    "properties": {
        "job": {"type": "string", "description": "The job as JSON, without `times` and `values`."},
        "data": {"type": "string", "format": "binary", "description": "A CSV, TSV, xlsx or JSON table."},
    },
    "required": ["job", "data"],
    "additionalProperties": False,
}
JOB_BODY = content(Job, "The job, alone or beside a table.")
JOB_BODY["content"]["multipart/form-data"] = {"schema": _UPLOAD}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: content(Problem, _REFUSALS[status], PROBLEM_MEDIA_TYPE) for status in statuses}


def add_schemas(app: FastAPI) -> None:
    """Make the document define the models that `content` refers to."""
    generate = app.openapi

    def complete() -> dict[str, Any]:
        document = generate()
        _, schemas = models_json_schema(
            [(Job, "validation"), (JobView, "serialization"), (JobList, "serialization"), (Problem, "serialization")],
            ref_template=_REFERENCE,
        )
        document.setdefault("components", {}).setdefault("schemas", {}).update(schemas["$defs"])
        return document

    app.openapi = complete  # type: ignore[method-assign]  # FastAPI's documented way
