"""Finds the matrices of a linear-Gaussian model in its graphs, or the term that makes it something else.

The coordinates z are the states, with logarithms for those that are transformed.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.problem.system import LinearEquation, LinearSystem, System
from mlenkf_engine.symbolic.affine import Affine, NotAffineError, affine, per_unit
from mlenkf_engine.symbolic.graph import ONE, add_up, apply
from mlenkf_engine.symbolic.printer import describe


def linearise(system: System) -> LinearSystem:
    need, remedy = "kalman needs a linear-Gaussian model", "use mlenkf"
    for j in range(len(system.distributions)):
        if not system.is_gaussian(j):
            fault = f"the noise of {quoted(system.observed_texts[j])} is not normal with a fixed sd"
            raise refusal("model.observation_noise", f"{need}, but {fault}; use particle")
    equation, observe, logs = linear_equation(system, need, remedy), [], system.log_states
    for j, entry in enumerate(system.observe):
        with _blaming(system, f"model.observe[{j}]", need, remedy):
            observe.append(affine(entry, logs))
    after_row: list[Affine] = [{i: ONE} for i in range(len(system.states))]
    for i, entry in system.after_row.items():
        with _blaming(system, f"model.after_row.{system.states[i]}", need, remedy):
            after_row[i] = affine(apply(Op.LOG, entry) if i in logs else entry, logs)
    size = len(system.states)
    return LinearSystem(equation, _matrix(observe, size), _matrix(after_row, size) if system.after_row else None)


def linear_equation(system: System, need: str, remedy: str) -> LinearEquation:
    """`need` and `remedy` word the refusal of any other."""
    equation, logs, size = system.equation, system.log_states, len(system.states)
    if equation.bounds:
        raise refusal("model.bounds", f"{need}, which has no bounds; {remedy}")
    diffusion, drift = {}, []
    with _blaming(system, "model.diffusion", need, remedy, "makes the noise depend on the state"):
        for k, column in enumerate(equation.diffusion):
            for i, entry in column.items():
                diffusion[i, k] = per_unit(entry, i) if i in logs else entry
                if diffusion[i, k].has_states:
                    raise NotAffineError(entry)
    for i, entry in enumerate(equation.drift):
        with _blaming(system, f"model.drift[{i}]", need, remedy):
            if i in logs:  # Itô's formula
                entry = per_unit(entry, i) - add_up(b * b for (row, _), b in diffusion.items() if row == i) / 2
            drift.append(affine(entry, logs))
    return LinearEquation(_matrix(drift, size), SparseMatrix((size, len(equation.diffusion)), diffusion))


@contextmanager
def _blaming(system: System, field: str, need: str, remedy: str, fault: str = "is not linear") -> Iterator[None]:
    try:
        yield
    except NotAffineError as error:
        term = quoted(describe(error.term, system.names.meanings)) + (" on the log scale" if system.log_states else "")
        raise refusal(field, f"{need}, but {term} {fault}; {remedy}") from None


def _matrix(rows: list[Affine], states: int) -> SparseMatrix:
    entries = {(i, j % (states + 1)): entry for i, row in enumerate(rows) for j, entry in row.items()}
    return SparseMatrix((len(rows), states + 1), entries)
