"""A result in a few lines of text."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations, islice

import numpy as np

from mlenkf.names import hidden_states, signal_names
from mlenkf_engine import Result
from mlenkf_engine.errors import printable
from mlenkf_engine.result import Distributions, Estimated, Fit, SkippedLines

_MOST_NAMES, _MOST_SERIES, _MOST_PAIRS = 10, 20, 5
_MOST_RUNS = 8  # of skipped lines
_STRONG_CORRELATION = 0.8
_ROUNDING = 1e-14  # of the larger of a mean and its deviation: less than that is shown as 0


class Summary(str):
    """Shows its lines, and not their escapes, as the value of a notebook's cell."""

    def __repr__(self) -> str:
        return str(self)


def headline(result: Result, is_suggested: bool) -> str:
    parts = {"fitted": result.fit, "smoothed": result.smoothed, "with a forecast": result.forecast}
    parts_there = [name for name, part in (parts | {"from a suggested job": is_suggested}).items() if part]
    warned = [f"warnings: {', '.join(warning.code for warning in result.warnings)}"] if result.warnings else []
    return ", ".join([f"{_rows(result)} by {result.plan.method}", *parts_there, *warned])


def summary(result: Result, notes: Sequence[str], job_id: str | None) -> str:
    lines = [*(f"suggested: {note}" for note in notes), *_what_ran(result, job_id)]
    lines += _fit(result.fit) if result.fit else []
    for label, part in [("at", result), ("forecast for", result.forecast)]:
        if part:
            when = f"{label} {str(part.times[-1]).removesuffix('.0')}"
            when += "" if part.series is None else f" in series {part.series[-1]!r}"
            lines += [*_signals(result, part, when), *_states(result, part, when)]
    lines += [f"warning: {warning.message}" for warning in result.warnings]
    return "\n".join(map(printable, lines))


def _rows(result: Result) -> str:
    rows = f"{len(result.times)} row{'s' * (len(result.times) > 1)}"
    return rows if result.series is None else f"{rows} of {len(set(result.series))} series"


def _what_ran(result: Result, job_id: str | None) -> Iterator[str]:
    plan, accuracy, source, bar = result.plan, result.accuracy, result.source, result.log_likelihood_error
    likelihood = f"log-likelihood {result.log_likelihood:.8g}" + (f" (error {bar:.2g})" if bar else "")
    likelihood += f", AIC {result.fit.aic:.8g}" if result.fit and result.fit.aic is not None else ""
    yield f"{_rows(result)} by {plan.method} in {plan.seconds:.2g} s; {likelihood}" + (
        f"; job {job_id}" if job_id else ""
    )
    if source and source.value_columns:
        dates = f", dates {source.date_format}" if source.date_format else ""
        columns, time = ", ".join(map(repr, source.value_columns[:_MOST_NAMES])), source.time_column
        yield f"read {columns} against {repr(time) if time else '1 to N'}{dates}"
    if source and any(run.reason != "header" for run in source.lines_skipped):
        yield _skipped(source.lines_skipped)
    if plan.members:
        cells, size = f"grid {plan.grid}, " if plan.grid else "", f"members {plan.members}, {plan.replicas} replicas"
        yield f"plan: {plan.scheme}, {cells}step {plan.step:.4g}, {size}, seed {plan.seed}"
    if accuracy and (plan.members or not accuracy.met):
        verdict, share = "met" if accuracy.met else "NOT met", max(accuracy.estimated_error / accuracy.tolerance)
        yield f"accuracy {verdict}: the estimated error of the means is {share:.0%} of the tolerance"


def _skipped(runs: Sequence[SkippedLines]) -> str:
    shown = [f"{run.first}{f'-{run.last}' * (run.last > run.first)} ({run.reason})" for run in runs[:_MOST_RUNS]]
    rest = ", and more that source.lines_skipped lists" if len(runs) > _MOST_RUNS else ""
    return f"skipped lines {', '.join(shown)}{rest}"


def _fit(fit: Fit) -> Iterator[str]:
    yield from (f"fitted {each}" for each in _estimates(fit))
    for name, derived in fit.derived.items():
        yield f"derived {_estimate(name, derived.value, None, derived.interval)}"
    if pairs := _strongly_correlated(fit):
        yield f"strongly correlated: {', '.join(pairs)}"
    of_series = fit.series or {}
    for label, own in islice(of_series.items(), _MOST_SERIES):
        yield f"fitted in series {label!r}: {', '.join(_estimates(own))}"
    if len(of_series) > _MOST_SERIES:
        yield f"the result's fit.series has the other {len(of_series) - _MOST_SERIES} series"


def _estimates(fit: Estimated) -> Iterator[str]:
    for name, value in fit.parameters.items():
        yield _estimate(name, value, fit.standard_errors[name], fit.intervals.get(name))


def _estimate(name: str, value: float, error: float | None, interval: Sequence[float | None] | None) -> str:
    nearest = min((abs(end - value) for end in interval or [] if end is not None and end != value), default=math.inf)
    digits = 4 + int(math.log10(max(abs(value) / nearest / 10, 1)))  # so that a narrow interval's ends differ
    details = [f"standard error {_rounded(error, 3)}"] if error else []
    if interval:
        low, high = ("an open end" if end is None else _rounded(end, digits) for end in interval)
        details.insert(0, "no 95% interval" if interval[0] is interval[1] is None else f"95% interval {low} to {high}")
    return f"{name} = {value:.{max(digits, 6)}g}" + (f" ({'; '.join(details)})" if details else "")


def _rounded(number: float, digits: int) -> str:
    """15100, and not 1.51e+04."""
    return f"{float(f'{number:.{digits}g}'):.{max(digits, 6)}g}"


def _strongly_correlated(fit: Fit) -> list[str]:
    if fit.correlation is None:
        return []
    names, matrix = list(fit.parameters), np.array(fit.correlation, dtype=float)
    pairs = [pair for pair in combinations(range(len(names)), 2) if abs(matrix[pair]) >= _STRONG_CORRELATION]
    pairs.sort(key=lambda pair: -abs(matrix[pair]))
    return [f"{names[i]} and {names[j]} ({matrix[i, j]:.3f})" for i, j in pairs[:_MOST_PAIRS]]


def _signals(result: Result, part: Distributions, when: str) -> Iterator[str]:
    """One that is simply a state has that state's line."""
    own = [(j, name) for j, name in enumerate(signal_names(result)) if result.readings.of[j] not in result.states]
    for j, name in own[:_MOST_NAMES] if part.signal else []:
        assert part.signal
        yield _value(f"signal {name} {when}", part.signal.mean[-1, j], part.signal.variance[-1, j])


def _states(result: Result, part: Distributions, when: str) -> Iterator[str]:
    means, variances = part.mean[-1], part.variance[-1]
    if result.grid:
        points = math.prod(map(len, result.grid.values()))
        for i in range(0, len(means), points)[:_MOST_NAMES]:
            mean, deviation = means[i : i + points], variances[i : i + points].max() ** 0.5
            extent = f"from {mean.min():.4g} to {mean.max():.4g} (standard deviation up to {deviation:.4g})"
            yield f"{result.states[i].removesuffix('[0]')} {when}: {extent}"
        return
    measured = set(result.readings.of)
    read = [i for i, name in enumerate(result.states) if name in measured]
    for i in [*read, *hidden_states(result)][:_MOST_NAMES]:
        yield _value(f"{result.states[i]} {when}", means[i], variances[i])


def _value(subject: str, mean: float, variance: float) -> str:
    if np.isnan(mean):
        return f"{subject}: undefined"
    size = max(abs(mean), variance**0.5)
    mean, deviation = (0 if abs(number) < _ROUNDING * size else number for number in (mean, variance**0.5))
    return f"{subject}: {mean:.7g} (standard deviation {deviation:.4g})"
