"""Fills in a job for a table. Whatever the user gave stays as it is."""

from typing import Any

import numpy as np

from mlenkf_engine.admission.admit import admit
from mlenkf_engine.admission.screening import screen
from mlenkf_engine.errors import JobError, refusal
from mlenkf_engine.job import Job, Model, Observations
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.reporting.missing_codes import unmistakable_codes
from mlenkf_engine.schema.fields import nan_as_missing, validated
from mlenkf_engine.suggesting.columns import ColumnChoice, inputs_among
from mlenkf_engine.suggesting.equations import GivenEquations, undefined_names, usual_readings
from mlenkf_engine.suggesting.joining import joined
from mlenkf_engine.suggesting.readings import Readings
from mlenkf_engine.suggesting.structure import structural_model
from mlenkf_engine.suggesting.suggestion import Draft, Preview, Suggestion
from mlenkf_engine.tables.attach import Upload

_BESIDE_A_STRUCTURAL_MODEL = {"parameters", "definitions", "observation_covariance", "observation_transform"}
_PREVIEWED_ROWS = 2000
_MOST_COLUMNS = 4  # for a structural model, each of whose columns takes several parameters


def suggest(document: Any, table: bytes, limits: Limits) -> Suggestion:
    """`document` is any part of a job. Raises JobError where an upload of the suggested job would."""
    screen(document, limits)
    given = _checked(document)
    upload = Upload(table, document.get("observations", {}), limits)
    try:
        with np.errstate(all="ignore"):
            draft, readings = _drafted(given, upload, limits)
            job = joined(document, given, draft, readings) | {"observations": upload.section}
        observations, source, *_ = upload.observations([*readings.names])
        problem = admit(job | {"observations": observations}, Context(limits=limits, source=source))
    except JobError as error:
        raise upload.in_terms_of_table(error) from None
    dates = problem.series.clock.date_format
    source = source.model_copy(update={"date_format": dates.name if dates else None})
    notes = draft.notes + [f"Time is counted in {readings.unit}s."] * bool(readings.unit)
    return Suggestion(job=job, source=source, preview=_preview(upload, readings), notes=notes)


def _checked(document: Any) -> Job:
    """A prior may lack its entries too."""
    prior = document.get("prior") if isinstance(document, dict) else None
    whole = document | {"prior": {"mean": 0, "covariance": 0} | prior} if isinstance(prior, dict) else document
    if (given := validated(Job, whole)).continue_from:
        fault = "leaves nothing to suggest, as the job keeps its parent's model"
        raise refusal("continue_from", f"{fault}; post it to /jobs")
    return given


def _drafted(given: Job, upload: Upload, limits: Limits) -> tuple[Draft, Readings]:
    model = given.model or Model()
    if model.preset is None and model.states is None and model.drift is None:
        return _without_equations(model, upload)
    return _with_equations(model, given, upload, limits)


def _read(upload: Upload, notes: list[str]) -> Readings:
    section, source, *_ = upload.observations(list(upload.asked.value_columns or []))
    readings = Readings.of(validated(Observations, section, within="observations"), source.value_columns)
    if "missing" in upload.section or not (codes := unmistakable_codes(readings.values)):
        return readings
    upload.settle(missing=codes)
    notes.append(f"{', '.join(map(str, codes))} is taken to mean no reading. observations.missing changes that.")
    return _read(upload, notes)


def _in_a_fitting_unit(upload: Upload, readings: Readings) -> Readings:
    if readings.unit and not upload.asked.time_unit:
        readings = readings.in_a_fitting_unit()
        upload.settle(time_unit=readings.unit)
    return readings


def _without_equations(model: Model, upload: Upload) -> tuple[Draft, Readings]:
    if others := model.model_dump(exclude_defaults=True).keys() - _BESIDE_A_STRUCTURAL_MODEL:
        raise refusal("model.states", f"is required beside model.{min(others)}; add the equations, or name a preset")
    choice = ColumnChoice(upload, [None], may_be_fewer=True)
    readings = _in_a_fitting_unit(upload, _read(upload, choice.notes))
    if len(readings.names) > _MOST_COLUMNS:
        remedy = f"name up to {_MOST_COLUMNS}, or write the equations that join them"
        raise refusal("observations.value_columns", f"are too many to find a model for; {remedy}")
    draft = structural_model(readings, model)
    draft.notes[:0] = choice.notes
    return draft, readings


def _with_equations(model: Model, given: Job, upload: Upload, limits: Limits) -> tuple[Draft, Readings]:
    asked = given.observations
    undefined = undefined_names(model, [*asked.inputs, *asked.input_columns])
    if columns := inputs_among(upload.table, [name for name in undefined if name not in given.fit]):
        upload.settle(input_columns=asked.input_columns | columns)
    observe = usual_readings(model)
    choice = ColumnChoice(upload, observe or written_out(model).states, may_be_fewer=not observe)
    choice.notes += [f"{name} is an input, from the column of that name." for name in columns]
    readings = _read(upload, choice.notes)
    if model.preset and model.parameters.keys() <= {"N"}:  # any other numbers were meant for the default unit
        readings = _in_a_fitting_unit(upload, readings)
    # Beside parameters that are listed, an unknown name is more likely a slip.
    wanted = [name for name in undefined if name not in columns and (name in given.fit or not model.parameters)]
    equations = GivenEquations(model, readings, [*asked.inputs, *upload.asked.input_columns], wanted, limits)
    draft = equations.draft(may_reorder=choice.is_order_guessed and not readings.has_limits)
    upload.settle(value_columns=[upload.section["value_columns"][j] for j in equations.readings.order])
    draft.notes[:0] = choice.notes
    return draft, equations.readings


def _preview(upload: Upload, readings: Readings) -> Preview:
    rows = slice(None, None, len(readings.times) // (_PREVIEWED_ROWS * 5 // 4) + 1)
    values, labels = readings.values[rows], readings.labels
    columns = [{"name": c.name, "number": c.number, "kind": c.kind.name.lower()} for c in upload.table.columns]
    return Preview.model_validate(
        {
            "rows": len(readings.times),
            "columns": columns,
            "times": readings.shown[rows].tolist(),
            "values": [list(map(nan_as_missing, row)) for row in values.tolist()],
            "series": [labels[number] for number in readings.series[rows]] if labels else None,
        }
    )
