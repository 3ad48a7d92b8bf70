"""A job checked as a whole and made ready to run. All that can be refused is refused here, without numba."""

import secrets
from dataclasses import dataclass

from pydantic import ValidationError

from mlenkf_engine.errors import JobError, Refusals, refusal
from mlenkf_engine.exact.linear import LinearSystem, linearise
from mlenkf_engine.fields import explain
from mlenkf_engine.job import Job, Method
from mlenkf_engine.prior import Gaussian, build_prior
from mlenkf_engine.reading_noise import ReadingNoise
from mlenkf_engine.schemes import Scheme, schemes_for
from mlenkf_engine.series import Series, build_series
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.parser import parse
from mlenkf_engine.system import System, build_system

_LARGEST_DEFAULT_COVARIANCE = 32


@dataclass(frozen=True)
class Problem:
    job: Job
    system: System
    prior: Gaussian
    series: Series
    reading_noise: ReadingNoise
    expectations: dict[str, Expr]
    schemes: list[Scheme]  # for the ensemble filters
    linear: LinearSystem | None  # for the exact one

    @property
    def seed(self) -> int:
        return self.job.method.seed or 0

    @property
    def wants_covariance(self) -> bool:
        default = "full" if len(self.system.states) <= _LARGEST_DEFAULT_COVARIANCE else "diagonal"
        return (self.job.statistics.covariance or default) == "full"


def check(data: object) -> Job:
    """The job with a seed, if it can be run; otherwise raises JobError."""
    return prepare(data).job


def prepare(data: object) -> Problem:
    try:
        job = Job.model_validate(data)
    except ValidationError as error:
        raise JobError(explain(error)) from None
    if job.method.seed is None:
        job = job.model_copy(update={"method": job.method.model_copy(update={"seed": secrets.randbits(32)})})

    refusals = Refusals()
    with refusals.gather():
        _check_method(job.method)
    with refusals.gather():
        system = build_system(job.model, [])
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
    refusals.raise_any()
    return Problem(job, system, prior, series, reading_noise, expectations, schemes, linear)


def _check_method(method: Method) -> None:
    given = [name for name, field in Method.model_fields.items() if getattr(method, name) != field.default]
    if method.name == "kalman":
        for name in ("step", "members", "replicas", "scheme", "sampling"):
            if name in given:
                raise refusal(f"method.{name}", "has no meaning for kalman, which is exact; remove it")
    elif method.members is None or method.step is None:
        raise refusal("method.members" if method.step else "method.step", "is required; give step and members")
    elif method.name == "enkf" and len(method.members) > 1:
        raise refusal("method.members", "enkf has one level; give one entry, or use mlenkf")
