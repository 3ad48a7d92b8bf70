"""A line by which a person can tell a job from others: what was read, by which model, in how many rows."""

from collections.abc import Sequence

from mlenkf_engine.errors import printable
from mlenkf_engine.problem.problem import Problem

_MOST_NAMES, _LONGEST_NAME = 3, 40


def describe(problem: Problem, file_name: str | None) -> str:
    job, source, series = problem.job, problem.context.source, problem.series
    assert job.model, "an admitted job has one"
    read = _listed(source.value_columns if source and source.value_columns else problem.system.observed_texts)
    if file_name:
        read += f" in {_shortened(file_name)}"
    rows = "1 row" if len(series.given) == 1 else f"{len(series.given)} rows"
    if series.labels:
        rows += f" of {len(series.labels)} series"
    model = job.model.preset or f"of {_listed(problem.system.variables)}"
    kind = "fitted model" if job.fit else "continued model" if problem.context.parent else "model"
    return f"{read} ({rows}), {kind} {model}"


def _listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - _MOST_NAMES} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(map(_shortened, names[:_MOST_NAMES])) + more


def _shortened(name: str) -> str:
    return printable(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "...")
