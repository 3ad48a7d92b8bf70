"""A job's request as it is stored: checked, seeded, and with a table's rows written out."""

from typing import Any

import orjson
from pydantic import BaseModel

from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.problem.problem import Context, Problem

_OF_THE_PARENT = ("model", "prior", "method")


class NotRepeatableError(Exception):
    """What is stored does not make a job that could be posted again."""


class _Request(BaseModel):
    job: Any  # if it continues another, with the sections that it has from that one
    context: Context  # with the API's limits, so that every worker plans the job alike
    parent_id: str | None = None


def stored_request(problem: Problem, parent_id: str | None) -> bytes:
    job = problem.accepted.model_dump(exclude_unset=True)
    return _Request(job=job, context=problem.context, parent_id=parent_id).model_dump_json().encode()


def problem_of(stored: bytes, parent_arrays: bytes | None) -> Problem:
    request = _Request.model_validate_json(stored)
    return prepare(request.job, request.context).continuing(parent_arrays)


def job_to_post(stored: bytes) -> bytes:
    """One that continues another must name it again, or it would start from the prior."""
    try:
        request = _Request.model_validate_json(stored)
    except ValueError:
        raise NotRepeatableError("The job's request in Redis is incomplete or damaged.") from None
    if request.context.parent is None:
        return orjson.dumps(request.job)
    if request.parent_id is None:
        raise NotRepeatableError("The job continues another, and the release that stored it did not note which.")
    own = {name: section for name, section in request.job.items() if name not in _OF_THE_PARENT}
    return orjson.dumps({"continue_from": request.parent_id} | own)
