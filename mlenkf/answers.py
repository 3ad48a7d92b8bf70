"""Reads an HTTP response as the service's answer, or as an error that says who refused the request and why."""

import re
import time
from contextlib import suppress
from email.utils import parsedate_to_datetime
from typing import Any

import httpx
import orjson

from mlenkf.errors import AuthenticationError, JobNotFoundError, ServiceError
from mlenkf_engine.errors import FieldError, JobError, printable, refusal

_OF_ANY_SERVER = (404, 405, 500, 501)  # what a server of another kind answers to our routes
_PROXY_REMEDIES = {
    401: "put its user name and password in the URL, as in https://USER:PASSWORD@HOST",
    407: "put its user name and password in http_proxy or https_proxy, or list the service's host in NO_PROXY",
}


def answer_of(response: httpx.Response, expected: str, job_id: str | None) -> dict[str, Any]:
    """`expected` is a field of the answer, by which it is known from that of another kind of server."""
    body = body_of(response)
    if response.is_success and expected in body:
        return body
    if response.status_code == 413:
        raise refusal("data", body.get("detail", "is too large for a proxy before the service; send fewer rows"))
    if response.status_code == 401 and response.headers.get("WWW-Authenticate", "").lower().startswith("bearer"):
        raise _key_error(response.request, job_id)
    if response.headers.get("Content-Type") == "application/problem+json" and "detail" in body:
        raise _service_error(response, body, job_id)
    raise _foreign_error(response, job_id)


def body_of(response: httpx.Response) -> dict[str, Any]:
    with suppress(ValueError):
        if isinstance(body := orjson.loads(response.content), dict):
            return body
    return {}


def status_of(response: httpx.Response) -> str:
    return f"{response.status_code} {httpx.codes.get_reason_phrase(response.status_code)}".strip()


def retry_after(response: httpx.Response) -> float:
    """The seconds to wait. The header holds a count of them, or a date."""
    if re.fullmatch("[0-9]+", text := response.headers.get("Retry-After", "")):
        return float(text)
    with suppress(ValueError, OverflowError):
        return parsedate_to_datetime(text).timestamp() - time.time()
    return 0


def shown_url(url: httpx.URL) -> str:
    """A URL without its secrets. A later @ may end a password whose unescaped / or ? was taken to end the host."""
    if b"@" in url.raw_path or "@" in url.fragment:
        return f"{url.scheme}://..."
    return str(url.copy_with(userinfo=b"", query=None, fragment=None))


def _key_error(request: httpx.Request, job_id: str | None) -> AuthenticationError:
    has_key = "X-API-Key" in request.headers or request.headers.get("Authorization", "").startswith("Bearer ")
    fault = "does not know this key" if has_key else "needs a key"
    remedy = "pass one of its keys as api_key, or to the command in MLENKF_API_KEY"
    return AuthenticationError(f"the service {fault}; {remedy}", job_id)


def _service_error(response: httpx.Response, problem: dict[str, Any], job_id: str | None) -> Exception:
    status = response.status_code
    if status == 401:
        return _key_error(response.request, job_id)
    if status == 422 and problem.get("errors"):
        return JobError(FieldError(fault["field"], fault["message"]) for fault in problem["errors"])
    if status == 404:
        return JobNotFoundError(problem["detail"], job_id) if job_id else _foreign_error(response, job_id)
    return ServiceError(problem["detail"], job_id)


def _foreign_error(response: httpx.Response, job_id: str | None) -> ServiceError:
    """The error for a response that the service did not write."""
    status = status_of(response)
    if response.next_request:
        target = printable(shown_url(response.next_request.url))
        remedy = "if the service is there, give its address as the URL"
        return ServiceError(f"the request was redirected ({status}) to {target}, and not sent on; {remedy}", job_id)
    if response.is_error and response.status_code not in _OF_ANY_SERVER:
        remedy = _PROXY_REMEDIES.get(response.status_code, "check the URL, the proxy's rules, and NO_PROXY")
        kind = AuthenticationError if response.status_code == 401 else ServiceError
        return kind(f"a proxy or gateway before the service refused the request ({status}); {remedy}", job_id)
    if response.is_server_error:
        fault = "is a proxy that failed, or is not an mlenkf service; check the URL, and the proxy's log"
    else:
        fault = "is not an mlenkf service, or too old a one; check the URL"
    return ServiceError(f"what answered ({status}) {fault}", job_id)
