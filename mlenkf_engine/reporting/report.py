"""Dresses estimates as a result: covariances positive, probabilities in order, and nothing that is not finite."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from mlenkf_engine.arrays import Floats, RowIndex
from mlenkf_engine.filters.angles import nearest_to, within_a_turn
from mlenkf_engine.filters.estimates import Estimates
from mlenkf_engine.filters.interface import Filtered
from mlenkf_engine.filters.statistics import STATISTICS, statistics_of
from mlenkf_engine.filters.statistics.statistic import Statistic
from mlenkf_engine.gaussians.covariance import diagonal, drop_negative_eigenvalues
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.series import Series
from mlenkf_engine.reporting.autocorrelation import autocorrelation
from mlenkf_engine.reporting.diagnostics import diagnose
from mlenkf_engine.reporting.history import History
from mlenkf_engine.reporting.keeping import keep
from mlenkf_engine.reporting.wide_angles import wide_angles
from mlenkf_engine.result import (
    Distributions,
    Fit,
    Forecast,
    Innovations,
    Marginals,
    Notice,
    Plan,
    Readings,
    Result,
    Sensor,
    Signal,
    Source,
)

_SCALE_REMEDY = "choose units that keep the numbers nearer 1"


def report(problem: Problem, filtered: Filtered, seconds: float, fit: Fit | None, notices: Sequence[Notice]) -> Result:
    """`notices` are those of the fit."""
    statistics, series, system = statistics_of(problem), problem.series, problem.system
    _expect_finite(series, filtered.estimates, statistics)
    rows, found = series.observed_rows, filtered.estimates[series.observed_rows]
    plan = Plan(method=problem.job.method.name, seed=problem.seed, seconds=seconds, **filtered.plan)
    innovations = nearest_to(0, series.values[rows] - found.scores.prediction, system.reading_periods)
    innovations[series.censoring[rows] != 0] = np.nan
    history = History.of(problem, found.scores, innovations)
    log_likelihood = float(found.scores.log_likelihood.sum())
    about_angles = wide_angles(problem, filtered.estimates)
    result = Result(
        states=system.states,
        grid={axis.name: axis.points for axis in system.field.axes} if system.field else None,
        time_unit=series.clock.unit,
        time_zone=problem.job.observations.time_zone,
        source=_source(problem),
        **_described(problem, history, found, rows, statistics),
        readings=_readings(problem),
        predicted=Marginals(
            mean=within_a_turn(found.predicted_mean, system.state_periods),
            variance=np.maximum(found.predicted_variance, 0),
        ),
        innovations=Innovations(
            value=innovations,
            variance=found.scores.variance,
            rejected=found.scores.rejected,
            autocorrelation=autocorrelation(history.used[history.earlier :], series.numbers[rows]),
        ),
        log_likelihood=log_likelihood,
        log_likelihood_error=filtered.log_likelihood_error,
        effective_members=found.effective_members,
        inflation=found.inflation,
        forecast=_forecast(problem, history, filtered.estimates, statistics) if series.forecasts else None,
        smoothed=_smoothed(problem, history, found) if problem.job.smooth else None,
        fit=fit and fit.model_copy(update={"aic": 2 * (sum(map(np.size, problem.fitted.values())) - log_likelihood)}),
        accuracy=filtered.accuracy,
        plan=plan,
        warnings=[*notices, *filtered.notices, *diagnose(problem, found, innovations, history, plan), *about_angles],
    )
    result._kept = keep(problem, filtered.final_state, history) if filtered.final_state else None
    result._was_computed_here = True
    return result


def _forecast(problem: Problem, history: History, estimates: Estimates, statistics: list[Statistic]) -> Forecast:
    rows = problem.series.forecast_rows
    ahead = estimates[rows]
    prediction = _as_the_readings(problem, history, ahead.scores.prediction)
    observed = Marginals(mean=prediction, variance=ahead.scores.variance)
    return Forecast(**_described(problem, history, ahead, rows, statistics), observed=observed)


def _as_the_readings(problem: Problem, history: History, means: Floats) -> Floats:
    """An angle is shown as the readings have it, about 0 or from 0 on."""
    periods = problem.system.reading_periods
    return np.where(history.was_negative, nearest_to(0, means, periods), within_a_turn(means, periods))


def _signal(problem: Problem, history: History, moments: dict[str, Any], found: Estimates, prefix: str = "") -> Signal:
    if states := problem.system.states_read:
        mean, variance = moments["mean"][:, states], moments["variance"][:, states]
    else:
        mean, variance = found.signal[f"{prefix}signal_mean"], found.signal[f"{prefix}signal_variance"]
    gaps = np.where(np.isfinite(mean + variance), 0, np.nan)
    return Signal(mean=_as_the_readings(problem, history, mean) + gaps, variance=np.maximum(variance, 0) + gaps)


def _readings(problem: Problem) -> Readings:
    series = problem.series
    marks = np.array(["", ">", "<"])[series.censoring[series.observed_rows]] if series.censoring.any() else None
    return Readings(
        of=problem.system.observed_texts,
        values=series.given,
        censoring=marks,
        trials=_trials(problem),
        sensors=_sensors(problem),
    )


def _trials(problem: Problem) -> Floats | None:
    series, each = problem.series, [own.parameters.get("trials") for own in problem.system.distributions]
    if not (known := {(0, j): trials for j, trials in enumerate(each) if trials and not trials.has_states}):
        return None
    found = SparseMatrix((1, len(each)), known).at(series.times, series.inputs)[series.observed_rows, 0]
    return np.where([(0, j) in known for j in range(len(each))], found, np.nan)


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


def _sensors(problem: Problem) -> list[Sensor | None] | None:
    system, rows = problem.system, problem.series.observed_rows
    if not (system.field and system.readout):
        return None
    found = system.readout.sensors(system.field.axes, problem.series.times[rows], problem.series.inputs[rows])
    return [Sensor(field=system.variables[each.field], positions=each.positions) if each else None for each in found]


def _described(
    problem: Problem, history: History, found: Estimates, rows: RowIndex, asked: list[Statistic]
) -> dict[str, Any]:
    spread = _asked_for(found.covariance) if problem.wants_covariance else found.variance
    statistics = {kind.field: kind.when_absent for kind in STATISTICS}
    statistics |= {each.field: each.report(found.statistics, found.statistic_errors) for each in asked}
    moments = _moments(problem, rows, found.mean, spread, found.standard_error)
    return moments | statistics | {"signal": _signal(problem, history, moments, found)}


def _smoothed(problem: Problem, history: History, found: Estimates) -> Distributions:
    spread = _asked_for(found.smoothed_covariance if problem.wants_covariance else found.smoothed_variance)
    rows, mean = problem.series.observed_rows, _asked_for(found.smoothed_mean)
    moments = _moments(problem, rows, mean, spread, found.smoothed_error)
    return Distributions(**moments, signal=_signal(problem, history, moments, found, "smoothed_"))


def _moments(problem: Problem, rows: RowIndex, mean: Floats, spread: Floats, error: Floats | None) -> dict[str, Any]:
    """`spread` holds covariances, or only variances."""
    series, covariance = problem.series, drop_negative_eigenvalues(spread) if spread.ndim == 3 else None
    return {
        "times": series.shown[rows],
        "series": np.array(series.labels, dtype=object)[series.numbers[rows]] if series.labels else None,
        "mean": within_a_turn(mean, problem.system.state_periods),
        "variance": np.maximum(spread if covariance is None else diagonal(covariance), 0),
        "covariance": covariance,
        "standard_error": error,
    }


def _expect_finite(series: Series, found: Estimates, statistics: list[Statistic]) -> None:
    for statistic in statistics:
        statistic.expect_finite(found.statistics)
    arrays = {name: values for name, values in vars(found).items() if isinstance(values, np.ndarray)}
    arrays["log-likelihood"] = np.cumsum(found.scores.channels, axis=0)  # its terms may be finite, and not their sum
    arrays |= found.statistics | {f"standard error of the {name}": e for name, e in found.statistic_errors.items()}
    for name, values in arrays.items():
        series.expect_finite(values, f"the {name.replace('_', ' ')}", _SCALE_REMEDY)
