"""A large value is stored compressed and in parts, so that no command or reply is large enough to hold up Redis,
to time out on a slow link, or to be refused.
"""

import zlib

PART_BYTES = 2**17  # before compression. A value that is no larger is stored as it is

_COMPRESSED, _PLAIN = b"z", b"p"  # a part's first byte


def split(value: bytes) -> list[bytes]:
    whole = memoryview(value)
    return [_COMPRESSED + zlib.compress(whole[at : at + PART_BYTES], 1) for at in range(0, len(value), PART_BYTES)]


def join(parts: list[bytes]) -> bytes | None:
    """None if one is damaged."""
    try:
        pieces = [part[1:] if part[:1] == _PLAIN else zlib.decompress(part[1:]) for part in parts]
    except zlib.error:
        return None
    return b"".join(pieces)
