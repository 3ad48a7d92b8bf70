"""A job's request as it is stored: checked, seeded, and with a table's rows written out."""

from typing import Any

from pydantic import BaseModel

from mlenkf_engine.limits import Limits
from mlenkf_engine.problem import Problem, prepare
from mlenkf_engine.result import Source


class _Request(BaseModel):
    job: Any
    limits: Limits  # the API's, so that every worker plans the job alike
    source: Source | None


def stored_request(problem: Problem) -> str:
    job = problem.job.model_dump(exclude_unset=True)
    return _Request(job=job, limits=problem.limits, source=problem.source).model_dump_json()


def problem_of(stored: bytes) -> Problem:
    request = _Request.model_validate_json(stored)
    return prepare(request.job, request.limits, request.source)
