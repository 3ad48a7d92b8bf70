"""A job's request as it is stored: checked, seeded, and with a table's rows written out."""

from typing import Any

from pydantic import BaseModel

from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.problem.problem import Context, Problem


class _Request(BaseModel):
    job: Any
    context: Context  # with the API's limits, so that every worker plans the job alike


def stored_request(problem: Problem) -> bytes:
    return _Request(job=problem.job.model_dump(exclude_unset=True), context=problem.context).model_dump_json().encode()


def problem_of(stored: bytes, parent_arrays: bytes | None) -> Problem:
    request = _Request.model_validate_json(stored)
    return prepare(request.job, request.context).continuing(parent_arrays)
