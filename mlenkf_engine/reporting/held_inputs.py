"""Warnings about the inputs, which a forecast holds at their last values."""

from collections.abc import Iterator

from mlenkf_engine.errors import quoted
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice
from mlenkf_engine.symbolic.graph import Expr, walk


def held_inputs(problem: Problem) -> Iterator[Notice]:
    """Warns once of each input whose last value is a guess that the forecast depends on."""
    series = problem.series
    if not (series.forecasts and series.input_names):
        return
    # after_row acts once a row has been reported, so a held value first shows in the second forecast.
    in_after_row = _inputs_in([*problem.system.after_row.values()]) if series.forecasts > 1 else set()
    used = _inputs_in(_terms_of_a_forecast(problem))
    varied = set(varied_inputs(problem))
    last_rows = series.ends[series.firsts] - 1
    for index, name in enumerate(series.input_names):
        last_values = series.inputs[last_rows, index]
        may_be_a_dose = name in varied or not series.inputs[:, index].all()
        # A dose of 0 is simply not given again.
        if index in in_after_row and may_be_a_dose and last_values.any():
            yield _repeated(name)
        elif index in used and name in varied:
            yield _held(name, f", {last_values[0]:g}" if len(last_values) == 1 else " in each series")


def varied_inputs(problem: Problem) -> list[str]:
    """Names the inputs that have changed within a series, in this job or in those that it continues."""
    series, parent = problem.series, problem.context.parent
    earlier = parent.varied_inputs if parent else []
    has_changed = (series.inputs != series.held_inputs).any(axis=0)
    return [name for index, name in enumerate(series.input_names) if has_changed[index] or name in earlier]


def _terms_of_a_forecast(problem: Problem) -> list[Expr]:
    """Lists what a forecast row evaluates, apart from after_row. The prior is not among it."""
    system = problem.system
    terms = [*system.stepped_terms, *system.reading_covariance.entries.values(), *problem.expectations.values()]
    for reading in range(len(system.observe)):
        terms += system.terms_of_reading(reading)
    for probe in problem.expected.probes if problem.expected else []:
        terms += [probe.value, *(probe.position or [])]
    return terms


def _inputs_in(terms: list[Expr]) -> set[int]:
    return {int(node.value) for node in walk(terms) if node.op is Op.INPUT}


def _repeated(name: str) -> Notice:
    return Notice(
        code="repeated_input",
        message=f"The input {quoted(name)} is not 0 on the last row, so after_row applies it again after each "
        "forecast. If it should not, add a row at the same time with no reading and the input 0.",
    )


def _held(name: str, which_value: str) -> Notice:
    return Notice(
        code="held_input",
        message=f"The input {quoted(name)} has varied, but the forecast holds it at its last value{which_value}, and "
        "its variance leaves out any change. To forecast with other values, add rows that have the future times, "
        "those values and no readings, in a job without keep_state.",
    )
