"""A job checked as a whole and made ready to run. No numba is loaded for it."""

import secrets
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from pydantic import BaseModel

from mlenkf_engine.arrays import Floats, unpack
from mlenkf_engine.checking.localization import build_taper
from mlenkf_engine.checking.method import check_method, check_tolerances, given_design
from mlenkf_engine.checking.prior import Gaussian, build_prior
from mlenkf_engine.checking.reading_noise import ReadingNoise
from mlenkf_engine.checking.rows import build_series
from mlenkf_engine.checking.screening import screen
from mlenkf_engine.checking.series import Series
from mlenkf_engine.checking.system import System, build_system
from mlenkf_engine.continuation import Ending
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.equations.forcing import Forcing
from mlenkf_engine.equations.schemes import EXACT, schemes_for
from mlenkf_engine.errors import FieldError, JobError, Refusals, refusal, suggestion
from mlenkf_engine.exact.linear import LinearEquation, LinearSystem, linear_equation, linearise
from mlenkf_engine.fields import validated
from mlenkf_engine.fitting.checks import check_fit, nearby_values
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.job import Job, Method, Model, Prior
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import PRESETS
from mlenkf_engine.result import Source
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.parser import parse

_LARGEST_DEFAULT_COVARIANCE = 32
_MOST_EXACT_STATES, _MOST_EXACT_NUMBERS = 200, 2**25  # a transition is dense, and all rows' are held at once


class Context(BaseModel):
    """What bears on a job besides its own fields."""

    limits: Limits = Limits()
    source: Source | None = None  # how its rows were read from a table
    parent: Ending | None = None  # of the job that it continues


@dataclass(frozen=True)
class Problem:
    job: Job
    context: Context
    system: System
    prior: Gaussian
    series: Series
    reading_noise: ReadingNoise
    expectations: dict[str, Expr]
    schemes: list[str]  # for the ensemble filters
    design: Design | None  # if the job gives its own
    taper: Floats | None  # (m + d, m), on the covariances with the readings
    linear: LinearSystem | None  # for the exact one
    parent_arrays: Mapping[str, Floats] | None = None  # to start from, in place of the prior

    @property
    def limits(self) -> Limits:
        return self.context.limits

    @property
    def seed(self) -> int:
        return self.job.method.seed or 0

    @property
    def lag(self) -> int | None:
        return None if isinstance(self.job.smooth, bool) else self.job.smooth.lag

    @property
    def is_planned(self) -> bool:
        return not (self.design or self.linear)

    @cached_property
    def prior_marginals(self) -> tuple[Floats, Floats]:
        """The means and variances of the states themselves."""
        return lognormal.marginals(self.prior.mean, np.square(self.prior.root).sum(axis=1), self.system.log_states)

    @cached_property
    def forcing(self) -> Forcing:
        return Forcing(self.system.equation.coefficients, self.series.mesh, self.series.held_inputs)

    @cached_property
    def linear_equation(self) -> LinearEquation | None:
        with suppress(JobError):
            return _for_the_exact_scheme(self.system, len(self.series))
        return None

    @property
    def wants_more_than_moments(self) -> bool:
        statistics = self.job.statistics
        return bool(self.job.smooth or self.expectations or statistics.quantiles or statistics.histogram_bins)

    @property
    def wants_covariance(self) -> bool:
        default = "full" if len(self.system.states) <= _LARGEST_DEFAULT_COVARIANCE else "diagonal"
        return (self.job.statistics.covariance or default) == "full"

    def inflations(self, readings: Floats) -> Floats:
        """The factor that each row applied, from the reports (..., 4, m) on its readings."""
        return np.where(readings[..., 3, :].any(axis=-1), self.job.method.inflation, 1.0)

    def continuing(self, arrays: bytes | None) -> "Problem":
        return replace(self, parent_arrays=unpack(arrays)) if arrays else self

    def with_parameters(self, values: Mapping[str, float]) -> "Problem":
        """The same rows and the same choice of schemes, for other values."""
        if not values:
            return self
        model, _ = _sections(self.job)
        job = self.job.model_copy(
            update={"model": model.model_copy(update={"parameters": model.parameters | {**values}})}
        )
        return replace(_assemble(job, self.context, self.series), schemes=self.schemes, design=self.design)


def prepare(data: object, context: Context | None = None) -> Problem:
    context = context or Context()
    screen(data, context.limits)
    job = validated(Job, data)
    if job.continue_from is not None:
        raise refusal(
            "continue_from", "names a job of a service; post this job there, or pass run() the parent's result"
        )
    if job.method.seed is None:
        job = job.model_copy(update={"method": job.method.model_copy(update={"seed": secrets.randbits(32)})})
    problem = _assemble(job, context, None)
    _expect_parameters_used(_sections(job)[0], problem.system)
    if job.smooth and job.method.localization:
        raise refusal("smooth", "needs the whole covariance of the states, which localization gives up; remove one")
    if job.fit:
        check_fit(job, problem.system)
        # A parameter that starts at 0 can hide a nonlinear term, or noise that rules out a scheme.
        nearby = problem.with_parameters(nearby_values(job, problem.system))
        general = _assemble(nearby.job, context, problem.series)
        problem = replace(problem, schemes=general.schemes, design=general.design)
    return problem


def _sections(job: Job) -> tuple[Model, Prior]:
    if job.model is None or job.prior is None:
        raise JobError(FieldError(name, "is required; add it") for name in ("model", "prior") if not getattr(job, name))
    return job.model, job.prior


def _assemble(job: Job, context: Context, series: Series | None) -> Problem:
    (model, prior), method, parent = _sections(job), job.method, context.parent
    refusals, exact = Refusals(), method.name == "kalman"
    with refusals.gather():
        check_method(method)
    with refusals.gather():
        system = build_system(model, list(parent.inputs if parent else job.observations.inputs), not exact)
    refusals.raise_any()

    with refusals.gather():
        gaussian = build_prior(prior, system, model.bounds)
    with refusals.gather():
        series = series or build_series(job, prior.time, system, parent)
        reading_noise = ReadingNoise(system.reading_covariance, series)
    with refusals.gather():
        expectations = {
            name: parse(source, system.names, f"statistics.expectations.{name}")
            for name, source in job.statistics.expectations.items()
        }
    with refusals.gather():
        schemes = [] if exact else _schemes(method, system, len(series or []))
        linear = linearise(system) if exact else None
    with refusals.gather():
        check_tolerances(method, len(system.states))
        taper = build_taper(method.localization, system) if method.localization else None
    refusals.raise_any()
    assert series, "else its refusal was raised"
    design = None if exact else given_design(method, schemes[0], system.equation)
    schemes = schemes[:1] if design else schemes
    return Problem(job, context, system, gaussian, series, reading_noise, expectations, schemes, design, taper, linear)


def _schemes(method: Method, system: System, rows: int) -> list[str]:
    if method.scheme == EXACT:
        _for_the_exact_scheme(system, rows)
        return [EXACT]
    schemes = schemes_for(method.scheme, system.equation)
    if method.scheme == "auto" and not method.step:  # a job that names a step means it to be taken
        with suppress(JobError):
            _for_the_exact_scheme(system, rows)
            return [EXACT, *schemes]
    return schemes


def _for_the_exact_scheme(system: System, rows: int) -> LinearEquation:
    if len(system.states) > _MOST_EXACT_STATES or rows * len(system.states) ** 2 > _MOST_EXACT_NUMBERS:
        raise refusal("method.scheme", "exact cannot hold the transitions of so many states and rows; use auto")
    return linear_equation(system, "the scheme exact needs a linear equation with additive noise", "use auto")


def _expect_parameters_used(model: Model, system: System) -> None:
    """A misspelt parameter of a preset would otherwise leave the default in force."""
    for name in model.parameters:
        if model.preset and name not in system.names.used:
            own = PRESETS[model.preset].parameters
            raise refusal(f"model.parameters.{name}", f"is not used by the preset or the job; {suggestion(name, own)}")
