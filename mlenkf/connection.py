"""A client's requests: repeated while the service is away or busy, with each refusal as an error of its kind."""

import json
import math
import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import orjson

from mlenkf.errors import AuthenticationError, JobNotFoundError, ServiceError, ServiceUnavailableError
from mlenkf_engine.errors import FieldError, JobError, refusal

_BUSY = (429, 502, 503, 504)  # the service itself, or a proxy while it restarts
_BROKEN = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.TimeoutException)
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # in seconds, as are all below
_FIRST_CONTACT = 2.0  # an address that has never answered is more likely wrong than restarting
_CONNECTING, _SHORTEST_ANSWER, _LONGEST_ANSWER = 10.0, 3.0, 120.0


class Connection:
    def __init__(self, url: str, api_key: str | None, retry_seconds: float) -> None:
        if api_key and not re.fullmatch("[ -~]+", api_key := api_key.strip()):  # httpx would quote it in its error
            raise AuthenticationError("the key holds characters that no header can; copy it again")
        try:
            address = httpx.URL(url)
            if address.scheme not in ("http", "https") or not address.host or (address.port or 0) > 65535:
                raise httpx.InvalidURL(url)
        except (httpx.InvalidURL, UnicodeError, TypeError):
            raise ServiceError("the service's URL must be one such as http://localhost:8000") from None
        self._http = httpx.Client(base_url=address, headers={"Authorization": f"Bearer {api_key}"} if api_key else {})
        self._address = address.copy_with(username=None, password=None)  # for messages
        self._retry_seconds, self._has_answered = retry_seconds, False

    def close(self) -> None:
        self._http.close()

    def upload(self, path: str, job: object, table: bytes | None, *, expected: str, **options: Any) -> dict[str, Any]:
        """`expected` is a field of the answer, by which it is known from that of another kind of server."""
        parts = {"job": json.dumps(job).encode()} | ({} if table is None else {"data": table})
        return _answer(self._send("POST", path, None, math.inf, files=parts, **options), expected, None)

    def ask(
        self, method: str, job_id: str, route: str = "", *, expected: str, seconds: float = math.inf, **options: Any
    ) -> dict[str, Any]:
        """About one job. `seconds` is all the time that the caller has."""
        return _answer(self._send(method, f"jobs/{job_id}{route}", job_id, seconds, **options), expected, job_id)

    def _send(self, method: str, path: str, job_id: str | None, seconds: float, **options: Any) -> httpx.Response:
        if self._http.is_closed:
            raise ServiceError("this client is closed; use it inside its `with` block", job_id)
        limit = min(max(seconds, _SHORTEST_ANSWER), _LONGEST_ANSWER)
        timeout, deadline = httpx.Timeout(limit, connect=min(limit, _CONNECTING)), time.monotonic() + seconds
        failing_since, backoff = None, _FIRST_PAUSE
        while True:
            patience, pause = self._retry_seconds, backoff
            try:
                response = self._http.request(method, path, timeout=timeout, **options)
            except _BROKEN as error:
                fault = f"cannot be reached ({error or type(error).__name__}); check the URL, and that it is running"
                if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) and not self._has_answered:
                    patience = min(patience, _FIRST_CONTACT)
            except (httpx.HTTPError, UnicodeError) as error:
                raise ServiceError(f"cannot use the service at {self._address} ({error})", job_id) from None
            else:
                self._has_answered = True
                if response.status_code not in _BUSY:
                    return response
                fault = f"is not available (status {response.status_code}). {_body(response).get('detail', '')}".strip()
                pause = max(pause, _retry_after(response))
            failing_since = failing_since or time.monotonic()
            if time.monotonic() + pause > min(failing_since + patience, deadline):
                raise ServiceUnavailableError(f"the service at {self._address} {fault}", job_id)
            time.sleep(pause)
            backoff = min(2 * backoff, _LONGEST_PAUSE)


def _retry_after(response: httpx.Response) -> float:
    """It is a count of seconds, or a date."""
    if re.fullmatch("[0-9]+", text := response.headers.get("Retry-After", "")):
        return float(text)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0


def _body(response: httpx.Response) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(body := orjson.loads(response.content), dict):
            return body
    return {}


def _answer(response: httpx.Response, expected: str, job_id: str | None) -> dict[str, Any]:
    status, body = response.status_code, _body(response)
    if response.is_success and expected in body:
        return body
    if status == 401:
        fault = "does not know this key" if "Authorization" in response.request.headers else "needs a key"
        raise AuthenticationError(f"the service {fault}; pass one of its keys as api_key", job_id)
    is_a_problem = response.headers.get("Content-Type") == "application/problem+json" and "detail" in body
    if status == 413:
        raise refusal("data", body.get("detail", "is too large for a proxy before the service; send fewer rows"))
    if is_a_problem and status == 422 and body.get("errors"):
        raise JobError(FieldError(fault["field"], fault["message"]) for fault in body["errors"])
    if is_a_problem and status == 404 and job_id:
        raise JobNotFoundError(body["detail"], job_id)
    if is_a_problem and status != 404:
        raise ServiceError(body["detail"], job_id)
    raise ServiceError(
        f"what answered (status {status}) is not an mlenkf service, or too old a one; check the URL", job_id
    )
