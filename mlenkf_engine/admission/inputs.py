"""Known quantities that come with the rows, such as a control or each reading's error bar."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.series import Series
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.graph import Expr, walk


def input_table(
    inputs: Mapping[str, Sequence[float | None]],
    codes: list[float],
    values: Floats,
    order: Integers,
    system: System,
    before: Mapping[str, float] | None,
) -> Floats:
    """(N, k), in that order. An input may be missing only where the readings that alone use it are missing too.

    `codes` mean that a number is missing, but 0 is an ordinary value of an input, such as no dose.
    `before` holds the last values of the job that this one continues.
    """
    if before is not None and before.keys() != inputs.keys():
        names = ", ".join(map(quoted, before)) or "none"
        raise refusal("observations.inputs", f"must be those of the job that this one continues: {names}")
    table = np.empty((len(values), len(inputs)))
    of_readings = _terms_of_readings(system) if inputs else []
    for name, numbers in inputs.items():
        index, field = int(system.names.meanings[name].value), f"observations.inputs.{name}"
        expect_length(numbers, len(values), "row of values", field)
        column = np.array(numbers, dtype=float)
        column[np.isin(column, codes) & (column != 0)] = np.nan
        if (missing := np.isnan(column)).any():
            users = [j for j, terms in enumerate(of_readings) if _uses(terms, index)]
            moves_states = _uses([*system.stepped_terms, *system.after_row.values()], index)
            needed = moves_states | ~np.isnan(values[:, users]).all(axis=1)
            if (missing & needed).any():
                raise refusal(
                    f"{field}[{(missing & needed).argmax()}]", "is missing, but the model needs it; fill it in"
                )
        table[:, index] = _filled(column[order], before[name] if before else None)
    return table


def _filled(column: Floats, before: float | None) -> Floats:
    """Each gap with the last value before it."""
    is_known = ~np.isnan(column)
    earliest = np.nan_to_num(column[is_known.argmax()]) if before is None else before
    return np.asarray(np.append(earliest, column)[np.maximum.accumulate(is_known * np.arange(1, len(column) + 1))])


def expect_first_inputs(terms: list[Expr], series: Series, given: Mapping[str, Sequence[float | None]]) -> None:
    """Those that the prior's terms use must be there on each series' first row, and not filled in."""
    for index, name in enumerate(series.input_names):
        if _uses(terms, index):
            numbers = series.numbers[series.observed_rows]
            rows = series.job_rows[np.searchsorted(numbers, np.arange(len(series.firsts)))]
            for row, value in zip(rows, series.inputs[series.firsts, index], strict=True):
                if given[name][row] != value:
                    raise refusal(
                        f"observations.inputs.{name}[{row}]", "is missing, but the prior needs it; fill it in"
                    )


def _terms_of_readings(system: System) -> list[list[Expr]]:
    terms = [system.terms_of_reading(j) for j in range(len(system.observe))]
    for (j, _), entry in system.reading_covariance.entries.items():
        terms[j].append(entry)
    return terms


def _uses(terms: list[Expr], index: int) -> bool:
    return any(node.op is Op.INPUT and node.value == index for node in walk(terms))
