"""Refuses a job that is too large from its raw data, before anything costly is done with it."""

import re
from collections.abc import Iterator
from itertools import accumulate
from typing import Any

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.limits import Limits, beyond

_WITH_EXPRESSIONS = ("model", "prior", "statistics", "method")
_DEEPEST_FIELD = 6  # that of a boundary condition


def screen(job: object, limits: Limits) -> None:
    if not isinstance(job, dict):
        return
    model, observations = (
        part if isinstance(part := job.get(name), dict) else {} for name in ("model", "observations")
    )
    for name in ("values", "times", "series"):
        expect_at_most(_length(observations.get(name)), "rows", "max_rows", limits, f"observations.{name}")
    for name in ("states", "observe", "size"):
        count = size if isinstance(size := model.get(name), int | float) else _length(size)
        expect_at_most(count, "entries", "max_states", limits, f"model.{name}")
    rows = _length(observations.get("values")) + _length(job.get("forecast_times"))
    expect_at_most(rows, "rows with the readings", "max_rows", limits, "forecast_times")
    size = 0
    for section in _WITH_EXPRESSIONS:
        for field, value in _parts(job.get(section), section, 0):
            size += _length(value)
            if isinstance(value, str):
                expect_at_most(len(value), "characters", "max_expression_length", limits, field)
                depths = accumulate(1 if bracket == "(" else -1 for bracket in re.findall("[()]", value))
                expect_at_most(max(depths, default=0), "nested brackets", "max_nesting", limits, field)
            expect_at_most(size, "or more characters and numbers", "max_model_size", limits, section)


def expect_at_most(count: float, unit: str, limit: str, limits: Limits, field: str) -> None:
    if count > (most := getattr(limits, limit)):
        raise refusal(field, f"has {count} {unit}, and the limit is {most}; {beyond(limit, 'use fewer')}")


def _length(value: object) -> int:
    return len(value) if isinstance(value, list | dict | str) else 0


def _parts(value: Any, field: str, depth: int) -> Iterator[tuple[str, object]]:
    """Lists, objects and texts, each before its contents."""
    yield field, value
    if isinstance(value, list | dict) and depth < _DEEPEST_FIELD:
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if isinstance(item, list | dict | str):
                name = f"[{key}]" if isinstance(value, list) else "." + quoted(key)[1:-1]
                yield from _parts(item, field + name, depth + 1)
