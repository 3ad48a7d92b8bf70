"""Checks a job's rows and forecast times, and lays them out as a series."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.admission.grouping import Groups
from mlenkf_engine.admission.inputs import input_table
from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.admission.times import read_timeline
from mlenkf_engine.admission.values import read_values
from mlenkf_engine.continuation import Ending
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Job
from mlenkf_engine.limits import beyond
from mlenkf_engine.problem.problem import Context, Parameters
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System

TABLE_FIELDS = (
    "time_column",
    "value_columns",
    "input_columns",
    "censoring_columns",
    "series_column",
    "decimal",
    "sheet",
)
_TIMES, _SERIES = "observations.times", "observations.series"


def build_series(job: Job, prior_time: float | str | None, system: System, context: Context) -> Series:
    observations, parent = job.observations, context.parent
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
    values = read_values(observations.values, codes, system)
    groups = _groups(job, len(values.given), context)
    given = _numbered(groups, parent) if observations.times is None else observations.times
    expect_length(given, len(values.given), "row of values", _TIMES)
    room = (context.limits.max_rows - len(given)) // len(groups.rows)
    clock, start, rows, order, forecasts, notices = read_timeline(
        given, observations, groups, prior_time, job.forecast_times, parent, job.forecast_horizon, room
    )
    inputs = input_table(observations.inputs, codes, values.given, order, system, parent.inputs if parent else None)

    ahead, lengths = len(forecasts.numbers), np.array([len(own) for own in groups.rows])
    ends, count = np.cumsum(lengths), len(lengths)

    def with_forecasts(own: NDArray[Any], of_forecasts: Any) -> NDArray[Any]:
        kind = np.result_type(own, np.asarray(of_forecasts))  # a forecast's date may be the longer text
        return np.insert(own.astype(kind), ends.repeat(ahead), of_forecasts, axis=0) if ahead else own

    return Series(
        times=with_forecasts(rows.numbers[order], np.tile(forecasts.numbers, count)),
        values=with_forecasts(values.compared[order], np.nan),
        censoring=with_forecasts(values.censoring[order], 0),
        inputs=with_forecasts(inputs, inputs[ends - 1].repeat(ahead, axis=0)),
        shown=with_forecasts(rows.shown[order], np.tile(forecasts.shown, count)),
        given=values.given[order],
        job_rows=order,
        firsts=ends - lengths + ahead * np.arange(count),
        beginnings=rows.numbers[order[ends - lengths]] if start is None else np.full(count, start),
        labels=groups.labels,
        clock=clock,
        input_names=list(parent.inputs if parent else observations.inputs),
        inputs_before=np.array([*parent.inputs.values()]) if parent else None,
        rows_before=parent.rows if parent else 0,
        notices=notices + groups.notices(),
    )


def with_own_parameters(series: Series, values: Parameters) -> Series:
    """A parameter that has a value for each series is one more input."""
    if not values:
        return series
    own = [np.broadcast_to(each, len(series.firsts))[series.numbers] for each in values.values()]
    return replace(series, inputs=np.column_stack([series.inputs[:, : len(series.input_names)], *own]))


def _groups(job: Job, rows: int, context: Context) -> Groups:
    labels, most = job.observations.series, context.limits.max_rows
    if labels is None:
        return Groups.of(None, rows)
    expect_length(labels, rows, "row of values", _SERIES)
    if job.keep_state or context.parent:
        field = "keep_state" if job.keep_state else "continue_from"
        raise refusal(field, "is for one series, and this job labels several; send each live series as its own job")
    groups = Groups.of(labels, rows)
    if (total := rows + len(groups.rows) * len(job.forecast_times)) > most:
        fault = f"make {total} rows for all series with the readings, and the limit is {most}"
        raise refusal("forecast_times", f"{fault}; {beyond('max_rows', 'use fewer')}")
    return groups


def numeric_codes(missing: Sequence[float | str]) -> list[float]:
    """The numbers among `observations.missing`, whether or not they stand in quotes."""
    texts = [code.strip().replace(",", ".") for code in missing if isinstance(code, str)]
    quoted_numbers = [float(text) for text in texts if re.fullmatch(r"[-+]?\d+(\.\d*)?([eE][-+]?\d+)?", text)]
    return [code for code in missing if not isinstance(code, str)] + quoted_numbers


def _numbered(groups: Groups, parent: Ending | None) -> Sequence[float | str]:
    if parent and not parent.numbered:
        raise refusal(_TIMES, "is required, as the job that this one continues had times; add it")
    times = np.empty(sum(map(len, groups.rows)))
    times[np.concatenate(groups.rows)] = np.concatenate([np.arange(1, len(own) + 1) for own in groups.rows])
    return list((times + (parent.rows if parent else 0)).tolist())
