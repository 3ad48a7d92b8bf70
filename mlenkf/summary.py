"""A result in a few lines, for the terminal."""

from collections.abc import Iterator
from typing import Any

_MOST_STATES = 10


def summary(result: dict[str, Any]) -> str:
    """`result` is the result's JSON, parsed."""
    return "\n".join(_lines(result))


def _lines(result: dict[str, Any]) -> Iterator[str]:
    plan, accuracy, source = result["plan"], result["accuracy"], result["source"]
    done = f"{len(result['times'])} rows by {plan['method']} in {plan['seconds']:.2g} s"
    yield f"{done}; log-likelihood {result['log_likelihood']:.8g}" + (f"; job {result['id']}" if "id" in result else "")
    if source and source["value_columns"]:
        dates = f", dates {source['date_format']}" if source["date_format"] else ""
        columns, time = ", ".join(map(repr, source["value_columns"][:_MOST_STATES])), source["time_column"]
        yield f"read {columns} against {repr(time) if time else '1 to N'}{dates}"
    if plan["members"]:
        yield "plan: {scheme}, step {step:.4g}, members {members}, {replicas} replicas, seed {seed}".format(**plan)
    if accuracy:
        share = max(
            error / most for error, most in zip(accuracy["estimated_error"], accuracy["tolerance"], strict=True)
        )
        verdict = "met" if accuracy["met"] else "NOT met"
        yield f"accuracy {verdict}: the estimated error of the means is {share:.0%} of the tolerance"
    for name, value in result["fit"]["parameters"].items() if result["fit"] else []:
        error = result["fit"]["standard_errors"][name]
        yield f"fitted {name} = {value:.6g}" + (f" (standard error {error:.3g})" if error else "")
    for label, part in [("at", result), ("forecast for", result["forecast"])]:
        for i, name in enumerate(result["states"][:_MOST_STATES] if part else []):
            mean, deviation = part["mean"][-1][i], part["variance"][-1][i] ** 0.5
            when = str(part["times"][-1]).removesuffix(".0")
            yield f"{name} {label} {when}: {mean:.7g} (standard deviation {deviation:.4g})"
    for warning in result["warnings"]:
        yield f"warning: {warning['message']}"
