"""Dresses estimates as a result: covariances positive, probabilities in order, and nothing that is not finite."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.gaussians.covariance import diagonal, drop_negative_eigenvalues
from mlenkf_engine.reporting.diagnostics import diagnose
from mlenkf_engine.reporting.estimates import Estimates
from mlenkf_engine.result import (
    Distributions,
    Expectation,
    Forecast,
    Histogram,
    Innovations,
    Marginals,
    Notice,
    Plan,
    Quantiles,
    Readings,
    Result,
    Source,
)
from mlenkf_engine.symbolic.parser import COMPARISONS


def report(problem: Problem, found: Estimates, plan: Plan, notices: list[Notice], **parts: Any) -> Result:
    _expect_finite(problem, found)
    series, last = problem.series, problem.series.observed
    found, ahead, times = found[:last], found[last:], series.shown[:last]
    if len(series) > last:
        observed = Marginals(mean=ahead.reading_mean, variance=ahead.reading_variance)
        parts["forecast"] = Forecast(**_described(problem, ahead, series.shown[last:]), observed=observed)
    if problem.job.smooth:
        spread = _asked_for(found.smoothed_covariance if problem.wants_covariance else found.smoothed_variance)
        moments = _moments(times, _asked_for(found.smoothed_mean), spread, found.smoothed_error)
        parts["smoothed"] = Distributions(**moments)
    innovations = series.values[:last] - found.reading_mean
    return Result(
        states=problem.system.states,
        time_unit=series.clock.unit,
        source=_source(problem),
        **_described(problem, found, times),
        readings=Readings(of=problem.system.observed_texts, values=series.given),
        predicted=Marginals(mean=found.predicted_mean, variance=np.maximum(found.predicted_variance, 0)),
        innovations=Innovations(value=innovations, variance=found.reading_variance, rejected=found.rejected),
        log_likelihood=found.log_likelihood,
        plan=plan,
        warnings=[*notices, *diagnose(problem, found, innovations, plan)],
        **parts,
    )


def _asked_for(values: Floats | None) -> Floats:
    """The job decides what a result holds, so that a run which lacks a part fails instead of leaving it out."""
    if values is None:
        raise LookupError("the run lacks a part of the result")
    return values


def _source(problem: Problem) -> Source | None:
    source = problem.context.source
    if dates := problem.series.clock.date_format:
        return (source or Source()).model_copy(update={"date_format": dates.name})
    return source


def _described(problem: Problem, found: Estimates, times: NDArray[Any]) -> dict[str, Any]:
    spread = _asked_for(found.covariance) if problem.wants_covariance else found.variance
    return _moments(times, found.mean, spread, found.standard_error) | _statistics(problem, found)


def _moments(times: NDArray[Any], mean: Floats, spread: Floats, error: Floats | None) -> dict[str, Any]:
    """`spread` holds covariances, or only variances."""
    covariance = drop_negative_eigenvalues(spread) if spread.ndim == 3 else None
    variance = np.maximum(spread if covariance is None else diagonal(covariance), 0)
    return {"times": times, "mean": mean, "variance": variance, "covariance": covariance, "standard_error": error}


def _statistics(problem: Problem, found: Estimates) -> dict[str, Any]:
    expectations, quantiles, histogram, asked = {}, None, None, problem.job.statistics
    for index, (name, expression) in enumerate(problem.expectations.items()):
        value, errors = _asked_for(found.expectations)[:, index], found.expectation_errors
        expectations[name] = Expectation(
            value=np.clip(value, 0, 1) if expression.op in COMPARISONS else value,
            standard_error=None if errors is None else errors[:, index],
        )
    if asked.quantiles:
        quantiles = Quantiles(
            probabilities=np.array(asked.quantiles),
            values=_asked_for(found.quantiles),
            standard_errors=found.quantile_errors,
        )
    if asked.histogram_bins:
        # Sorting makes a signed measure's distribution function monotone, and never takes it further from the truth.
        below = np.sort(np.clip(_asked_for(found.below_edges), 0, 1), axis=-1)
        probabilities = np.diff(below, axis=-1, prepend=0, append=1)
        histogram = Histogram(edges=_asked_for(found.edges), probabilities=probabilities)
    return {"expectations": expectations, "quantiles": quantiles, "histogram": histogram}


def _expect_finite(problem: Problem, found: Estimates) -> None:
    def fault(what: str, values: Floats, remedy: str) -> FilterError:
        when = problem.series.describe(problem.series.times[np.argwhere(~np.isfinite(values))[0, 0]])
        return FilterError("non_finite", f"{what} is not finite at {when}; {remedy}")

    for index, name in enumerate(problem.expectations):
        if found.expectations is not None and not np.isfinite(found.expectations[:, index]).all():
            remedy = "make it defined wherever the states may lie, for instance with max or where"
            raise fault(f"the expectation {quoted(name)}", found.expectations[:, index], remedy)
    for name, values in vars(found).items():
        if values is not None:
            values = np.cumsum(values, axis=0) if name == "readings" else values
            if not np.isfinite(values).all():
                raise fault(
                    "the log-likelihood" if name == "readings" else f"the {name.replace('_', ' ')}",
                    values,
                    "choose units that keep the numbers nearer 1",
                )
