"""An Idempotency-Key has two spellings: bare, and in quotes as a string of RFC 8941. Both name the same job."""

import hashlib
import re

_QUOTED = re.compile(r'"((?:[^"\\]|\\["\\])*)"')


def bare_key(header: str) -> str:
    quoted = _QUOTED.fullmatch(header)
    return re.sub(r"\\(.)", r"\1", quoted[1]) if quoted else header


def key_digests(owner: str, header: str | None) -> list[str]:
    """The names under which Redis may hold the key. A new job takes the first, that of the key as it was sent."""
    key = bare_key(header or "")
    if not key:
        return []
    quoted = '"' + re.sub(r'["\\]', r"\\\g<0>", key) + '"'
    spellings = [spelling for spelling in dict.fromkeys([header or "", key, quoted]) if bare_key(spelling) == key]
    return [hashlib.sha256(f"{owner} {spelling}".encode()).hexdigest() for spelling in spellings]
