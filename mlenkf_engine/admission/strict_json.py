"""Parses a job's JSON, refusing whatever could be read in two ways or could not be stored."""

import json
import re
import sys
from itertools import chain
from typing import Any, NoReturn

from mlenkf_engine.errors import refusal

_MAX_DEPTH = 32
_SURROGATE = re.compile("[\ud800-\udfff]")
_TOO_DEEP = f"Lists and objects are nested more than {_MAX_DEPTH} deep. Flatten them."
_HALF_A_CHARACTER = "The text holds a lone surrogate (\\ud800 to \\udfff), which is no character. Remove it."


def parse_json(body: bytes) -> object:
    """NaN passes, because Python clients write it for a missing reading; the job's check judges it."""
    if not body.strip():
        _refuse("", "The body is empty. Send the job as JSON.")
    try:
        # Objects stay tuples of pairs for now, so that a repeated key can be found with its path.
        document = json.loads(
            body.decode(json.detect_encoding(body)).lstrip("\ufeff"), object_pairs_hook=tuple, parse_int=_integer
        )
    except UnicodeDecodeError as error:
        _refuse("", f"Byte {error.start} is not {error.encoding.upper()}. Send the job as JSON in UTF-8.")
    except json.JSONDecodeError as error:
        _refuse("", f"The body is not JSON. {error.msg}: line {error.lineno}, column {error.colno}.")
    except RecursionError:
        _refuse("", _TOO_DEEP)
    return _checked(document, "", depth=0)


def _integer(digits: str) -> int | float:
    """An integer beyond the range of floats becomes infinity, as 1e999 does."""
    return int(digits) if len(digits) <= sys.float_info.max_10_exp else float(digits)


def _checked(value: object, path: str, depth: int) -> object:
    if depth > _MAX_DEPTH:
        _refuse("", _TOO_DEEP)
    if isinstance(value, str) and _SURROGATE.search(value):
        _refuse(path, _HALF_A_CHARACTER)
    if isinstance(value, list):
        if _is_table(value):
            return value
        return [
            _checked(item, f"{path}[{index}]", depth + 1) if isinstance(item, (list, tuple, str)) else item
            for index, item in enumerate(value)
        ]
    if isinstance(value, tuple):
        members: dict[str, object] = {}
        for key, item in value:
            if _SURROGATE.search(key):
                _refuse(path, _HALF_A_CHARACTER)
            key_path = f"{path}.{key[:100]}" if path else key[:100]  # each item below repeats the path
            if key in members:
                _refuse(key_path, "This key is given twice. Keep one.")
            members[key] = _checked(item, key_path, depth + 1)
        return members
    return value


def _is_table(items: list[Any]) -> bool:
    """Numbers, or rows of them, hold nothing to check. Asking this way is quick enough for millions."""
    kinds = set(map(type, items))
    return (set(map(type, chain.from_iterable(items))) if kinds == {list} else kinds) <= {float, int, type(None)}


def _refuse(path: str, message: str) -> NoReturn:
    raise refusal(path or "job", message) from None
