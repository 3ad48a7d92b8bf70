"""Who is asking: the holder of a key, or, on a server without keys, anyone but another site's page."""

import hashlib
import hmac
from ipaddress import ip_address
from typing import Annotated
from urllib.parse import urlsplit

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

from mlenkf_service.dependencies import SettingsDep

_EVERYONE = "local"
_bearer = HTTPBearer(
    auto_error=False,
    description="Needed only where the server has `MLENKF_API_KEYS`. "
    "If a proxy takes `Authorization` for a password of its own, send the key as `X-API-Key`.",
)


async def caller(
    request: Request, settings: SettingsDep, given: Annotated[HTTPAuthorizationCredentials | None, Depends(_bearer)]
) -> str:
    """The name under which the caller's jobs are stored. A key itself is never stored."""
    if not settings.api_keys:
        _refuse_other_sites(request, settings.allowed_hosts)
        return _EVERYONE
    key = (given.credentials if given else request.headers.get("x-api-key", "")).encode()
    if not sum(hmac.compare_digest(key, known.encode()) for known in settings.api_keys):
        raise HTTPException(
            401, "Send one of this server's keys as `Authorization: Bearer KEY`.", {"WWW-Authenticate": "Bearer"}
        )
    return hashlib.sha256(key).hexdigest()[:32]


def _refuse_other_sites(request: Request, allowed_hosts: tuple[str, ...]) -> None:
    host, origin = request.headers.get("host", "localhost").lower(), request.headers.get("origin")
    if not _is_ours(host, allowed_hosts):
        raise HTTPException(403, "This server does not go by that host name. Use localhost, or set --allowed-hosts.")
    foreign = origin is not None and origin.lower() not in (f"http://{host}", f"https://{host}")
    if foreign or request.headers.get("sec-fetch-site") in ("cross-site", "same-site"):
        raise HTTPException(403, "Pages of other sites may not use this server. Use its own page, or another client.")


def _is_ours(host: str, allowed_hosts: tuple[str, ...]) -> bool:
    """Another site can point a name of its own at this server, but not a bare address."""
    try:
        name = urlsplit(f"//{host}").hostname or ""
        return name in ("localhost", *map(str.lower, allowed_hosts)) or bool(ip_address(name))
    except ValueError:
        return False


Owner = Annotated[str, Depends(caller)]
