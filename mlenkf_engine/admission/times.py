"""Reads a job's times, numbers or dates, as the `t` of its equation."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.dates import read_date
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.problem.clock import UNIT_SECONDS, Clock, is_whole_day, iso_date


class Times(NamedTuple):
    numbers: Floats
    shown: NDArray[Any]  # as the result gives them: the numbers, or ISO dates


def read_times(clock: Clock, values: Sequence[float | str], field: str, indexed: bool = True) -> Times:
    def place(row: int) -> str:
        return f"{field}[{row}]" if indexed else field

    if not (clock.date_format and clock.unit and clock.origin):
        for row, value in enumerate(values):
            if isinstance(value, str):
                raise refusal(place(row), f"{quoted(value)} is text, but the rows' times are numbers; give a number")
        return Times(*[np.array(values, dtype=float)] * 2)
    moments = [read_date(clock.date_format, value, place(row)) for row, value in enumerate(values)]
    for row, moment in enumerate(moments):
        if (moment.tzinfo is None) != (clock.origin.tzinfo is None):
            raise refusal(
                place(row), "mixes dates with and without an offset such as Z or +01:00; give it to all or none"
            )
    seconds = np.array([(moment - clock.origin).total_seconds() for moment in moments])
    whole_days = all(map(is_whole_day, moments))
    shown = np.array([iso_date(moment, whole_days) for moment in moments], dtype=str)
    return Times(seconds / UNIT_SECONDS[clock.unit], shown)
