"""Builds a problem from a job whose fields are each valid, and refuses those that do not fit together."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlenkf_engine.admission.fields import FieldSyntax, build_field_prior, check_for_space, expect_inside
from mlenkf_engine.admission.linear import linear_equation, linearise
from mlenkf_engine.admission.localization import build_taper
from mlenkf_engine.admission.method import check_method, check_tolerances, given_design
from mlenkf_engine.admission.noise import check_for_filter, check_parameters
from mlenkf_engine.admission.prior import build_priors, parse_prior
from mlenkf_engine.admission.reading_noise import build_reading_noise, check_reading_noise
from mlenkf_engine.admission.rows import build_series, with_own_parameters
from mlenkf_engine.admission.system import build_system
from mlenkf_engine.equations.schemes import EXACT, schemes_for
from mlenkf_engine.errors import FieldError, JobError, Refusals, quoted, refusal, suggestion
from mlenkf_engine.fields.schemes import FIELD_SCHEMES
from mlenkf_engine.job import Job, Method, Model, Prior
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.presets import written_out
from mlenkf_engine.problem.problem import Context, Parameters, Problem
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import LinearEquation, System
from mlenkf_engine.symbolic.calculus import substitute
from mlenkf_engine.symbolic.graph import Expr, apply, state
from mlenkf_engine.symbolic.parser import parse

_MOST_EXACT_STATES, _MOST_EXACT_NUMBERS = 200, 2**25  # a transition is dense, and all rows' are held at once


def assemble(job: Job, context: Context, series: Series | None = None, own: Parameters | None = None) -> Problem:
    """A `series` that is given saves reading the job's rows again. `own` has values for the names in `fit_each`."""
    (model, prior), method, parent = model_and_prior(job), job.method, context.parent
    refusals, is_kalman = Refusals(), method.name == "kalman"
    inputs = list(parent.inputs if parent else job.observations.inputs)
    with refusals.gather():
        check_method(method)
    with refusals.gather():
        _check_fit_each(job, model)
        system = build_system(model, inputs, job.fit_each, not is_kalman, context.limits)
        check_for_space(job, system.field is not None)
    refusals.raise_any()

    field_prior, of_prior, priors = None, None, None
    with refusals.gather():
        if system.field:
            field_prior, priors = build_field_prior(prior, system.field, system.names)
        else:
            of_prior = parse_prior(prior, system)
    with refusals.gather():
        series = series or build_series(job, prior.time, system, context)
        values = {**system.parameters, **(own or {})}
        series = with_own_parameters(series, {name: values[name] for name in job.fit_each})
        check_parameters(job, model, system, series)
        check_for_filter(job, system, series)
        reading_noise = build_reading_noise(system.reading_covariance, series)
        check_reading_noise(method, system, reading_noise, series)
    with refusals.gather():
        if series and of_prior:
            priors = build_priors(of_prior, system, model.bounds, series, job.observations)
    with refusals.gather():
        sources = {f"statistics.expectations.{name}": text for name, text in job.statistics.expectations.items()}
        expected = FieldSyntax(system.field.axes, system.names, len(inputs)).readout(sources) if system.field else None
        integrands = expected.expressions if expected else _integrands(sources, system)
    with refusals.gather():
        schemes, equation = ([], None) if is_kalman else _schemes(method, system, len(series or []))
        linear_system = linearise(system) if is_kalman else None
    with refusals.gather():
        check_tolerances(method, len(system.variables))
        taper = build_taper(method.localization, system, series) if method.localization and series else None
    refusals.raise_any()
    assert series, "else its refusal was raised"
    assert priors, "else its refusal was raised"
    if system.field and system.readout and expected:
        readings = [f"model.observe[{j}]" for j in range(len(system.observe))]
        expect_inside(system.readout, readings, system.field.axes, series, ~np.isnan(series.values))
        expect_inside(expected, [*sources], system.field.axes, series, np.ones((len(series), len(sources)), bool))
    design = None if is_kalman else given_design(method, schemes[0], system)
    return Problem(
        job=job,
        accepted=job,
        context=context,
        system=system,
        priors=priors,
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


def with_parameters(problem: Problem, values: Parameters) -> Problem:
    """The same rows and the same choice of schemes, for other values. It refuses those that make no valid model."""
    if not values:
        return problem
    changed = assembled_with(problem, values)
    return replace(changed, schemes=problem.schemes, design=problem.design)


def assembled_with(problem: Problem, values: Parameters) -> Problem:
    job, (model, _) = problem.job, model_and_prior(problem.job)
    shared = {name: value for name, value in values.items() if name not in job.fit_each}
    model = model.model_copy(update={"parameters": model.parameters | shared})
    return assemble(job.model_copy(update={"model": model}), problem.context, problem.series, values)


def _check_fit_each(job: Job, model: Model) -> None:
    for place, name in enumerate(job.fit_each):
        if name not in job.fit:
            known = f", or {suggestion(name, job.fit)}" if job.fit else ""
            raise refusal(f"fit_each[{place}]", f"{quoted(name)} is not in fit; give it bounds there{known}")
        if name in job.fit_each[:place]:
            raise refusal(f"fit_each[{place}]", f"{quoted(name)} stands twice; remove one")
        if name not in written_out(model).parameters:
            raise refusal(f"fit.{name}", f"{quoted(name)} is not a parameter; give it a value in model.parameters")
    if job.fit_each and job.observations.series is None:
        raise refusal("fit_each", "needs several series; add observations.series or series_column, or remove it")


def _integrands(sources: Mapping[str, float | str], system: System) -> list[Expr]:
    """They see an angle as the result reports it."""
    angles = {i: apply(Op.MOD, state(i), period) for i, period in enumerate(system.state_periods) if period}
    return substitute([parse(source, system.names, field) for field, source in sources.items()], angles)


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
