"""A job checked as a whole and made ready to run. No numba is loaded for it."""

import secrets
from dataclasses import dataclass

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.errors import Refusals, refusal, suggestion
from mlenkf_engine.exact.linear import LinearSystem, linearise
from mlenkf_engine.fields import validated
from mlenkf_engine.job import Job, Model
from mlenkf_engine.limits import Limits
from mlenkf_engine.localization import build_taper
from mlenkf_engine.method import check_method, check_tolerances, given_design
from mlenkf_engine.presets import PRESETS
from mlenkf_engine.prior import Gaussian, build_prior
from mlenkf_engine.reading_noise import ReadingNoise
from mlenkf_engine.result import Source
from mlenkf_engine.schemes import Scheme, schemes_for
from mlenkf_engine.screening import screen
from mlenkf_engine.series import Series, build_series
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.parser import parse
from mlenkf_engine.system import System, build_system

_LARGEST_DEFAULT_COVARIANCE = 32


@dataclass(frozen=True)
class Problem:
    job: Job
    limits: Limits
    source: Source | None
    system: System
    prior: Gaussian
    series: Series
    reading_noise: ReadingNoise
    expectations: dict[str, Expr]
    schemes: list[Scheme]  # for the ensemble filters
    design: Design | None  # if the job gives its own
    taper: Floats | None  # (m + d, m), on the covariances with the readings
    linear: LinearSystem | None  # for the exact one

    @property
    def seed(self) -> int:
        return self.job.method.seed or 0

    @property
    def wants_covariance(self) -> bool:
        default = "full" if len(self.system.states) <= _LARGEST_DEFAULT_COVARIANCE else "diagonal"
        return (self.job.statistics.covariance or default) == "full"


def prepare(data: object, limits: Limits | None = None, source: Source | None = None) -> Problem:
    """`source` says how the rows were read, if they came from a table."""
    limits = limits or Limits()
    screen(data, limits)
    job = validated(Job, data)
    if job.method.seed is None:
        job = job.model_copy(update={"method": job.method.model_copy(update={"seed": secrets.randbits(32)})})

    refusals = Refusals()
    with refusals.gather():
        check_method(job.method)
    with refusals.gather():
        system = build_system(job.model, list(job.observations.inputs))
    refusals.raise_any()

    exact = job.method.name == "kalman"
    with refusals.gather():
        prior = build_prior(job.prior, system)
    with refusals.gather():
        series = build_series(job.observations, job.prior.time, system)
        reading_noise = ReadingNoise(system.reading_covariance, series)
    with refusals.gather():
        expectations = {
            name: parse(source, system.names, f"statistics.expectations.{name}")
            for name, source in job.statistics.expectations.items()
        }
    with refusals.gather():
        schemes = [] if exact else schemes_for(job.method.scheme, system.equation)
        linear = linearise(system) if exact else None
    with refusals.gather():
        check_tolerances(job.method, len(system.states))
        taper = build_taper(job.method.localization, system) if job.method.localization else None
    refusals.raise_any()
    _expect_parameters_used(job.model, system)
    design = None if exact else given_design(job.method, schemes[0], system.equation.noise)
    return Problem(
        job, limits, source, system, prior, series, reading_noise, expectations, schemes, design, taper, linear
    )


def _expect_parameters_used(model: Model, system: System) -> None:
    """A misspelt parameter of a preset would otherwise leave the default in force."""
    for name in model.parameters:
        if model.preset and name not in system.names.used:
            own = PRESETS[model.preset].parameters
            raise refusal(f"model.parameters.{name}", f"is not used by the preset or the job; {suggestion(name, own)}")
