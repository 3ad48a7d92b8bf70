"""An ensemble whose members are vectors of d states, and whose levels differ in their step."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.taper import Taper
from mlenkf_engine.symbolic.graph import Expr


class StateEnsemble(Ensemble):
    """The states are rows of `members`, between the readings and the draws."""

    def __init__(
        self, program: Program, design: Design, replicas: range, stop: Flags, mesh: Mesh | None = None
    ) -> None:
        """`mesh` stands in for the one that the scheme would take."""
        super().__init__(program, design, replicas, stop)
        self.states = self.members[:, self.rows.first_state : self.rows.first_draw]
        self._stepped_alike = [(self.members, self._segments, self.keys)]
        if design.coupled:
            segments = [self._segments, self.layout.with_half_the_step]
            self._stepped_alike = [*zip(np.split(self.members, 2), segments, np.split(self.keys, 2), strict=True)]

        mesh = program.mesh(design.scheme) if mesh is None else mesh
        self._pieces = np.column_stack([mesh.begins, mesh.lengths, design.steps(mesh)])
        self._first_pieces = mesh.first_pieces.tolist()
        tape, draws, matched = program.step(design.scheme)
        machine = self._machine(tape, self.rows.total)
        self._stepping = kernels.Stepping(machine, self.rows.first_state, self.rows.states, draws, matched)

    def begin(self) -> None:
        prior, parent = self._program.problem.prior, self._program.problem.parent_arrays
        if parent:
            self.states[:] = parent["members"][self._replica_numbers]
            return
        root = prior.spread.reshape(len(prior.mean), -1)
        kernels.draw_prior(self.members, self._segments, self.keys, self.rows.first_state, prior.mean, root)
        self.from_update_scale(0)

    def advance(self, row: int) -> None:
        series, pieces, event = self.series, self._pieces_of(row), self._prediction_event(row)
        if not len(pieces):
            return
        if self.design.scheme == EXACT:
            assert self._program.transitions is not None, "the solver finds them first"
            self.to_update_scale(row)
            weights = self._program.transitions[row]
            kernels.advance_exactly(self.members, self._segments, self.keys, event, self.rows.first_state, weights)
            self.from_update_scale(row)
            return
        start, end, inputs, self.faults = series.starts[row], series.times[row], series.held_inputs[row], 0
        for members, segments, keys in self._stepped_alike:
            self.faults |= kernels.advance(
                members, segments, keys, event, self._stepping, start, end, pieces, inputs, self._stop
            )

    def _pieces_of(self, row: int) -> Floats:
        return self._pieces[self._first_pieces[row] : self._first_pieces[row + 1]]

    def observe(self, row: int) -> None:
        self._evaluate(self._program.observe, row, self.members)

    def to_update_scale(self, row: int) -> None:
        self._evaluate(self._program.to_update_scale, row, self.members)

    def from_update_scale(self, row: int) -> None:
        self._evaluate(self._program.from_update_scale, row, self.members)

    @property
    def size(self) -> int:
        return self.rows.states

    @property
    def values(self) -> Floats:
        return self.states

    def taper(self, row: int) -> Taper | None:
        return self._program.problem.taper

    def joint_moments(self, mean: Floats, covariance: Floats) -> bool:
        first = self.rows.first_reading
        return kernels.covariances(self.members, first, self.members, first, self._segments, mean, covariance)

    def correct(self, gain: Floats) -> None:
        kernels.correct(self.members, self.rows.first_state, self.members, gain)

    def inflate(self, factors: Floats) -> None:
        mean, _ = self.marginals_of_rows(self.rows.first_state, self.rows.states)
        self.states += (factors[:, None, None] - 1) * (self.states - mean[:, :, None])

    def marginals(self, row: int, mean: Floats, variance: Floats) -> bool:
        return kernels.marginals(self.members, self.rows.first_state, self._segments, mean, variance)

    def covariances(self, row: int, mean: Floats, covariance: Floats) -> bool:
        first = self.rows.first_state
        return kernels.covariances(self.members, first, self.members, first, self._segments, mean, covariance)

    def states_of_members(self, row: int) -> Floats:
        return self.states

    def level_differences(self, mean: Floats, variance: Floats) -> None:
        kernels.level_differences(self.members, self.rows.first_state, self._segments, mean, variance)

    def moments_of(self, integrands: tuple[Expr, ...], row: int) -> tuple[Floats, Floats]:
        self._evaluate(self._program.integrands(integrands), row, self.members)
        return self.marginals_of_rows(self.rows.first_draw, len(integrands))

    def kept(self) -> Floats:
        return self.states.copy()

    def kurtoses(self, found: Floats) -> None:
        kernels.kurtoses(self.members, self.rows.first_state, self._segments, found)
