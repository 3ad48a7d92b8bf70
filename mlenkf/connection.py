"""A client's requests, which are repeated while the service is away or busy."""

import json
import math
import os
import re
import time
from base64 import b64encode
from typing import Any

import httpx

from mlenkf.answers import answer_of, body_of, retry_after, shown_url, status_of
from mlenkf.errors import AuthenticationError, ServiceError, ServiceUnavailableError
from mlenkf.proxies import proxy_for

_BUSY = (408, 425, 429, 502, 503, 504, 520, 521, 522, 523, 524)  # the last five are Cloudflare's forms of 502 and 504
_BROKEN = (httpx.NetworkError, httpx.RemoteProtocolError, httpx.TimeoutException)
_REDIRECTS_THAT_KEEP_THE_BODY, _MOST_REDIRECTS = (307, 308), 5
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 2.0  # in seconds, as are all below
_FIRST_CONTACT = 2.0  # an address that has never answered is more likely wrong than restarting
_CONNECTING, _SHORTEST_ANSWER, _LONGEST_ANSWER = 10.0, 3.0, 120.0


class Connection:
    """Threads share its sockets, while each process and each copy opens its own.

    Two processes that read from one socket would get each other's answers. A forked child therefore leaves the pool
    that it inherits untouched, which also spares it any lock that another thread held at the fork.
    """

    def __init__(self, url: str, api_key: str | None, retry_seconds: float) -> None:
        address = _checked_url(url)
        self._headers = _credentials(address, api_key)
        self._url = address.copy_with(userinfo=b"")
        self._retry_seconds = retry_seconds
        self._has_answered = self._is_closed = False
        self._pools_by_process: dict[int, httpx.Client] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pools_by_process": {}}

    def close(self) -> None:
        self._is_closed = True
        if pool := self._pools_by_process.pop(os.getpid(), None):
            pool.close()

    def upload(self, path: str, job: object, table: bytes | None, *, expected: str, **options: Any) -> dict[str, Any]:
        """`expected` is a field that the answer must have."""
        parts = {"job": json.dumps(job).encode()} | ({} if table is None else {"data": table})
        return answer_of(self._send("POST", path, None, math.inf, files=parts, **options), expected, None)

    def ask(
        self, method: str, job_id: str, route: str = "", *, expected: str, seconds: float = math.inf, **options: Any
    ) -> dict[str, Any]:
        """Sends a request about one job. `seconds` is all the time that the caller has."""
        return answer_of(self._send(method, f"jobs/{job_id}{route}", job_id, seconds, **options), expected, job_id)

    def _send(self, method: str, path: str, job_id: str | None, seconds: float, **options: Any) -> httpx.Response:
        limit = min(max(seconds, _SHORTEST_ANSWER), _LONGEST_ANSWER)
        timeout, deadline = httpx.Timeout(limit, connect=min(limit, _CONNECTING)), time.monotonic() + seconds
        failing_since, backoff = None, _FIRST_PAUSE
        while True:
            pool = self._pool(job_id)
            patience, pause = self._retry_seconds, backoff
            try:
                response = _redirected(pool, pool.request(method, path, timeout=timeout, **options))
            except (httpx.HTTPError, httpx.InvalidURL, UnicodeError) as error:
                if not _may_pass(error):
                    raise ServiceError(f"cannot use {self._described()} ({error})", job_id) from None
                reason = str(error) or type(error).__name__
                fault = f"cannot be reached ({reason}); check the URL, and that it is running"
                if isinstance(error, httpx.ConnectError | httpx.ConnectTimeout) and not self._has_answered:
                    patience = min(patience, _FIRST_CONTACT)
            else:
                self._has_answered = True
                if response.status_code not in _BUSY:
                    return response
                fault = f"is not available ({status_of(response)}). {body_of(response).get('detail', '')}".strip()
                pause = max(pause, retry_after(response))
            failing_since = failing_since or time.monotonic()
            if time.monotonic() + pause > min(failing_since + patience, deadline):
                raise ServiceUnavailableError(f"{self._described()} {fault}", job_id)
            time.sleep(pause)
            backoff = min(2 * backoff, _LONGEST_PAUSE)

    def _pool(self, job_id: str | None) -> httpx.Client:
        if self._is_closed:
            raise ServiceError("this client is closed; use it inside its `with` block", job_id)
        if pool := self._pools_by_process.get(os.getpid()):
            return pool
        # Without a limit, no thread waits for a socket while others hold theirs to wait for a job.
        limits = httpx.Limits(max_connections=None, max_keepalive_connections=None)
        try:
            transport = httpx.HTTPTransport(proxy=proxy_for(self._url), limits=limits)
        except (httpx.InvalidURL, ValueError, ImportError):  # their messages may quote the proxy's password
            fault = "cannot use the proxy in http_proxy, https_proxy or all_proxy"
            remedy = "give one such as http://proxy:3128, install socksio for SOCKS, or list the host in NO_PROXY"
            raise ServiceError(f"{fault}; {remedy}", job_id) from None
        # An Auth that does nothing keeps a password in a redirect's URL from replacing the key.
        pool = httpx.Client(base_url=self._url, headers=self._headers, auth=httpx.Auth(), transport=transport)
        return self._pools_by_process.setdefault(os.getpid(), pool)

    def _described(self) -> str:
        proxy = proxy_for(self._url)
        route = f" (through the proxy {shown_url(httpx.URL(proxy))})" if proxy else ""
        return f"the service at {shown_url(self._url)}{route}"


def _checked_url(url: str) -> httpx.URL:
    try:
        address = httpx.URL(url)
        if address.scheme not in ("http", "https") or not address.host or (address.port or 0) > 65535:
            raise httpx.InvalidURL(url)
    except (httpx.InvalidURL, UnicodeError, TypeError):
        advice = ", with any password in it percent-encoded" if "@" in str(url) else ""
        raise ServiceError(f"the service's URL must be one such as http://localhost:8000{advice}") from None
    return address


def _credentials(url: httpx.URL, api_key: str | None) -> dict[str, str]:
    """A password in the URL is for a proxy before the service, and takes `Authorization`. The key then goes apart."""
    key = (api_key or "").strip()
    if api_key and not re.fullmatch("[ -~]+", key):  # httpx would quote it in its error
        raise AuthenticationError("the key holds characters that no header can; copy it again")
    if not url.userinfo:
        return {"Authorization": f"Bearer {key}"} if key else {}
    login = b64encode(f"{url.username}:{url.password}".encode()).decode()
    return {"Authorization": f"Basic {login}"} | ({"X-API-Key": key} if key else {})


def _redirected(pool: httpx.Client, response: httpx.Response) -> httpx.Response:
    """Follows redirects only within the service's origin, so that neither the key nor the data go elsewhere."""
    for _ in range(_MOST_REDIRECTS):
        request = response.next_request
        if request is None or response.status_code not in _REDIRECTS_THAT_KEEP_THE_BODY:
            break
        if (request.url.scheme, request.url.netloc) != (pool.base_url.scheme, pool.base_url.netloc):
            break
        response = pool.send(request)
    return response


def _may_pass(error: Exception) -> bool:
    if isinstance(error, httpx.ProxyError):  # the proxy opened no tunnel, and the message begins with its status
        return str(error).startswith(tuple(map(str, _BUSY)))
    return isinstance(error, _BROKEN)
