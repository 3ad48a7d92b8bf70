"""Parses how a job's readings are distributed, and refuses what its filter cannot take of that."""

from collections.abc import Mapping
from dataclasses import fields

import numpy as np

from mlenkf_engine.admission.matrices import expect_length, parse_matrix
from mlenkf_engine.admission.values import field_of_reading
from mlenkf_engine.arrays import Flags
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.job import Job, Model
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.distributions import DISTRIBUTIONS, Distribution, Normal, StudentT
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System
from mlenkf_engine.schema.noise import ObservationNoise
from mlenkf_engine.symbolic.calculus import evaluate
from mlenkf_engine.symbolic.graph import ZERO, Expr, apply
from mlenkf_engine.symbolic.parser import parse

_NOISE, _COVARIANCE = "model.observation_noise", "model.observation_covariance"
_MOST_WHITENED = 2**24  # numbers: particles hold a matrix for each row of correlated readings


def parse_noise(
    model: Model, centres: list[Expr], names: Mapping[str, Expr]
) -> tuple[list[Distribution], SparseMatrix]:
    """Each reading's distribution, and the part of their covariance that does not depend on the states."""
    count, noise = len(centres), model.observation_noise
    if noise is not None and model.observation_covariance is not None:
        raise refusal(_NOISE, "cannot stand beside observation_covariance; remove one of the two")
    if noise is None:
        if model.observation_covariance is None:
            raise refusal(_COVARIANCE, "is required; add it, or give observation_noise")
        covariance = parse_matrix(model.observation_covariance, count, "reading", names, _COVARIANCE)
        if covariance.uses(Op.STATE):
            remedy = "give observation_noise, or for errors in proportion use observation_transform"
            raise refusal(_COVARIANCE, f"must not depend on a state; {remedy}")
        variances = (covariance.entries.get((j, j), ZERO) for j in range(count))
        return [Normal(h, apply(Op.SQRT, r)) for h, r in zip(centres, variances, strict=True)], covariance
    if isinstance(noise, list):
        expect_length(noise, count, "reading", _NOISE)
    each = noise if isinstance(noise, list) else [noise] * count
    found = [_distribution(each[j], centres[j], names, _field_of_noise(model, j)) for j in range(count)]
    fixed = {(j, j): variance for j, own in enumerate(found) if not (variance := own.variance).has_states}
    return found, SparseMatrix((count, count), fixed)


def _field_of_noise(model: Model, reading: int) -> str:
    return f"{_NOISE}[{reading}]" if isinstance(model.observation_noise, list) else _NOISE


def _distribution(noise: ObservationNoise, centre: Expr, names: Mapping[str, Expr], field: str) -> Distribution:
    kind, given = DISTRIBUTIONS[noise.distribution], noise.model_dump(exclude={"distribution"}, exclude_none=True)
    wanted = [each.name for each in fields(kind)][1:]
    if extra := [name for name in given if name not in wanted]:
        takes = " and ".join(wanted) or "nothing but the mean"
        raise refusal(f"{field}.{extra[0]}", f"has no meaning for {noise.distribution}, which takes {takes}; remove it")
    if lacking := [name for name in wanted if name not in given]:
        raise refusal(f"{field}.{lacking[0]}", f"is required for {noise.distribution}; add it")
    return kind(centre, *(parse(given[name], names, f"{field}.{name}") for name in wanted))


def check_parameters(job: Job, model: Model, system: System, series: Series) -> None:
    """Those of the distributions that are known beforehand, on the rows that have their reading."""
    for j, distribution in enumerate(system.distributions if model.observation_noise else []):
        is_read, known = ~np.isnan(series.values[:, j]), distribution.parameters
        for name in (name for name, entry in known.items() if not entry.has_states):
            [values] = evaluate([known[name]], series.times, series.inputs)
            if name == "trials":
                is_valid, need = (values >= 0) & (values % 1 == 0), "must be whole and not negative"
            else:
                may_vanish = name == "sd" and job.method.name != "particle"
                is_valid, need = (values >= 0 if may_vanish else values > 0) & (values < np.inf), "must be positive"
            if (is_faulty := is_read & ~is_valid).any():
                when = f", and is not at {series.describe(int(is_faulty.argmax()))}" if values.ndim else ""
                raise refusal(f"{_field_of_noise(model, j)}.{name}", f"{need}{when}; correct it")
            if name == "trials":
                is_too_large = (series.values[:, j] > values) & (series.censoring[:, j] >= 0)
                _forbid(job, series, is_too_large, j, "is more than its trials; correct the count, or trials")


def _forbid(job: Job, series: Series, is_faulty: Flags, reading: int, message: str) -> None:
    if (faulty := series.job_rows[is_faulty[series.observed_rows]]).size:
        raise refusal(field_of_reading(job.observations.values or [], int(faulty.min()), reading), message)


def check_for_filter(job: Job, system: System, series: Series) -> None:
    method, is_censored = job.method, bool(series.censoring.any())
    if is_censored and not system.reading_covariance.is_diagonal:
        raise refusal(_COVARIANCE, "must be diagonal where readings are censored; leave out the correlations")
    if method.name == "particle":
        is_large = len(series) * len(system.observe) ** 2 > _MOST_WHITENED
        if (system.reading_periods.any() or is_large) and not system.reading_covariance.is_diagonal:
            reason = "so many rows and readings" if is_large else "angles"
            raise refusal(_COVARIANCE, f"must be diagonal for {reason} under particle; leave out the correlations")
        return
    needs_moments = is_censored or bool(system.varying_variances)
    for j in range(len(system.observe)):
        if method.name == "kalman":
            remedy = "begin the series with particle" if series.rows_before else "remove method.name, or use particle"
            message = f"is a limit, which kalman cannot take; {remedy}"
            _forbid(job, series, series.censoring[:, j] != 0, j, message)
        else:
            _expect_information(system, j, method.name)
    cannot = "cannot take censored readings, or noise that depends on the states"
    for field, is_given in [("localization", method.localization), ("update", method.update == "square_root")]:
        if is_given and needs_moments:
            raise refusal(f"method.{field}", f"{cannot}; remove it")
    if method.inflation == "adaptive" and is_censored:
        raise refusal("method.inflation", "cannot adapt to censored readings; give a number")


def _expect_information(system: System, reading: int, method: str) -> None:
    """An ensemble's update sees only a reading's mean and variance."""
    distribution, text = system.distributions[reading], quoted(system.observed_texts[reading])
    if reading in system.varying_variances and not distribution.mean.has_states:
        fault = f"the states set only the spread of {text}, and not its mean"
        raise refusal("method.name", f"{method} would learn nothing, as {fault}; use particle")
    if isinstance(distribution, StudentT) and not (distribution.df.op is Op.CONSTANT and distribution.df.value > 2):
        fault = f"the variance of {text}, which student_t has only for a fixed df above 2"
        raise refusal("method.name", f"{method} needs {fault}; use particle")
