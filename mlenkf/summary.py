"""A result in a few lines, for the terminal."""

import math
from collections.abc import Iterator
from itertools import islice
from typing import Any

_MOST_STATES, _MOST_SERIES = 10, 20


def summary(result: dict[str, Any]) -> str:
    """`result` is the result's JSON, parsed."""
    return "\n".join(_lines(result))


def _lines(result: dict[str, Any]) -> Iterator[str]:
    plan, accuracy, source = result["plan"], result["accuracy"], result["source"]
    series, bar = result.get("series"), result.get("log_likelihood_error")
    rows = f"{len(result['times'])} rows" + (f" of {len(set(series))} series" if series else "")
    likelihood = f"log-likelihood {result['log_likelihood']:.8g}" + (f" (error {bar:.2g})" if bar else "")
    done = f"{rows} by {plan['method']} in {plan['seconds']:.2g} s; {likelihood}"
    yield done + (f"; job {result['id']}" if "id" in result else "")
    if source and source["value_columns"]:
        dates = f", dates {source['date_format']}" if source["date_format"] else ""
        columns, time = ", ".join(map(repr, source["value_columns"][:_MOST_STATES])), source["time_column"]
        yield f"read {columns} against {repr(time) if time else '1 to N'}{dates}"
    if plan["members"]:
        cells = f"grid {plan['grid']}, " if plan.get("grid") else ""
        yield "plan: {scheme}, {}step {step:.4g}, members {members}, {replicas} replicas, seed {seed}".format(
            cells, **plan
        )
    if accuracy:
        share = max(
            error / most for error, most in zip(accuracy["estimated_error"], accuracy["tolerance"], strict=True)
        )
        verdict = "met" if accuracy["met"] else "NOT met"
        yield f"accuracy {verdict}: the estimated error of the means is {share:.0%} of the tolerance"
    if fit := result["fit"]:
        yield from (f"fitted {each}" for each in _estimates(fit))
        of_series = fit.get("series") or {}
        for label, own in islice(of_series.items(), _MOST_SERIES):
            yield f"fitted in series {label!r}: {', '.join(_estimates(own))}"
        if len(of_series) > _MOST_SERIES:
            yield f"--output FILE.json has the other {len(of_series) - _MOST_SERIES} series"
    for label, part in [("at", result), ("forecast for", result["forecast"])]:
        if part:
            when = f"{label} {str(part['times'][-1]).removesuffix('.0')}"
            when += f" in series {series[-1]!r}" if series else ""
            yield from islice(_states(result, part["mean"][-1], part["variance"][-1], when), _MOST_STATES)
    for warning in result["warnings"]:
        yield f"warning: {warning['message']}"


def _estimates(fit: dict[str, Any]) -> Iterator[str]:
    for name, value in fit["parameters"].items():
        error = fit["standard_errors"][name]
        yield f"{name} = {value:.6g}" + (f" (standard error {error:.3g})" if error else "")


def _states(result: dict[str, Any], means: list[float], variances: list[float], when: str) -> Iterator[str]:
    points = math.prod(map(len, (result.get("grid") or {}).values()))
    for i in range(0, len(means), points):
        name, mean, deviation = result["states"][i], means[i : i + points], max(variances[i : i + points]) ** 0.5
        if points == 1:
            yield f"{name} {when}: {mean[0]:.7g} (standard deviation {deviation:.4g})"
        else:
            extent = f"from {min(mean):.4g} to {max(mean):.4g}"
            yield f"{name.removesuffix('[0]')} {when}: {extent} (standard deviation up to {deviation:.4g})"
