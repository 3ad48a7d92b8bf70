"""A job that holds arrays, dates or pandas objects, as one that JSON can hold."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from pydantic import BaseModel

from mlenkf.inputs import cells
from mlenkf.inputs.frame import is_sequence, items_of
from mlenkf_engine.errors import refusal

_DEEPEST = 32  # as in a job's JSON; it also ends a list that holds itself
_OF_ROWS = ("observations.times", "observations.values", "observations.inputs")
_OF_TIMES = ("observations.times", "prior.time", "forecast_times", "forecast_horizon")
_OF_BOUNDS = ("fit.", "model.bounds.")
_BY_NAME = ("model.parameters", "observations.inputs")


@dataclass(frozen=True)
class Writer:
    unit: str | None  # of the rows' times, if they are durations

    def plain(self, value: Any, field: str = "", depth: int = 0) -> Any:
        if depth > _DEEPEST:
            raise refusal(field.partition("[")[0][:100], "is nested too deeply; flatten it")
        value = _unwrapped(value, field)
        if isinstance(value, Mapping):
            named = ((str(key), f"{field}.{key}".removeprefix("."), item) for key, item in value.items())
            return {key: self.plain(item, own, depth + 1) for key, own, item in named}
        if is_sequence(value):
            items = [
                item if type(item) is float else self.plain(item, f"{field}[{place}]", depth + 1)
                for place, item in enumerate(items_of(value))
            ]
            if field.startswith(_OF_BOUNDS) and len(items) == 2:  # JSON has null for an open end
                return [
                    None if end == infinity else end for end, infinity in zip(items, (-math.inf, math.inf), strict=True)
                ]
            return items
        return value if value is None else self._single(value, field)

    def _single(self, value: Any, field: str) -> Any:
        if isinstance(value, str):
            return str(value)
        if cells.is_missing(value):
            return math.nan  # null would pass for a field that is left to its default
        if cells.is_date(value):
            return cells.iso_date(value, field)
        if cells.is_duration(value):
            return self._duration(value, field)
        if not cells.is_number(value):
            kinds = (
                'a number, a timedelta or text such as "1 year"' if field == "forecast_horizon" else "numbers or text"
            )
            raise refusal(field, f"is of the type {cells.type_of(value)}; give {kinds}")
        if field.startswith(_OF_ROWS):
            return cells.as_number(value, field)
        if isinstance(value, bool | np.bool_):
            return bool(value)
        return int(value) if isinstance(value, Integral) else float(value)

    def _duration(self, value: Any, field: str) -> float | str:
        if self.unit and field.startswith((*_OF_TIMES, "method.step", "method.first_step")):
            return cells.in_units(value, self.unit, field)
        if field == "forecast_horizon":
            return cells.as_horizon(value, field)
        remedy = "write it as the rows' times are written" if field.startswith(_OF_TIMES) else "give a number"
        raise refusal(field, f"is a duration, which has no meaning here; {remedy}")


def _unwrapped(value: Any, field: str) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_unset=True)
    if isinstance(value, np.ndarray) and value.ndim == 0:
        return value[()]
    if not cells.is_pandas(value, "DataFrame", "Series"):
        return value
    if field in _BY_NAME:
        if not value.axes[-1].is_unique:
            raise refusal(field, "has a name twice; keep one")
        return dict(value.items())
    has_labels = any(isinstance(label, str) for axis in value.axes for label in axis)
    if has_labels and not field.startswith(("observations.", "forecast_times")):
        raise refusal(field, "has labels, but is read in the model's order; put it in that, and pass .to_numpy()")
    return value if value.ndim == 1 else list(value.itertuples(index=False, name=None))
