"""What a job leaves behind for another to go on from."""

from collections.abc import Mapping
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
from pydantic import BaseModel

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import refusal

_RECENT_TIMES = 64  # Forecasts follow this many of a series' last distinct times, so a kept state holds as many.
_INHERITED = ("model", "prior", "method", "smooth", "fit", "fit_each")


class KeptEnsemble(BaseModel):
    """The layout of the members that a planned job kept, and the bias that they hold."""

    members: tuple[int, ...]
    replicas: int
    grid: tuple[int, ...]
    bias: float  # of their mean, in units of the tolerance


class Ending(BaseModel):
    """All but the members: enough to check a job that continues."""

    sections: dict[str, Any]  # model, prior, method and statistics, with the fitted values and any given plan
    rows: int  # since the prior, which is where the random streams stand
    time: float
    inputs: dict[str, float]
    numbered: bool  # whether the times were 1, 2, ...
    ensemble: KeptEnsemble | None = None  # if the job had a tolerance in place of a plan
    is_method_named: bool = True  # by the first job, and not chosen for its rows
    subdivisions: int | None = None  # of each step that the adaptive scheme lays out
    time_unit: str | None = None
    origin: datetime | None = None
    date_pattern: str | None = None
    day_first: bool | None = None
    time_zone: str | None = None
    missing: list[float | str] = []
    columns: dict[str, Any] = {}  # the fields of `observations` that name those of the last table
    recent_times: list[float] = []  # of the last rows, over all jobs of the chain
    varied_inputs: list[str] = []  # those that have had more than one value in any job of the chain


class KeptState(NamedTuple):
    ending: Ending
    arrays: bytes  # packed: each replica's members, or the exact filter's mean and root


def recent_times(own: Floats, parent: Ending | None) -> Floats:
    """Returns a series' last distinct times in order, counting those of the jobs that it continues."""
    earlier = (parent.recent_times or [parent.time]) if parent else []
    return np.union1d(earlier, own)[-_RECENT_TIMES:]


def inherit(job: Mapping[str, Any], parent: Ending) -> dict[str, Any]:
    """The job with its parent's model and method, and its statistics, time zone and codes unless it has its own."""
    for name in _INHERITED:
        if job.get(name) not in (None, False):
            reason = "as the job keeps its parent's model, and its tolerance or plan"
            raise refusal(name, f"cannot stand beside continue_from, {reason}; remove it")
    own = {name: part for name, part in job.items() if name not in (*_INHERITED, "continue_from")}
    if isinstance(observations := own.get("observations", {}), dict):
        of_the_source = parent.model_dump(include={"time_zone", "missing"}, exclude_defaults=True)
        own["observations"] = of_the_source | observations
    return parent.sections | own
