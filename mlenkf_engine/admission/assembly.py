"""Builds a problem from a job whose fields are each valid, and refuses those that do not fit together."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlenkf_engine.admission.fields import FieldSyntax, build_field_prior, check_for_space, expect_inside
from mlenkf_engine.admission.linear import linear_equation, linearise
from mlenkf_engine.admission.localization import build_taper
from mlenkf_engine.admission.method import check_method, check_tolerances, given_design
from mlenkf_engine.admission.prior import build_prior
from mlenkf_engine.admission.reading_noise import build_reading_noise, expect_invertible
from mlenkf_engine.admission.rows import build_series
from mlenkf_engine.admission.system import build_system
from mlenkf_engine.equations.schemes import EXACT, schemes_for
from mlenkf_engine.errors import FieldError, JobError, Refusals, refusal
from mlenkf_engine.fields.schemes import FIELD_SCHEMES
from mlenkf_engine.job import Job, Method, Model, Prior
from mlenkf_engine.problem.problem import Context, Problem
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import LinearEquation, System
from mlenkf_engine.symbolic.parser import parse

_MOST_EXACT_STATES, _MOST_EXACT_NUMBERS = 200, 2**25  # a transition is dense, and all rows' are held at once


def assemble(job: Job, context: Context, series: Series | None = None) -> Problem:
    """A `series` that is given saves reading the job's rows again."""
    (model, prior), method, parent = model_and_prior(job), job.method, context.parent
    refusals, is_kalman = Refusals(), method.name == "kalman"
    inputs = list(parent.inputs if parent else job.observations.inputs)
    with refusals.gather():
        check_method(method)
    with refusals.gather():
        system = build_system(model, inputs, not is_kalman, context.limits)
        check_for_space(job, system.field is not None)
    refusals.raise_any()

    with refusals.gather():
        if system.field:
            field_prior, gaussian = build_field_prior(prior, system.field, system.names)
        else:
            field_prior, gaussian = None, build_prior(prior, system, model.bounds)
    with refusals.gather():
        series = series or build_series(job, prior.time, system, parent)
        reading_noise = build_reading_noise(system.reading_covariance, series)
        if method.update == "square_root":
            expect_invertible(reading_noise, series, method.localization is not None)
    with refusals.gather():
        sources = {f"statistics.expectations.{name}": text for name, text in job.statistics.expectations.items()}
        expected = FieldSyntax(system.field.axes, system.names, len(inputs)).readout(sources) if system.field else None
        integrands = expected.expressions if expected else [parse(s, system.names, f) for f, s in sources.items()]
    with refusals.gather():
        schemes, equation = ([], None) if is_kalman else _schemes(method, system, len(series or []))
        linear_system = linearise(system) if is_kalman else None
    with refusals.gather():
        check_tolerances(method, len(system.variables))
        taper = build_taper(method.localization, system, series) if method.localization and series else None
    refusals.raise_any()
    assert series, "else its refusal was raised"
    if system.field and system.readout and expected:
        readings = [f"model.observe[{j}]" for j in range(len(system.observe))]
        expect_inside(system.readout, readings, system.field.axes, series, ~np.isnan(series.values))
        expect_inside(expected, [*sources], system.field.axes, series, np.ones((len(series), len(sources)), bool))
    design = None if is_kalman else given_design(method, schemes[0], system)
    return Problem(
        job=job,
        context=context,
        system=system,
        prior=gaussian,
        series=series,
        reading_noise=reading_noise,
        expectations=dict(zip(job.statistics.expectations, integrands, strict=True)),
        schemes=schemes[:1] if design else schemes,
        design=design,
        taper=taper,
        linear_system=linear_system,
        linear_equation=equation,
        field_prior=field_prior,
        expected=expected,
    )


def with_parameters(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The same rows and the same choice of schemes, for other values. It refuses those that make no valid model."""
    if not values:
        return problem
    model, _ = model_and_prior(problem.job)
    model = model.model_copy(update={"parameters": model.parameters | {**values}})
    changed = assemble(problem.job.model_copy(update={"model": model}), problem.context, problem.series)
    return replace(changed, schemes=problem.schemes, design=problem.design)


def model_and_prior(job: Job) -> tuple[Model, Prior]:
    if job.model is None or job.prior is None:
        raise JobError(FieldError(name, "is required; add it") for name in ("model", "prior") if not getattr(job, name))
    return job.model, job.prior


def _schemes(method: Method, system: System, rows: int) -> tuple[list[str], LinearEquation | None]:
    """The schemes to consider and, if `exact` is among them, the matrices that it needs."""
    if system.field:
        return [*FIELD_SCHEMES] if method.scheme == "auto" else [method.scheme], None
    if method.scheme == EXACT:
        return [EXACT], _for_the_exact_scheme(system, rows)
    schemes = schemes_for(method.scheme, system.equation, not method.members and method.allocation != "theorem")
    if method.scheme == "auto" and not method.step:  # a job that names a step means it to be taken
        with suppress(JobError):
            return [EXACT, *schemes], _for_the_exact_scheme(system, rows)
    return schemes, None


def _for_the_exact_scheme(system: System, rows: int) -> LinearEquation:
    if len(system.states) > _MOST_EXACT_STATES or rows * len(system.states) ** 2 > _MOST_EXACT_NUMBERS:
        raise refusal("method.scheme", "exact cannot hold the transitions of so many states and rows; use auto")
    return linear_equation(system, "the scheme exact needs a linear equation with additive noise", "use auto")
