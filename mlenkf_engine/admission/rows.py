"""Checks a job's rows and forecast times, and lays them out as a series."""

import re
from collections.abc import Sequence

import numpy as np

from mlenkf_engine.admission.inputs import input_table
from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.times import read_timeline
from mlenkf_engine.arrays import Floats
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Job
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
    codes = numeric_codes(observations.missing)
    values = _values(observations.values, codes, system)
    given = _numbered(len(values), parent) if observations.times is None else observations.times
    expect_length(given, len(values), "row of values", _TIMES)
    clock, start, rows, order, forecasts, notices = read_timeline(
        given, observations, prior_time, job.forecast_times, parent
    )
    inputs = input_table(observations.inputs, codes, values, system, parent.inputs if parent else None)[order]
    count = len(forecasts.numbers)
    compared = np.concatenate([values[order], np.full((count, values.shape[1]), np.nan)])
    compared[:, system.log_readings] = np.log(compared[:, system.log_readings])
    return Series(
        start=start,
        times=np.concatenate([rows.numbers, forecasts.numbers]),
        values=compared,
        given=values[order],
        inputs=np.concatenate([inputs, inputs[-1:].repeat(count, axis=0)]),
        shown=np.concatenate([rows.shown, forecasts.shown]),
        clock=clock,
        observed=len(values),
        input_names=list(parent.inputs if parent else observations.inputs),
        first_inputs=np.array([*parent.inputs.values()]) if parent else inputs[0],
        rows_before=parent.rows if parent else 0,
        notices=notices,
    )


def numeric_codes(missing: Sequence[float | str]) -> list[float]:
    """The numbers among `observations.missing`, whether or not they stand in quotes."""
    texts = [code.strip().replace(",", ".") for code in missing if isinstance(code, str)]
    quoted_numbers = [float(text) for text in texts if re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", text)]
    return [code for code in missing if not isinstance(code, str)] + quoted_numbers


def _numbered(count: int, parent: Ending | None) -> Sequence[float | str]:
    if parent and not parent.numbered:
        raise refusal(_TIMES, "is required, as the job that this one continues had times; add it")
    return [float(row + 1 + (parent.rows if parent else 0)) for row in range(count)]


def _values(rows: list[float | None] | list[list[float | None] | None], codes: list[float], system: System) -> Floats:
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
    values[np.isin(values, codes)] = np.nan
    for j in system.log_readings:
        if (values[:, j] <= 0).any():
            place = f"{field}[{(values[:, j] <= 0).argmax()}]" + ("" if flat else f"[{j}]")
            remedy = "drop the transform or, if it means no reading, list it in observations.missing"
            raise refusal(place, f"must be positive under observation_transform; {remedy}")
    return values
