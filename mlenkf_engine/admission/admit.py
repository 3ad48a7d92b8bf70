"""Every check that a job passes before it runs, in their order. No numba is loaded for them."""

import secrets

from mlenkf_engine.admission.assembly import assemble, model_and_prior
from mlenkf_engine.admission.demands import check_demands
from mlenkf_engine.admission.fit import prepare_fit
from mlenkf_engine.admission.screening import screen
from mlenkf_engine.errors import refusal, suggestion
from mlenkf_engine.job import Job, Model
from mlenkf_engine.presets import PRESETS
from mlenkf_engine.problem.problem import Context, Problem
from mlenkf_engine.problem.system import System
from mlenkf_engine.schema.fields import validated


def admit(job: object, context: Context | None = None) -> Problem:
    """Refuses all that can be refused without running the job, and gives it a seed if it has none."""
    problem = prepare(job, context)
    check_demands(problem)
    return problem


def prepare(data: object, context: Context | None = None) -> Problem:
    """The same without counting the job's memory and work, as for one that was admitted before."""
    context = context or Context()
    screen(data, context.limits)
    job = validated(Job, data)
    if job.continue_from is not None:
        raise refusal(
            "continue_from", "names a job of a service; post this job there, or pass run() the parent's result"
        )
    chosen: dict[str, object] = {"seed": secrets.randbits(32)} if job.method.seed is None else {}
    if "name" not in job.method.model_fields_set and _has_other_than_gaussian_readings(job):
        chosen["name"] = "particle"
    job = job.model_copy(update={"method": job.method.model_copy(update=chosen)}) if chosen else job
    problem = assemble(job, context)
    _expect_parameters_used(model_and_prior(job)[0], problem.system)
    if job.smooth and job.method.localization:
        raise refusal("smooth", "needs the whole covariance of the states, which localization gives up; remove one")
    return prepare_fit(problem) if job.fit else problem


def _has_other_than_gaussian_readings(job: Job) -> bool:
    rows = job.observations.values or []
    cells = (cell for row in rows for cell in (row if isinstance(row, list) else [row]))
    return bool(job.model and job.model.observation_noise) or any(isinstance(cell, str) for cell in cells)


def _expect_parameters_used(model: Model, system: System) -> None:
    """A misspelt parameter of a preset would otherwise leave the default in force."""
    for name in model.parameters:
        if model.preset and name not in system.names.used:
            own = PRESETS[model.preset].parameters
            raise refusal(f"model.parameters.{name}", f"is not used by the preset or the job; {suggestion(name, own)}")
