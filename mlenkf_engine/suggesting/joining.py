"""Joins what the user gave with a draft, and adds what most people want: a fit, smoothing and a forecast."""

import math
from typing import Any

import numpy as np

from mlenkf_engine.admission.horizon import LENGTH_SECONDS
from mlenkf_engine.job import Job, Model
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.clock import UNIT_SECONDS
from mlenkf_engine.schema.fields import validated
from mlenkf_engine.suggesting.readings import Readings
from mlenkf_engine.suggesting.suggestion import Draft, rounded

_FEWEST_READINGS = 2  # for each parameter that is fitted
_MOST_WORK_OF_A_TRIAL, _WORK_OF_A_ROW = 1e8, 500  # the second, besides the cube of the states
_MOST_FORECASTS = 2000
_MOST_SMOOTHED_NUMBERS = 2e7  # rows times the square of the states


def joined(document: dict[str, Any], given: Job, draft: Draft, readings: Readings) -> dict[str, Any]:
    """`given` is the document, checked. The job's `observations` are left empty."""
    own = {name: part for name, part in (document.get("model") or {}).items() if part is not None}
    model = {name: own[name] for name in ["preset"] if name in own} | draft.model | own
    for name, ours in [("parameters", draft.parameters), ("definitions", draft.model.get("definitions"))]:
        model |= {name: ours | own.get(name, {})} if ours else {}
    added = draft.parameters.keys() - own.get("parameters", {}).keys()
    for name in added & given.fit.keys():
        low, high = given.fit[name]
        model["parameters"][name] = float(np.clip(model["parameters"][name], low, high))
    written = written_out(validated(Model, model, within="model"))
    fit, states = {name: bounds for name, bounds in draft.fit.items() if name in added}, len(written.states)

    job: dict[str, Any] = {"model": model, "prior": draft.prior | (document.get("prior") or {}), "observations": {}}
    job["method"] = {"name": "auto"} | document.get("method", {})
    if "fit" in document:
        job["fit"] = fit | document["fit"] if given.fit else {}
    elif fit and (fault := _against_a_fit(readings, states, len(fit))):
        draft.notes.append(f"{fault}, so the parameters are only rough estimates.")
    elif fit:
        job["fit"] = fit
    if not (written.space or given.method.localization) and len(readings.times) * states**2 <= _MOST_SMOOTHED_NUMBERS:
        job["smooth"] = document.get("smooth", True)
    if not (given.forecast_times or readings.inputs.shape[1]):  # nothing is known of the inputs ahead
        job["forecast_horizon"] = document.get("forecast_horizon", _horizon(readings, draft.longest_season))
    if "states" in draft.model and states > 2:
        job["statistics"] = {"covariance": "diagonal"} | document.get("statistics", {})
    return job | {name: part for name, part in document.items() if name not in job}


def _against_a_fit(readings: Readings, states: int, parameters: int) -> str | None:
    are_few = np.sum(~np.isnan(readings.values)) < _FEWEST_READINGS * parameters
    if are_few or (np.nanmin(readings.values, axis=0) == np.nanmax(readings.values, axis=0)).any():
        return "The readings are too few or too alike for a fit"
    if len(readings.times) * (states**3 + _WORK_OF_A_ROW) > _MOST_WORK_OF_A_TRIAL:
        return "A fit to so many rows would take minutes"
    return None


def _horizon(readings: Readings, season: float) -> float | str:
    """A season or two, and else about a tenth of the readings' span."""
    spacing, span = readings.recent_spacing, np.ptp(readings.of_the_longest_series(0)[0])
    length = season * (1 + (span > 6 * season)) if season else max(span / 10, 3 * spacing)
    length = min(length, spacing * max(_MOST_FORECASTS // len(readings.labels or [0]), 1))
    if not readings.unit:
        return rounded(math.ceil(length / spacing - 0.01) * spacing, 4)
    seconds = length * UNIT_SECONDS[readings.unit]
    sizes = sorted(LENGTH_SECONDS.items(), key=lambda each: -each[1])
    unit = next((unit for unit, size in sizes if seconds > 0.99 * size and unit != "quarter"), None)
    count = round(seconds / LENGTH_SECONDS[unit or "second"])
    return f"{count} {unit}{'s' * (count > 1)}" if unit else rounded(length)
