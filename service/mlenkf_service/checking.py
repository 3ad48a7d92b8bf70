"""The questions that the API leaves to another process: all those whose cost depends on what a client sent."""

import hashlib
import json
from abc import abstractmethod
from typing import Literal, TypeAlias

import orjson
from pydantic import BaseModel, ValidationError

from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import FieldError, JobError
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.suggesting.suggest import suggest
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.tables.result_csv import result_csv
from mlenkf_service.description import describe
from mlenkf_service.errors import RequestError
from mlenkf_service.multipart import Parts, split_upload
from mlenkf_worker.request import NotRepeatableError, job_to_post, stored_request


class Finding(BaseModel):
    """What an answer holds besides its bytes."""

    errors: list[tuple[str, str]] = []
    conflict: str = ""  # why a stored request cannot be repeated
    fingerprint: str = ""
    parent_id: str | None = None
    description: str = ""
    ran_out_of_time: bool = False
    bug: str = ""  # its traceback

    def raise_errors(self) -> None:
        if self.errors:
            raise JobError(FieldError(*error) for error in self.errors)


Answer: TypeAlias = tuple[Finding, bytes]


class Question(BaseModel):
    @abstractmethod
    def answer(self, body: bytes, parent: bytes) -> Answer:
        """`parent` is the stored ending of the job that the body continues, and else empty."""


class _AboutABody(Question):
    content_type: str
    limits: Limits

    def _parts(self, body: bytes) -> Parts:
        """Whatever is not an upload is taken for JSON: `curl -d` calls its JSON a form."""
        is_upload = self.content_type.lower().startswith("multipart/")
        return split_upload(self.content_type, body) if is_upload else Parts(body)


class CheckJob(_AboutABody):
    kind: Literal["job"] = "job"
    wants_fingerprint: bool

    def answer(self, body: bytes, parent: bytes) -> Answer:
        """Gives the request to store. There is none for a job that continues another until that parent is given."""
        parts = self._parts(body)
        if parts.job is None:
            raise RequestError(
                "job", "The upload has no part `job`. Add one, as in `curl -F job=@job.json -F data=@rows.csv`."
            )
        document = parse_json(parts.job)
        named = document.get("continue_from") if isinstance(document, dict) else None
        canonical = (
            json.dumps(document, sort_keys=True).encode() + (parts.table or b"") if self.wants_fingerprint else b""
        )
        finding = Finding(
            fingerprint=hashlib.sha256(canonical).hexdigest(), parent_id=None if named is None else str(named)[:200]
        )
        if finding.parent_id is not None and not parent:
            return finding, b""
        problem = take_in(document, parts.table, Context(limits=self.limits, parent=_ending(parent)))
        finding.description = describe(problem, parts.file_name)
        return finding, stored_request(problem, finding.parent_id)


def _ending(stored: bytes) -> Ending | None:
    try:
        return Ending.model_validate_json(stored) if stored else None
    except ValidationError:
        raise RequestError("continue_from", "That job's record in Redis is damaged. Run it again.") from None


class SuggestJob(_AboutABody):
    kind: Literal["suggestion"] = "suggestion"

    def answer(self, body: bytes, parent: bytes) -> Answer:
        """Gives the suggestion as JSON."""
        parts = self._parts(body)
        if parts.table is None:
            raise RequestError("data", "A suggestion needs a table. Upload one, as in `curl -F data=@rows.csv`.")
        document = {} if parts.job is None else parse_json(parts.job)
        return Finding(), suggest(document, parts.table, self.limits).model_dump_json().encode()


class WriteCsv(Question):
    kind: Literal["csv"] = "csv"

    def answer(self, body: bytes, parent: bytes) -> Answer:
        """Gives the table of a stored result."""
        return Finding(), result_csv(orjson.loads(body)).encode()


class RepeatRequest(Question):
    kind: Literal["request"] = "request"

    def answer(self, body: bytes, parent: bytes) -> Answer:
        """Gives the job of a stored request, as it can be posted again."""
        try:
            return Finding(), job_to_post(body)
        except NotRepeatableError as error:
            return Finding(conflict=str(error)), b""


AnyQuestion: TypeAlias = CheckJob | SuggestJob | WriteCsv | RepeatRequest
