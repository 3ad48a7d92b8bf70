"""Every check that a job passes before it runs, in their order. No numba is loaded for them."""

import secrets
from contextlib import suppress
from dataclasses import replace

from mlenkf_engine.admission.assembly import assemble, model_and_prior
from mlenkf_engine.admission.demands import check_demands
from mlenkf_engine.admission.fit import prepare_fit, suits_particles
from mlenkf_engine.admission.screening import screen
from mlenkf_engine.errors import JobError, refusal, suggestion
from mlenkf_engine.job import Job, Model
from mlenkf_engine.presets import PRESETS, written_out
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
    accepted = _with_method(job, seed=secrets.randbits(32)) if job.method.seed is None else job
    if job.method.name == "auto" and (exact := _for_kalman(accepted, context)):
        return replace(exact, accepted=accepted)
    if job.method.name == "auto" or "name" not in job.method.model_fields_set:
        return replace(_for_members_or_particles(accepted, context), accepted=accepted)
    return replace(_prepared(accepted, context), accepted=accepted)


def _prepared(job: Job, context: Context) -> Problem:
    problem = assemble(job, context)
    _expect_parameters_used(model_and_prior(job)[0], problem.system)
    if job.smooth and job.method.localization:
        raise refusal("smooth", "needs the whole covariance of the states, which localization gives up; remove one")
    return prepare_fit(problem) if job.fit else problem


def _with_method(job: Job, **fields: object) -> Job:
    return job.model_copy(update={"method": job.method.model_copy(update=fields)})


def _for_kalman(job: Job, context: Context) -> Problem | None:
    """None if the exact filter refuses the job, or would leave out a preset's bounds."""
    with suppress(JobError):
        model = model_and_prior(job)[0]
        if written_out(model).bounds.keys() <= model.transform.keys():
            return _prepared(_with_method(job, name="kalman"), context)
    return None


def _for_members_or_particles(job: Job, context: Context) -> Problem:
    """Particles where an ensemble's Gaussian likelihood misleads: for other readings, and for mixed effects."""
    if _has_other_than_gaussian_readings(job) and not (job.method.name == "auto" and _has_fields(job)):
        return _prepared(_with_method(job, name="particle"), context)
    problem = _prepared(_with_method(job, name="mlenkf"), context)
    if problem.has_random_effects and problem.is_planned and suits_particles(problem):
        with suppress(JobError):  # the job may set something that only an ensemble has
            return _prepared(_with_method(job, name="particle"), context)
    return problem


def _has_fields(job: Job) -> bool:
    return bool(job.model and written_out(job.model).space)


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
