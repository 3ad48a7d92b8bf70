"""A job's model: its equation and its readings as graphs, and as matrices where it is linear."""

from dataclasses import dataclass
from functools import cached_property

from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.symbolic.graph import Expr


class Names(dict[str, Expr]):
    """What each of the user's names stands for, and which of them any expression has used."""

    def __init__(self) -> None:
        self.used: set[str] = set()

    def __getitem__(self, name: str) -> Expr:
        self.used.add(name)
        return super().__getitem__(name)


@dataclass(frozen=True)
class System:
    states: list[str]
    parameters: dict[str, float]
    names: Names
    equation: Equation
    observe: list[Expr]  # on the scale on which readings are compared
    observed_texts: list[str]
    reading_covariance: SparseMatrix
    log_states: list[int]
    log_readings: list[int]
    # If the states are the points of fields. `equation` is then that of a cell, and `observe` is of these probes.
    field: FieldEquation | None = None
    readout: Readout | None = None

    @property
    def variables(self) -> list[str]:
        """The states as the model names them."""
        return self.field.names if self.field else self.states

    @property
    def points(self) -> int:
        """The states that each of them has in the result."""
        return len(self.states) // len(self.variables)

    @cached_property
    def state_bounds(self) -> dict[int, tuple[float | None, float | None]]:
        points = self.points
        return {i * points + k: limits for i, limits in self.equation.bounds.items() for k in range(points)}

    @property
    def stepped_terms(self) -> list[Expr]:
        return self.field.given if self.field else self.equation.coefficients

    def terms_of_reading(self, index: int) -> list[Expr]:
        probes = self.readout.probes_of(index) if self.readout else []
        return [self.observe[index], *(term for probe in probes for term in (probe.value, *(probe.position or [])))]


@dataclass(frozen=True)
class LinearEquation:
    """dz = drift (z, 1) dt + diffusion dW, where z holds the states, with logarithms for the transformed ones."""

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
