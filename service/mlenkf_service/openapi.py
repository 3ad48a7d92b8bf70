"""Schemas for the OpenAPI document. The job routes read and write raw bytes, so FastAPI cannot infer them."""

from functools import cache
from typing import Any

from fastapi import FastAPI
from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaMode, models_json_schema

from mlenkf_engine import Job
from mlenkf_engine.suggesting.suggestion import Suggestion
from mlenkf_service.examples import FIRST_JOB, TABLE, UPLOAD, command_for
from mlenkf_service.job_view import JobView
from mlenkf_service.problems import PROBLEM_MEDIA_TYPE, Problem

_REFERENCE = "#/components/schemas/{model}"
_REFUSALS = {
    400: "The body could not be read.",
    401: "The server has keys, and the request has none of them.",
    403: "The server has no keys, and the request comes from another site or names an unknown host.",
    404: "There is no such job.",
    409: "The job does not have what is asked for.",
    413: "The body is too large.",
    422: "The request is not valid.",
    429: "The queue is full. Try again after `Retry-After` seconds.",
    503: "The service cannot answer now. Try again after `Retry-After` seconds.",
}


def content(model: type[BaseModel], description: str, media_type: str = "application/json") -> dict[str, Any]:
    """The description of a request body or a response."""
    schema = {"$ref": _REFERENCE.format(model=model.__name__)}
    return {"description": description, "content": {media_type: {"schema": schema}}}


def _upload(job: str, required: list[str], example: dict[str, str]) -> dict[str, Any]:
    parts = {
        "job": {"type": "string", "description": job},
        "data": {"type": "string", "format": "binary", "description": "A CSV, TSV, xlsx or JSON table."},
    }
    schema = {"type": "object", "properties": parts, "required": required, "additionalProperties": False}
    return {"multipart/form-data": {"schema": schema, "example": example}}


JOB_BODY = content(Job, "The job, alone or beside a table.")
JOB_BODY["content"]["application/json"]["example"] = FIRST_JOB
JOB_BODY["content"] |= _upload("The job as JSON, without `times` and `values`.", ["job", "data"], UPLOAD)
TABLE_BODY = {
    "description": "A table, alone or beside part of a job.",
    "content": _upload("As JSON, the fields that are settled, such as `model.preset`.", ["data"], {"data": TABLE}),
}


def refusals(*statuses: int) -> dict[int | str, dict[str, Any]]:
    return {status: content(Problem, _REFUSALS[status], PROBLEM_MEDIA_TYPE) for status in statuses}


class _Schemas(GenerateJsonSchema):
    def tagged_union_schema(self, schema: Any) -> dict[str, Any]:
        """The branches can overlap: an empty list is flat, and is rows too."""
        return {"anyOf": super().tagged_union_schema(schema)["oneOf"]}

    def default_schema(self, schema: Any) -> dict[str, Any]:
        """Generators of clients stumble over defaults that are objects or lists, which say nothing anyway."""
        described = super().default_schema(schema)
        return {
            key: value for key, value in described.items() if key != "default" or not isinstance(value, dict | list)
        }


def add_schemas(app: FastAPI) -> None:
    """Make the document define the models that `content` refers to, and show a command for each route."""
    generate = app.openapi

    @cache
    def complete() -> dict[str, Any]:
        document = generate()
        views: list[tuple[type[BaseModel], JsonSchemaMode]] = [
            (model, "serialization") for model in (JobView, Suggestion, Problem)
        ]
        _, schemas = models_json_schema(
            [(Job, "validation"), *views], ref_template=_REFERENCE, schema_generator=_Schemas
        )
        document["components"]["schemas"].update(schemas["$defs"])
        for path, operations in document["paths"].items():
            for method, operation in operations.items():
                operation["description"] += f"\n\n```sh\n{command_for(method, path)}\n```"
        return document

    app.openapi = complete  # type: ignore[method-assign]  # FastAPI's documented way
