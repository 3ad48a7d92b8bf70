"""Jobs that are computed on a service."""

import math
import re
import secrets
import time
from contextlib import suppress
from typing import Any, Self

from mlenkf.errors import JobCancelledError, JobNotFoundError, ServiceError, WaitTimeoutError
from mlenkf.inputs.request import Data, JobOrData, Request, SuggestedJob, request_of
from mlenkf.progress import Progress, shown
from mlenkf.result import Result
from mlenkf_engine import FilterError
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.result import BestSoFar

_POLL_SECONDS = 0.5  # for which the service holds an answer back, unless the job ends


class Client:
    """Takes the same jobs and data as `mlenkf.run`, and gives the same results and errors.

    A request that meets a broken connection or a busy service is repeated for up to `retry_seconds`, and never makes a
    second job. What else can go wrong is a ServiceError; `mlenkf.errors` has its kinds.

    Threads and forked processes may share a client. It can be copied and pickled, and a pickle holds its key.
    """

    def __init__(self, url: str, api_key: str | None = None, *, retry_seconds: float = 60) -> None:
        from mlenkf.connection import Connection  # noqa: PLC0415 - httpx is slow to import

        self._service = Connection(url, api_key, retry_seconds)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._service.close()

    def run(
        self,
        job: JobOrData = None,
        data: Data = None,
        *,
        continue_from: Result | str | None = None,
        progress: Progress = None,
        timeout: float | None = None,
    ) -> Result:
        """`submit` and `wait` in one. Ctrl-C cancels the job."""
        request = self._request(job, data, continue_from)
        job_id = self._post(request, secrets.token_hex(16))
        try:
            return Result.of(self.wait(job_id, progress=progress, timeout=timeout), request.notes, job_id)
        except KeyboardInterrupt:
            with suppress(ServiceError):
                self._service.ask("POST", job_id, "/cancel", expected="status", seconds=3)
            raise

    def submit(
        self,
        job: JobOrData = None,
        data: Data = None,
        *,
        continue_from: Result | str | None = None,
        idempotency_key: str | None = None,
    ) -> str:
        """Queue a job and give its id. With a key of your own, even another process gets the same job again."""
        if idempotency_key is not None and not re.fullmatch("[!-~]{1,255}", idempotency_key):
            raise refusal("idempotency_key", "must be up to 255 letters, digits and marks of ASCII, without spaces")
        return self._post(self._request(job, data, continue_from), idempotency_key or secrets.token_hex(16))

    def wait(self, job_id: str, *, progress: Progress = None, timeout: float | None = None) -> Result:
        """The job's result. After `timeout` seconds it raises WaitTimeoutError, and the job goes on."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        with shown(progress) as bar:
            while not (job := self._poll(_checked(job_id), deadline))["finished_at"]:
                if best := job.get("best_so_far"):
                    bar.show_best(BestSoFar.model_validate(best))
                bar.advance(job["progress"], job.get("remaining_seconds"))
                if time.monotonic() >= deadline:
                    fault = f"job {job_id} is still {job['status']} after {timeout:g} s"
                    raise WaitTimeoutError(f"{fault}; wait for it again, or cancel it", job_id)
        if job["error"]:
            raise FilterError(job["error"]["code"], job["error"]["message"])
        if job["status"] != "succeeded":
            raise JobCancelledError(f"the job was {job['status']}", job_id)
        return Result.of(Result.model_validate(job["result"]), id=job_id)

    def cancel(self, job_id: str) -> str:
        """Stop a job and give its status, which is `cancelled` unless it had ended before."""
        return str(self._service.ask("POST", _checked(job_id), "/cancel", expected="status")["status"])

    def suggest(self, job: JobOrData = None, data: Data = None) -> SuggestedJob:
        """As `mlenkf.suggest`, by the service."""
        return self._completed(request_of(job, data)).as_suggested_job()

    def _request(self, job: JobOrData, data: Data, parent: object) -> Request:
        request = request_of(job, data, continues=parent is not None)
        if parent is not None:
            return request._replace(document=request.document | {"continue_from": _id_of(parent, request.document)})
        return self._completed(request) if request.lacks_parts else request

    def _completed(self, request: Request) -> Request:
        answer = self._service.upload("suggestions", request.document, request.table_to_suit, expected="job")
        return request.completed(answer["job"], answer["notes"])

    def _post(self, request: Request, key: str) -> str:
        once = {"Idempotency-Key": key}
        return str(self._service.upload("jobs", request.document, request.table, expected="id", headers=once)["id"])

    def _poll(self, job_id: str, deadline: float) -> dict[str, Any]:
        began = time.monotonic()
        hold = max(min(_POLL_SECONDS, deadline - began), 0)
        headers = {"Prefer": f"wait={hold:.3f}"}
        job = self._service.ask("GET", job_id, headers=headers, expected="finished_at", seconds=deadline - began)
        if not job["finished_at"]:  # a proxy may drop the preference
            time.sleep(max(began + hold - time.monotonic(), 0))
        return job


def _checked(job_id: object) -> str:
    """It becomes part of a path."""
    if not (isinstance(job_id, str) and re.fullmatch(r"[0-9A-Za-z_-]{1,100}", job_id)):
        raise JobNotFoundError(f"{quoted(job_id)} is not the id of a job; pass the one that submit gave")
    return job_id


def _id_of(parent: object, document: dict[str, Any]) -> str:
    if document.get("continue_from") is not None:
        raise refusal("continue_from", "stands both in the job and beside it; remove one")
    if not isinstance(job_id := getattr(parent, "id", parent), str):
        raise refusal("continue_from", "must be a result of this service, or its id; mlenkf.run continues its own")
    return job_id
