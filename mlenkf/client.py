"""Runs one job on a service, for `mlenkf run --url`."""

import secrets
import time
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import httpx

from mlenkf.errors import CommandError

_PATIENCE_SECONDS = 60  # with a service that is restarting


def compute_there(
    url: str, key: str | None, job: bytes, table: bytes | None, progress: Callable[[float], None]
) -> dict[str, Any]:
    headers = {"Prefer": "wait=0.5"} | ({"Authorization": f"Bearer {key}"} if key else {})
    parts = {"job": job} | ({} if table is None else {"data": table})
    try:
        with httpx.Client(base_url=url, headers=headers, timeout=120) as http:
            once = {"Idempotency-Key": secrets.token_hex(16)}
            found = _answer(lambda: http.post("jobs", files=parts, headers=once), patience=2)
            found = _follow(http, found, progress)
    except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
        raise CommandError(f"cannot use the service ({error}); check --url, and that it is running") from None
    if found["status"] != "succeeded":
        raise CommandError(found["error"]["message"] if found["error"] else f"the job was {found['status']}")
    result: dict[str, Any] = found["result"] | {"id": found["id"]}
    return result


def _follow(http: httpx.Client, job: dict[str, Any], progress: Callable[[float], None]) -> dict[str, Any]:
    path = f"jobs/{job['id']}"
    try:
        while not job["finished_at"]:
            progress(job["progress"])
            job = _answer(lambda: http.get(path), _PATIENCE_SECONDS)
    except KeyboardInterrupt:
        with suppress(httpx.HTTPError):
            http.post(f"{path}/cancel", timeout=3)
        raise
    return job


def _answer(request: Callable[[], httpx.Response], patience: float) -> dict[str, Any]:
    deadline = time.monotonic() + patience
    while time.monotonic() < deadline:
        with suppress(httpx.NetworkError, httpx.RemoteProtocolError):
            if (response := request()).status_code not in (429, 503):
                return _job_in(response)
        time.sleep(1)
    return _job_in(request())


def _job_in(response: httpx.Response) -> dict[str, Any]:
    if response.status_code == 401:
        raise CommandError("the service needs a key; put yours in MLENKF_API_KEY")
    with suppress(ValueError, KeyError, TypeError):
        body: dict[str, Any] = response.json()
        if response.is_success and "finished_at" in body:
            return body
        detail = body["detail"]
        raise CommandError("; ".join(f"{e['field']}: {e['message']}" for e in body.get("errors", [])) or detail)
    raise CommandError(f"what answered (status {response.status_code}) is not an mlenkf service; check --url")
