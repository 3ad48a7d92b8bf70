"""A job's model: its equation and its readings as graphs, and as matrices where it is linear."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.distributions import Distribution, Normal
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.names import Names


@dataclass(frozen=True)
class System:
    states: list[str]
    parameters: dict[str, float]
    names: Names
    equation: Equation
    after_row: dict[int, Expr]  # the new values of some states
    distributions: list[Distribution]  # of each reading alone, on the scale on which it is compared
    signals: list[Expr]  # the job's `observe`
    observed_texts: list[str]
    reading_covariance: SparseMatrix  # without the variances that depend on the states
    state_periods: Floats  # (d,), 0 for all but angles
    reading_periods: Floats  # (m,)
    log_states: list[int]
    log_readings: list[int]
    # If the states are the points of fields. `equation` is then that of a cell, and `observe` is of these probes.
    field: FieldEquation | None = None
    readout: Readout | None = None

    @cached_property
    def observe(self) -> list[Expr]:
        """The readings' means."""
        return [distribution.mean for distribution in self.distributions]

    @cached_property
    def states_read(self) -> list[int] | None:
        """The state that each reading measures, unless some reading measures anything else."""
        if self.field or any(signal.op is not Op.STATE for signal in self.signals):
            return None
        return [int(signal.value) for signal in self.signals]

    @cached_property
    def varying_variances(self) -> dict[int, Expr]:
        """Of the readings, where they depend on the states."""
        variances = (distribution.variance for distribution in self.distributions)
        return {j: variance for j, variance in enumerate(variances) if variance.has_states}

    def is_gaussian(self, reading: int) -> bool:
        """Normal, with a variance that does not depend on the states."""
        return isinstance(self.distributions[reading], Normal) and reading not in self.varying_variances

    @cached_property
    def has_angles(self) -> bool:
        return bool(np.any(self.state_periods) or np.any(self.reading_periods))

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
        of_probes = (term for probe in probes for term in (probe.value, *(probe.position or [])))
        return [self.observe[index], *self.distributions[index].parameters.values(), *of_probes]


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
    after_row: SparseMatrix | None  # (d, d + 1)
