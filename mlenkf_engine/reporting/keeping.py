"""Packs the end of a run, for a later job to continue."""

from mlenkf_engine.arrays import pack
from mlenkf_engine.continuation import Ending, KeptState, recent_times
from mlenkf_engine.filters.interface import FinalState
from mlenkf_engine.job import Job
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.reporting.held_inputs import varied_inputs
from mlenkf_engine.reporting.history import History

_OF_THE_FILTER = {"name", "sampling", "update", "inflation", "localization", "outlier_sigma", "seed"}


def keep(problem: Problem, state: FinalState, history: History) -> KeptState:
    job, series, parent = problem.job, problem.series, problem.context.parent
    sections = job.model_dump(include={"model", "prior", "statistics"}, exclude_unset=True)
    sections["method"] = job.method.model_dump(include=_OF_THE_FILTER) | state.method
    last, clock = series.last_observed, series.clock
    ending = Ending(
        sections=sections,
        rows=series.rows_before + len(series.given),
        time=series.times[last],
        inputs=dict(zip(series.input_names, series.inputs[last], strict=True)),
        numbered=job.observations.times is None and (parent is None or parent.numbered),
        ensemble=state.ensemble,
        is_method_named=parent.is_method_named if parent else _names_its_method(problem.accepted),
        subdivisions=state.subdivisions,
        time_unit=clock.unit,
        origin=clock.origin,
        date_pattern=clock.date_format.pattern if clock.date_format else None,
        time_zone=job.observations.time_zone,
        missing=job.observations.missing,
        day_first=clock.date_format.day_first if clock.date_format else None,
        columns=problem.context.columns or (parent.columns if parent else {}),
        recent_times=recent_times(series.times[series.observed_rows], parent).tolist(),
        varied_inputs=varied_inputs(problem),
    )
    return KeptState(ending, pack(state.arrays | history.to_keep()))


def _names_its_method(job: Job) -> bool:
    return "name" in job.method.model_fields_set and job.method.name != "auto"
