"""Checks a job's rows and forecast times, and lays them out as a series."""

from collections.abc import Sequence
from datetime import UTC
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.dates import as_text, detect_format, read_date
from mlenkf_engine.admission.inputs import input_table
from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.times import Times, read_times
from mlenkf_engine.arrays import Floats
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Job, Observations
from mlenkf_engine.problem.clock import Clock
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System

TABLE_FIELDS = ("time_column", "value_columns", "input_columns", "decimal", "sheet")
_TIMES = "observations.times"


def build_series(job: Job, prior_time: float | str | None, system: System, parent: Ending | None) -> Series:
    observations = job.observations
    for name in TABLE_FIELDS:
        if getattr(observations, name):
            raise refusal(
                f"observations.{name}", "is only for an uploaded table; remove it, or send the table as `data`"
            )
    if observations.values is None:
        raise refusal(
            "observations.values", "is required; add it, or give a table: the part `data` of an upload, or --data"
        )
    values = _values(observations.values, system)
    given = _numbered(len(values), parent) if observations.times is None else observations.times
    expect_length(given, len(values), "row of values", _TIMES)
    clock = _continued_clock(given, observations, parent) if parent else _clock(given, observations, prior_time)
    times, shown = read_times(clock, given, _TIMES)
    order = _time_order(times, shown)
    start = _start(times, clock, prior_time, parent)
    times = times[order]
    inputs = input_table(observations.inputs, values, system, parent.inputs if parent else None)[order]
    ahead = _forecast_times(job.forecast_times, clock, times[-1])
    if not np.isfinite(float(max([times[-1], *ahead.numbers[-1:]])) - start):
        raise refusal(_TIMES, "span more than a number can hold; use a larger unit")
    count = len(ahead.numbers)
    compared = np.concatenate([values[order], np.full((count, values.shape[1]), np.nan)])
    compared[:, system.log_readings] = np.log(compared[:, system.log_readings])
    return Series(
        start=start,
        times=np.concatenate([times, ahead.numbers]),
        values=compared,
        given=values[order],
        inputs=np.concatenate([inputs, inputs[-1:].repeat(count, axis=0)]),
        shown=np.concatenate([shown[order], ahead.shown]),
        clock=clock,
        observed=len(times),
        input_names=list(parent.inputs if parent else observations.inputs),
        first_inputs=np.array([*parent.inputs.values()]) if parent else inputs[0],
        rows_before=parent.rows if parent else 0,
    )


def _numbered(count: int, parent: Ending | None) -> Sequence[float | str]:
    if parent and not parent.numbered:
        raise refusal(_TIMES, "is required, as the job that this one continues had times; add it")
    return [float(row + 1 + (parent.rows if parent else 0)) for row in range(count)]


def _start(times: Floats, clock: Clock, prior_time: float | str | None, parent: Ending | None) -> float:
    if parent:
        if times.min() < parent.time:
            fault = f"is before the last row of the job that this one continues, at {clock.describe(parent.time)}"
            raise refusal(f"{_TIMES}[{times.argmin()}]", f"{fault}; send only new rows")
        return parent.time
    start = (
        times.min() if prior_time is None else read_times(clock, [prior_time], "prior.time", indexed=False).numbers[0]
    )
    if start > times.min():
        raise refusal("prior.time", "is after the first row; move it back, or leave out the earlier rows")
    return float(start)


def _forecast_times(given: Sequence[float | str], clock: Clock, last: float) -> Times:
    ahead = read_times(clock, given, "forecast_times")
    if (early := ahead.numbers <= np.append(last, ahead.numbers[:-1])).any():
        before = "the one before it" if early.argmax() else f"the last row, at {clock.describe(last)}"
        raise refusal(f"forecast_times[{early.argmax()}]", f"must be after {before}; give times, not distances")
    return ahead


def _continued_clock(times: Sequence[float | str], observations: Observations, parent: Ending) -> Clock:
    if observations.time_unit not in (None, parent.time_unit):
        raise refusal("observations.time_unit", "differs from that of the job that this one continues; remove it")
    if parent.origin is None:
        return Clock()
    dates = detect_format(times, observations.date_format or parent.date_pattern, _TIMES, parent.day_first)
    if dates is None:
        raise refusal(_TIMES, "are numbers, but the job that this one continues had dates; give dates")
    return Clock(dates, parent.time_unit, parent.origin)


def _clock(times: Sequence[float | str], observations: Observations, prior_time: float | str | None) -> Clock:
    dates = detect_format(times, observations.date_format, _TIMES)
    if dates is None:
        if observations.time_unit:
            raise refusal("observations.time_unit", "is only for dates, and these times are numbers; remove it")
        return Clock()
    ends = [read_date(dates, times[row], f"{_TIMES}[{row}]") for row in (0, len(times) - 1)]
    origin = min(ends, key=lambda moment: moment.replace(tzinfo=moment.tzinfo or UTC))
    if isinstance(prior_time, float) and prior_time < 10**7 and not dates.pattern:
        raise refusal("prior.time", "is a number, but the rows' times are dates; give a date, or leave it out")
    if prior_time is not None:
        origin = read_date(dates, prior_time, "prior.time")
    return Clock(dates, observations.time_unit or "day", origin)


def check_order(times: Sequence[float | str], date_format: str | None) -> None:
    _time_order(*read_times(_clock(times, Observations(date_format=date_format), None), times, _TIMES))


def _values(rows: list[float | None] | list[list[float | None] | None], system: System) -> Floats:
    count, field = len(system.observe), "observations.values"
    if not rows:
        raise refusal(field, "is empty; give at least one row")
    flat = not any(isinstance(row, list) for row in rows)
    if flat and count > 1 and any(row is not None for row in rows):
        raise refusal(field, f"is a flat list, but the model has {count} readings; give rows, or set model.observe")
    if flat and count == 1:
        values = np.array(rows, dtype=float)[:, None]
    else:
        for index, row in enumerate(rows):
            if isinstance(row, list):
                expect_length(row, count, "reading in model.observe", f"{field}[{index}]")
        values = np.array([row or [None] * count for row in rows], dtype=float)
    for j in system.log_readings:
        if (values[:, j] <= 0).any():
            place = f"{field}[{(values[:, j] <= 0).argmax()}]" + ("" if flat else f"[{j}]")
            raise refusal(place, "must be positive under observation_transform; make it null, or drop the transform")
    return values


def _time_order(times: Floats, shown: NDArray[Any]) -> slice:
    rises, falls = times[1:] > times[:-1], times[1:] < times[:-1]
    if not falls.any():
        return slice(None)
    if not rises.any():
        return slice(None, None, -1)
    row = 1 + int((falls if rises.sum() >= falls.sum() else rises).argmax())
    raise refusal(
        f"{_TIMES}[{row}]",
        f"is out of order: {as_text(shown[row].item())} follows {as_text(shown[row - 1].item())}; "
        "sort the rows, or send each series as a job of its own",
    )
