"""Finds the matrices of a linear-Gaussian model in its graphs, or the term that makes it something else.

The coordinates z are the states, with logarithms for those that are transformed.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property

from mlenkf_engine.checking.matrices import SparseMatrix
from mlenkf_engine.checking.system import System
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.symbolic.affine import Affine, NotAffineError, affine, per_unit
from mlenkf_engine.symbolic.graph import add_up
from mlenkf_engine.symbolic.printer import describe


@dataclass(frozen=True)
class LinearEquation:
    """dz = drift (z, 1) dt + diffusion dW."""

    drift: SparseMatrix  # (d, d + 1)
    diffusion: SparseMatrix  # (d, r)

    @cached_property
    def noisy_states(self) -> list[int]:
        """Those that the noise reaches, at once or through the drift."""
        reached = {i for i, _ in self.diffusion.entries}
        while more := {i for i, j in self.drift.entries if j in reached} - reached:
            reached |= more
        return sorted(reached)


@dataclass(frozen=True)
class LinearSystem:
    equation: LinearEquation
    observe: SparseMatrix  # (m, d + 1), of (z, 1)


def linearise(system: System) -> LinearSystem:
    need, remedy = "kalman needs a linear-Gaussian model", "use mlenkf"
    equation, observe = linear_equation(system, need, remedy), []
    for j, entry in enumerate(system.observe):
        with _blaming(system, f"model.observe[{j}]", need, remedy):
            observe.append(affine(entry, system.log_states))
    return LinearSystem(equation, _matrix(observe, len(system.states)))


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
                if diffusion[i, k].states:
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
        term = quoted(describe(error.term, system.names)) + (" on the log scale" if system.log_states else "")
        raise refusal(field, f"{need}, but {term} {fault}; {remedy}") from None


def _matrix(rows: list[Affine], states: int) -> SparseMatrix:
    entries = {(i, j % (states + 1)): entry for i, row in enumerate(rows) for j, entry in row.items()}
    return SparseMatrix((len(rows), states + 1), entries)
