"""One URL names the Redis server, although redis-py and Celery spell it differently."""

import re
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

_TLS_OPTIONS = {"ssl_ca_certs", "ssl_certfile", "ssl_keyfile"}
_OPTIONS = {"redis": set(), "rediss": _TLS_OPTIONS, "unix": {"db"}}
_FORMS = "use redis://[[USER]:PASSWORD@]HOST[:PORT][/DB], rediss://... for TLS, or unix:///PATH[?db=DB]"
_OWN_QUERY = re.compile(r"\?(ssl_\w+|db|username|password)=")  # unlike a ? that is part of a password
NO_SENTINEL = "Redis Sentinel is not supported; give a redis:// address that always leads to the primary"


def check_redis_url(url: str) -> str:
    """Accept only what both libraries read alike. Errors never quote the URL, which may hold a password."""
    if re.match(r"[\w+-]*sentinel[\w+-]*:", url, re.IGNORECASE):
        raise ValueError(NO_SENTINEL)
    try:
        url = _with_login_escaped(url)
        parts = urlsplit(url)
        port = parts.port
    except ValueError:
        raise ValueError(_FORMS) from None
    if parts.scheme not in _OPTIONS or not url.startswith(f"{parts.scheme}://") or parts.fragment:
        raise ValueError(_FORMS)

    options = dict(parse_qsl(parts.query))
    if unknown := [name for name in options if name not in _OPTIONS[parts.scheme]]:
        raise ValueError(f"the option {unknown[0]!r} is not supported; {_FORMS}")
    if parts.scheme == "unix":
        well_placed = bool(parts.path) and not parts.hostname and quote(parts.path) == parts.path
        database = options.get("db", "0")
    else:
        well_placed = bool(parts.hostname) and port != 0 and ";" not in parts.netloc
        database = parts.path.removeprefix("/") or "0"
    if not (well_placed and database.isdecimal()):
        raise ValueError(_FORMS)
    return url


def broker_url(url: str) -> str:
    """The same server and database in Celery's spelling."""
    parts = urlsplit(_with_login_escaped(url))
    options = dict(parse_qsl(parts.query))
    if parts.scheme == "unix":
        return f"redis+socket://{parts.netloc}{parts.path}?virtual_host={options.get('db', '0')}"
    if parts.scheme == "rediss":  # left alone, Celery would not verify the certificate
        return parts._replace(query=urlencode(options | {"ssl_cert_reqs": "required"})).geturl()
    return parts.geturl()


def _with_login_escaped(url: str) -> str:
    """Percent-encodes the user name and the password, which end at the last @ before the options.

    Left as they are, a / or ? would end the host, Celery would split the URL at a ;, and the pieces would be logged.
    """
    url = re.sub(r"[\t\r\n]", "", url)  # every parser of URLs drops these
    start = url.find("://") + len("://")
    query = _OWN_QUERY.search(url)
    end = url.rfind("@", start, query.start() if query else len(url))
    if end < 0:
        return url
    login = ":".join(quote(unquote(part), safe="") for part in url[start:end].split(":", 1))
    return url[:start] + login + url[end:]
