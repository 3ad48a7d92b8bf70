"""One URL names the Redis server, although redis-py and Celery spell it differently."""

from urllib.parse import parse_qsl, quote, urlencode, urlsplit

_TLS_OPTIONS = {"ssl_ca_certs", "ssl_certfile", "ssl_keyfile"}
_OPTIONS = {"redis": set(), "rediss": _TLS_OPTIONS, "unix": {"db"}}
_FORMS = "use redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], rediss://... for TLS, or unix:///PATH[?db=DB]"


def check_redis_url(url: str) -> str:
    """Accept only what both libraries read alike. Errors never quote the URL, which may hold a password."""
    try:
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(_FORMS) from None
    if parts.scheme not in _OPTIONS or not url.startswith(f"{parts.scheme}://") or parts.fragment:
        raise ValueError(_FORMS)

    options = dict(parse_qsl(parts.query))
    if unknown := options.keys() - _OPTIONS[parts.scheme]:
        raise ValueError(f"the option {min(unknown)!r} is not supported; {_FORMS}")
    if parts.scheme == "unix":
        well_placed = bool(parts.path) and not parts.hostname and quote(parts.path) == parts.path
        database = options.get("db", "0")
    else:
        well_placed = bool(parts.hostname) and port != 0
        database = parts.path.removeprefix("/") or "0"
    if not (well_placed and database.isdecimal()):
        raise ValueError(_FORMS)
    return url


def broker_url(url: str) -> str:
    """The same server and database in Celery's spelling."""
    parts = urlsplit(url)
    options = dict(parse_qsl(parts.query))
    if parts.scheme == "unix":
        return f"redis+socket://{parts.netloc}{parts.path}?virtual_host={options.get('db', '0')}"
    if parts.scheme == "rediss":  # left alone, Celery would not verify the certificate
        return parts._replace(query=urlencode(options | {"ssl_cert_reqs": "required"})).geturl()
    return url
