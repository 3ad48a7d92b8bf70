"""From the body of a request to a checked or a suggested job. As a program, it does so for bodies piped to it."""

import hashlib
import json
import os
import signal
import struct
import sys
from typing import BinaryIO

from pydantic import BaseModel

from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import FieldError, JobError
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.suggesting.suggest import suggest
from mlenkf_engine.tables.intake import take_in
from mlenkf_service.description import describe
from mlenkf_service.errors import RequestError
from mlenkf_service.multipart import Parts, split_upload
from mlenkf_worker.request import stored_request

FRAME_LENGTH = struct.Struct("!Q")  # before each of a message's two frames: JSON, and then a body or its answer

_NICENESS = 10  # after the API and small jobs, and before long ones


class Question(BaseModel):
    content_type: str
    limits: Limits
    wants_suggestion: bool = False
    wants_fingerprint: bool = False
    parent: Ending | None = None

    @property
    def is_upload(self) -> bool:
        """Whatever is not an upload is taken for JSON: `curl -d` calls its JSON a form."""
        return self.content_type.lower().startswith("multipart/")


class Finding(BaseModel):
    errors: list[tuple[str, str]] = []
    fingerprint: str = ""
    parent_id: str | None = None
    description: str = ""

    def raise_errors(self) -> None:
        if self.errors:
            raise JobError(FieldError(*error) for error in self.errors)


def check(question: Question, body: bytes) -> tuple[Finding, bytes]:
    """Also the suggestion as JSON, or the request to store."""
    try:
        parts = split_upload(question.content_type, body) if question.is_upload else Parts(body)
        return (Finding(), _suggestion(question, parts)) if question.wants_suggestion else _checked_job(question, parts)
    except (JobError, RequestError) as error:
        return Finding.model_construct(errors=[(field, message) for field, message in error.errors]), b""


def _suggestion(question: Question, parts: Parts) -> bytes:
    if parts.table is None:
        raise RequestError("data", "A suggestion needs a table. Upload one, as in `curl -F data=@rows.csv`.")
    document = {} if parts.job is None else parse_json(parts.job)
    return suggest(document, parts.table, question.limits).model_dump_json().encode()


def _checked_job(question: Question, parts: Parts) -> tuple[Finding, bytes]:
    """There is no request for a job that continues another until the question has that parent."""
    if parts.job is None:
        raise RequestError(
            "job", "The upload has no part `job`. Add one, as in `curl -F job=@job.json -F data=@rows.csv`."
        )
    document = parse_json(parts.job)
    named = document.get("continue_from") if isinstance(document, dict) else None
    canonical = (
        json.dumps(document, sort_keys=True).encode() + (parts.table or b"") if question.wants_fingerprint else b""
    )
    finding = Finding(
        fingerprint=hashlib.sha256(canonical).hexdigest(), parent_id=None if named is None else str(named)[:200]
    )
    if finding.parent_id is not None and question.parent is None:
        return finding, b""
    problem = take_in(document, parts.table, Context(limits=question.limits, parent=question.parent))
    finding.description = describe(problem, parts.file_name)
    return finding, stored_request(problem, finding.parent_id)


def _read_frame(source: BinaryIO) -> bytes:
    if len(head := source.read(FRAME_LENGTH.size)) < FRAME_LENGTH.size:
        sys.exit()  # the API has stopped, or is done with this process
    return source.read(*FRAME_LENGTH.unpack(head))


def main() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGPIPE, signal.SIG_DFL)
    os.nice(_NICENESS)
    source, sink = sys.stdin.buffer, sys.stdout.buffer
    sys.stdout = sys.stderr  # whatever a library prints must not enter an answer
    while True:
        question = Question.model_validate_json(_read_frame(source))
        finding, request = check(question, _read_frame(source))
        for frame in (json.dumps(dict(finding)).encode(), request):
            sink.writelines([FRAME_LENGTH.pack(len(frame)), frame])
        sink.flush()


if __name__ == "__main__":
    main()
