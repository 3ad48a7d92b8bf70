"""Sorts out a call's job and data, and gives both in the form in which they are posted."""

import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from mlenkf.inputs.cells import in_units, is_duration, is_missing, is_pandas
from mlenkf.inputs.document import Writer
from mlenkf.inputs.frame import Column, Frame, expect_one_index, frame_of, is_sequence, items_of
from mlenkf.inputs.table import Table
from mlenkf.inputs.zones import zone_of
from mlenkf_engine import Job, JobError
from mlenkf_engine.admission.strict_json import parse_json
from mlenkf_engine.errors import refusal
from mlenkf_engine.job import Model
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.clock import UNIT_SECONDS
from mlenkf_engine.schema.fields import validated

JobOrData: TypeAlias = Any  # a dict, a `Job` or the path of a JSON file; or, if nothing follows it, the data
Data: TypeAlias = Any  # a table's path, bytes or open file, a DataFrame, a Series, an array, a list, a dict of columns


class SuggestedJob(dict[str, Any]):
    """An ordinary job, to run as it is or to edit. `notes` say what was chosen, and why."""

    notes: list[str]


class Request(NamedTuple):
    document: dict[str, Any]
    table: bytes | None
    duration_unit: str | None = None  # if the times were durations, which the engine knows only as numbers
    notes: tuple[str, ...] = ()  # of the suggestion that completed it

    @property
    def lacks_parts(self) -> bool:
        """Whether a suggestion must complete it. Any other fault is for the engine to name."""
        model, prior = (self.document.get(name) or {} for name in ("model", "prior"))
        if self.table is None or "continue_from" in self.document or not isinstance(model, dict):
            return False
        has_noise = any(model.get(name) is not None for name in ("observation_covariance", "observation_noise"))
        return not has_noise or (isinstance(prior, dict) and not {"mean", "covariance"} <= prior.keys())

    @property
    def table_to_suit(self) -> bytes:
        if self.table is None:
            raise refusal("data", "is required for a suggestion; pass the readings there, and not in the job")
        return self.table

    def completed(self, job: dict[str, Any], notes: list[str]) -> "Request":
        of_the_unit = [f"The durations count in {self.duration_unit}s."] if self.duration_unit else []
        return self._replace(document=job, notes=(*of_the_unit, *notes))

    def as_suggested_job(self) -> SuggestedJob:
        """To be passed again beside the same data."""
        job = SuggestedJob(self.document)
        job.notes = list(self.notes)
        if self.duration_unit:
            job["observations"] = job.get("observations", {}) | {"time_unit": self.duration_unit}
        return job


def request_of(job: JobOrData, data: Data, continues: bool = False) -> Request:
    if isinstance(job, Request):  # the command's, which is JSON already and must be judged as a service would
        return job
    if data is None and not _is_job(job):
        job, data = None, job
    if job is None and data is None:
        raise refusal("data", "is required, as there is no job; give one or both")
    document = _document(job)
    continues = continues or document.get("continue_from") is not None
    if is_pandas(document.get("observations"), "DataFrame", "Series") and data is None:
        data = document.pop("observations")
    if not isinstance(given := document.get("observations", {}), Mapping):
        raise refusal("observations", "must be a dict, as in {'values': [0.4, 0.7]}; pass a table as data")
    observations, readings = dict(given), _readings(document)
    expect_one_index({"data": data} | _columns_in(observations))

    file, table = _file(data), None
    if data is not None and file is None:
        table = Table(frame_of(data, "data"), observations, readings, continues)
    elif data is None and is_pandas(observations.get("values"), "DataFrame", "Series"):
        table = _values_as_table(observations, readings, continues)
    if is_sequence(observations.get("times")):
        observations["times"] = items_of(observations["times"])
    times = table.time.cells if table and table.time else observations.get("times")
    unit = _settle_clock(observations, times if isinstance(times, list) else [], "model" in document or continues)
    observations |= table.fields if table else {}
    document = Writer(unit).plain(document | ({"observations": observations} if observations else {}))
    return Request(document, table.as_json(unit) if table else file, unit)


def _is_job(job: object) -> bool:
    if isinstance(job, str | os.PathLike):
        return Path(job).suffix.lower() == ".json"
    return isinstance(job, Mapping | Job)


def _document(job: object) -> dict[str, Any]:
    if isinstance(job, str | os.PathLike):
        job = parse_json(_read(job, "job"))
    if isinstance(job, Job):
        return job.model_dump(exclude_unset=True)
    if job is not None and not isinstance(job, Mapping):
        raise refusal("job", "must be a dict, or a JSON object in a file; the readings come second, as data")
    return dict(job or {})


def _file(data: object) -> bytes | None:
    if isinstance(data, str | os.PathLike):
        return _read(data, "data")
    if isinstance(data, bytes | bytearray):
        return bytes(data)
    if not callable(read := getattr(data, "read", None)):
        return None
    return content.encode() if isinstance(content := read(), str) else bytes(content)


def _read(path: str | os.PathLike[str], field: str) -> bytes:
    if isinstance(path, str) and re.search(r"^\s*\{|^\w+://|\n", path):
        remedy = "pass a job as a dict, and a table as a path, as bytes, or as what pandas.read_csv gives"
        raise refusal(field, f"is text or a URL, and not the path of a file; {remedy}")
    return Path(path).expanduser().read_bytes()


def _readings(document: dict[str, Any]) -> list[object]:
    with suppress(JobError):  # the engine names that fault, or a suggestion mends it
        model = validated(Model, Writer(None).plain(document.get("model"), "model"))
        return [*(model.observe or written_out(model).states)]
    return []


def _columns_in(observations: dict[str, Any]) -> dict[str, object]:
    columns = {f"observations.{name}": observations.get(name) for name in ("values", "times", "series", "inputs")}
    if isinstance(inputs := observations.get("inputs"), Mapping):
        columns |= {f"observations.inputs.{name}": column for name, column in inputs.items()}
    return columns


def _values_as_table(observations: dict[str, Any], readings: list[object], continues: bool) -> Table | None:
    """`values` of pandas bring their own times, unless the job has others. Columns named as the readings go by name."""
    values = observations["values"]
    if values.ndim == 2 and sorted(map(str, values.columns)) == sorted(map(str, readings)) and values.columns.is_unique:
        values = observations["values"] = values.rename(columns=str)[list(map(str, readings))]
    if observations.get("times") is not None:
        return None
    frame = frame_of(observations.pop("values"), "observations.values")
    if len(frame.columns) == len(readings):
        observations.setdefault("value_columns", list(map(frame.name_of, frame.columns)))
    if (labels := observations.pop("series", None)) is not None:
        column = Column("observations.series", items_of(labels) if is_sequence(labels) else [], "series")
        if len(column.cells) != len(values):
            raise refusal("observations.series", f"must be a list with a label for each of the {len(values)} rows")
        frame, observations["series_column"] = Frame([*frame.columns, column], frame.levels), column.name
    return Table(frame, observations, readings, continues)


def _settle_clock(observations: dict[str, Any], times: list[Any], has_model: bool) -> str | None:
    """Gives the job the dates' zone. For durations, takes their unit out of the job and returns it."""
    first = next((time for time in times if not is_missing(time)), None)
    if observations.get("time_zone") is None and (zone := zone_of(first)):
        observations["time_zone"] = zone
    if not is_duration(first):
        return None
    if (unit := observations.pop("time_unit", None)) is None and not has_model:
        seconds = [in_units(time, "second", "data") for time in times if is_duration(time) and not is_missing(time)]
        span = max(seconds) - min(seconds)
        return next((unit for unit in ("day", "hour", "minute") if 3 * UNIT_SECONDS[unit] <= span), "second")
    if not (isinstance(unit, str) and unit in UNIT_SECONDS):
        remedy = f"set it to the unit of the model's t, one of {', '.join(UNIT_SECONDS)}"
        raise refusal("observations.time_unit", f"is needed, as the times are durations; {remedy}")
    return unit
