"""From a file's bytes to its text."""

import json
from collections.abc import Sequence
from contextlib import suppress

from mlenkf_engine.errors import refusal

_CODE_PAGES = [
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp1257",
    "cp932",
    "gb18030",
    "cp949",
    "cp850",
    "mac_roman",
]


def decode(data: bytes, headers: Sequence[str]) -> tuple[str, str]:
    """The text and its encoding. Digits are the same in every code page, so a wrong one can only garble names."""
    marked = json.detect_encoding(data)  # by a byte-order mark, or by where the zero bytes fall
    with suppress(UnicodeError):
        return _checked(data.decode(marked).lstrip("\ufeff")), marked
    if marked != "utf-8":
        raise refusal("data", f"begins as {marked} but does not go on so; export it again")

    from charset_normalizer import from_bytes  # noqa: PLC0415 - slow to import, and seldom needed

    likely = from_bytes(data[:100_000], cp_isolation=_CODE_PAGES)
    ranked = [match.encoding for match in likely]
    # A few accents say little, and then the commonest code page is the best guess.
    few_accents = sum(byte > 127 for byte in data[:100_000]) < 0.2 * sum(byte > 64 for byte in data[:100_000])
    readings = []
    for encoding in dict.fromkeys(_CODE_PAGES + ranked if few_accents else ranked + _CODE_PAGES):
        with suppress(UnicodeError):
            text = data.decode(encoding)
            if all(header.casefold() in text[:100_000].casefold() for header in headers if not header.isascii()):
                return _checked(text), encoding
            readings.append(encoding)
    return _checked(data.decode(readings[0])), readings[0]


def _checked(text: str) -> str:
    if "\0" in text:
        raise refusal("data", "is not a text table or an xlsx workbook; export it as CSV")
    return text.rstrip("\x1a")
