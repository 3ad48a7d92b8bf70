"""From a file's bytes to its text."""

import json
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from mlenkf_engine.errors import refusal

_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),  # Windows
    *("cp932", "euc_jis_2004", "gb18030", "big5hkscs", "cp949"),  # East Asia
    *("cp850", "cp852", "cp866", "koi8-r", "mac-roman"),
]
_SOUND_FOR_A_STRAY = 4  # characters of UTF-8 for each byte that is none: no code page gives so many by chance
_SAMPLE_LINES, _SAMPLE_BYTES = 1000, 100_000


def decode(data: bytes, headers: Sequence[str]) -> tuple[str, str]:
    """The text and its encoding. Digits are the same in every code page, so a wrong one can only garble names."""
    marked = json.detect_encoding(data)  # by a byte-order mark, or by where the zero bytes fall
    with suppress(UnicodeError):
        return _checked(data.decode(marked).lstrip("\ufeff")), marked
    if marked != "utf-8":
        raise refusal("data", f"begins as {marked} but does not go on so; export it again")

    damaged = data.decode(errors="replace")
    strays = damaged.count("\N{REPLACEMENT CHARACTER}")
    if len(damaged) - len(damaged.encode("ascii", errors="ignore")) - strays >= _SOUND_FOR_A_STRAY * strays:
        return _checked(damaged.lstrip("\ufeff")), marked

    wanted, readable = [header.casefold() for header in headers if not header.isascii()], []
    for encoding in _likeliest_first(data):
        with suppress(UnicodeError):
            text = data.decode(encoding)
            start = text[:_SAMPLE_BYTES].casefold()
            if all(header in start for header in wanted):
                return _checked(text), encoding
            readable.append(encoding)
    return _checked(data.decode(readable[0])), readable[0]


def _likeliest_first(data: bytes) -> list[str]:
    import chardet  # noqa: PLC0415 - slow to import, and seldom needed

    # Rows of digits would drown the few words that tell the code pages apart.
    lines = islice((line for line in data.splitlines() if not line.isascii()), _SAMPLE_LINES)
    sample = b"\n".join(dict.fromkeys(re.sub(rb"[\d.:-]{2,}", b"", line) for line in lines))[:_SAMPLE_BYTES]
    found = chardet.detect_all(sample, ignore_threshold=True, include_encodings=_CODE_PAGES, compat_names=False)
    ranked = [guess["encoding"] for guess in found if guess["encoding"]]
    # DOS and old Macs keep their usual accents in these bytes. Without any, the far commoner Windows page is meant.
    if ranked[:1] in (["cp850"], ["cp852"], ["mac-roman"]) and not re.search(rb"[\x80-\xa9]", sample):
        ranked.insert(0, "cp1252")
    return list(dict.fromkeys(ranked + _CODE_PAGES))


def _checked(text: str) -> str:
    if "\0" in text:
        raise refusal("data", "is not a text table or an xlsx workbook; export it as CSV")
    return text.rstrip("\x1a")
