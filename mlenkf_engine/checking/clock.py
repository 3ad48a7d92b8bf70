"""How a job's times, numbers or dates, become the `t` of its equation."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.dates import DateFormat
from mlenkf_engine.errors import quoted, refusal

_UNITS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400, "year": 365.25 * 86400}


class Times(NamedTuple):
    numbers: Floats
    shown: NDArray[Any]  # as the result gives them: the numbers, or ISO dates


@dataclass(frozen=True)
class Clock:
    """With dates, t counts units from the origin. With numbers, all three fields are None."""

    date_format: DateFormat | None = None
    unit: str | None = None
    origin: datetime | None = None

    def read(self, values: Sequence[float | str], field: str, indexed: bool = True) -> Times:
        def place(row: int) -> str:
            return f"{field}[{row}]" if indexed else field

        if not (self.date_format and self.unit and self.origin):
            for row, value in enumerate(values):
                if isinstance(value, str):
                    raise refusal(
                        place(row), f"{quoted(value)} is text, but the rows' times are numbers; give a number"
                    )
            return Times(*[np.array(values, dtype=float)] * 2)
        moments = [self.date_format.read(value, place(row)) for row, value in enumerate(values)]
        for row, moment in enumerate(moments):
            if (moment.tzinfo is None) != (self.origin.tzinfo is None):
                raise refusal(
                    place(row), "mixes dates with and without an offset such as Z or +01:00; give it to all or none"
                )
        seconds = np.array([(moment - self.origin).total_seconds() for moment in moments])
        whole_days = all(map(_is_whole_day, moments))
        return Times(seconds / _UNITS[self.unit], np.array([_iso(moment, whole_days) for moment in moments], dtype=str))

    def describe(self, time: float) -> str:
        if not (self.unit and self.origin):
            return f"t = {time:.10g}"
        moment = self.origin + timedelta(seconds=round(time * _UNITS[self.unit], 3))
        return _iso(moment, _is_whole_day(moment))


def _is_whole_day(moment: datetime) -> bool:
    return moment.tzinfo is None and moment.time() == datetime.min.time()


def _iso(moment: datetime, whole_day: bool) -> str:
    return (moment.date() if whole_day else moment).isoformat()
