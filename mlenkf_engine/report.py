"""Dresses estimates as a result: covariances positive, probabilities in order, and nothing that is not finite."""

from typing import Any

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.covariance import diagonal, drop_negative_eigenvalues
from mlenkf_engine.diagnostics import diagnose
from mlenkf_engine.errors import FilterError, quoted
from mlenkf_engine.estimates import Estimates
from mlenkf_engine.problem import Problem
from mlenkf_engine.result import (
    Accuracy,
    Expectation,
    Histogram,
    Innovations,
    Marginals,
    Notice,
    Plan,
    Quantiles,
    Result,
    Source,
)
from mlenkf_engine.symbolic.parser import COMPARISONS


def report(problem: Problem, found: Estimates, plan: Plan, accuracy: Accuracy | None, notices: list[Notice]) -> Result:
    _expect_finite(problem, found)
    series = problem.series
    return Result(
        states=problem.system.states,
        time_unit=series.clock.unit,
        source=_source(problem),
        **_distributions(problem, found),
        **_statistics(problem, found),
        predicted=Marginals(mean=found.predicted_mean, variance=np.maximum(found.predicted_variance, 0)),
        innovations=Innovations(
            value=series.values - found.reading_mean,
            variance=found.reading_variance,
            rejected=found.rejected,
        ),
        log_likelihood=found.log_likelihood,
        accuracy=accuracy,
        plan=plan,
        warnings=[*notices, *diagnose(problem, found, plan)],
    )


def _source(problem: Problem) -> Source | None:
    if dates := problem.series.clock.date_format:
        return (problem.source or Source()).model_copy(update={"date_format": dates.name})
    return problem.source


def _distributions(problem: Problem, found: Estimates) -> dict[str, Any]:
    covariance = None if found.covariance is None else drop_negative_eigenvalues(found.covariance)
    return {
        "times": problem.series.shown,
        "mean": found.mean,
        "variance": np.maximum(found.variance if covariance is None else diagonal(covariance), 0),
        "covariance": covariance,
        "standard_error": found.standard_error,
    }


def _statistics(problem: Problem, found: Estimates) -> dict[str, Any]:
    expectations, quantiles, histogram = {}, None, None
    if found.expectations is not None:
        for index, (name, expression) in enumerate(problem.expectations.items()):
            value, errors = found.expectations[:, index], found.expectation_errors
            expectations[name] = Expectation(
                value=np.clip(value, 0, 1) if expression.op in COMPARISONS else value,
                standard_error=None if errors is None else errors[:, index],
            )
    if found.quantiles is not None:
        quantiles = Quantiles(probabilities=np.array(problem.job.statistics.quantiles), values=found.quantiles)
    if found.edges is not None and found.below_edges is not None:
        # Sorting makes a signed measure's distribution function monotone, and never takes it further from the truth.
        below = np.sort(np.clip(found.below_edges, 0, 1), axis=-1)
        histogram = Histogram(edges=found.edges, probabilities=np.diff(below, axis=-1, prepend=0, append=1))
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
