"""Known quantities that come with the rows, such as a control or each reading's error bar."""

from collections.abc import Mapping, Sequence

import numpy as np

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.graph import ZERO, Expr, walk


def input_table(
    inputs: Mapping[str, Sequence[float | None]],
    codes: list[float],
    values: Floats,
    system: System,
    before: Mapping[str, float] | None,
) -> Floats:
    """(N, k). An input may be missing only where the readings that alone use it are missing too.

    `codes` mean that a number is missing, but 0 is an ordinary value of an input, such as no dose.
    `before` holds the last values of the job that this one continues.
    """
    if before is not None and before.keys() != inputs.keys():
        names = ", ".join(map(quoted, before)) or "none"
        raise refusal("observations.inputs", f"must be those of the job that this one continues: {names}")
    table = np.empty((len(values), len(inputs)))
    of_readings = _terms_of_readings(system) if inputs else []
    for name, numbers in inputs.items():
        index, field = int(system.names.get(name, ZERO).value), f"observations.inputs.{name}"
        expect_length(numbers, len(values), "row of values", field)
        column = np.array(numbers, dtype=float)
        column[np.isin(column, codes) & (column != 0)] = np.nan
        if (missing := np.isnan(column)).any():
            users = [j for j, terms in enumerate(of_readings) if _uses(terms, index)]
            needed = _uses(system.stepped_terms, index) | ~np.isnan(values[:, users]).all(axis=1)
            if (missing & needed).any():
                raise refusal(
                    f"{field}[{(missing & needed).argmax()}]", "is missing, but the model needs it; fill it in"
                )
            earliest = before[name] if before else np.nan_to_num(column[missing.argmin()])
            column = np.append(earliest, column)[np.maximum.accumulate(~missing * np.arange(1, len(column) + 1))]
        table[:, index] = column
    return table


def _terms_of_readings(system: System) -> list[list[Expr]]:
    terms = [system.terms_of_reading(j) for j in range(len(system.observe))]
    for (j, _), entry in system.reading_covariance.entries.items():
        terms[j].append(entry)
    return terms


def _uses(terms: list[Expr], index: int) -> bool:
    return any(node.op is Op.INPUT and node.value == index for node in walk(terms))
