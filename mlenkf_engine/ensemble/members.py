"""A batch of replicas of the multilevel ensemble, and the things that can be done to all their members."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.layout import Layout, aligned_zeros, machine_for
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.kernels.machine import Machine
from mlenkf_engine.symbolic.tape import Tape


class Ensemble:
    """Each method treats every replica alone; they share only the calls, which would otherwise be the cost."""

    def __init__(
        self, program: Program, design: Design, replicas: range, stop: Flags, mesh: Mesh | None = None
    ) -> None:
        self.program, self.design, self.rows = program, design, program.rows
        self.layout = Layout(program, design)
        self._replicas = list(replicas) * (1 + design.twins)  # all coarse twins, then all fine ones
        self.members = aligned_zeros(len(self._replicas), self.rows.total, self.layout.columns)
        self.states = self.members[:, self.rows.readings : self.rows.first_draw]
        self.faults = 0  # a bit for each operation that met a negative number in the last tape
        self._series = program.problem.series
        self._segments, self._stop = self.layout.segments, stop
        base = np.random.SeedSequence([program.problem.seed, design.streams]).generate_state(1, np.uint64)
        self.keys = base + np.array(self._replicas, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        self._stepped_alike = [(self.members, self._segments, self.keys)]
        if design.twins:
            segments = [self._segments, self.layout.of_fine_twin]
            self._stepped_alike = [*zip(np.split(self.members, 2), segments, np.split(self.keys, 2), strict=True)]
        mesh = program.mesh(design.scheme) if mesh is None else mesh
        self._pieces = np.column_stack([mesh.begins, mesh.lengths, design.steps(mesh)])
        self._first_pieces = mesh.first_pieces.tolist()
        self._machines: dict[int, Machine] = {}
        tape, draws, matched = program.step(design.scheme)
        self._stepping = kernels.Stepping(self._machine(tape), self.rows.readings, self.rows.states, draws, matched)

    def begin(self) -> None:
        """Draw from the prior, or take up a parent's members."""
        prior, parent = self.program.problem.prior, self.program.problem.parent_arrays
        if parent:
            self.states[:] = parent["members"][self._replicas]
            return
        kernels.draw_prior(self.members, self._segments, self.keys, self.rows.readings, prior.mean, prior.root)
        self.evaluate(self.program.from_update_scale, 0)

    def advance(self, row: int) -> None:
        """Step every member through the interval that ends at this row."""
        series, pieces, event = self._series, self._pieces_of(row), self._prediction_event(row)
        if not len(pieces):
            return
        if self.design.scheme == EXACT:
            assert self.program.transitions is not None, "the solver finds them first"
            self.evaluate(self.program.to_update_scale, row)
            weights = self.program.transitions[row]
            kernels.advance_exactly(self.members, self._segments, self.keys, event, self.rows.readings, weights)
            self.evaluate(self.program.from_update_scale, row)
            return
        start, end, inputs, self.faults = series.starts[row], series.times[row], series.held_inputs[row], 0
        for members, segments, keys in self._stepped_alike:
            self.faults |= kernels.advance(
                members, segments, keys, event, self._stepping, start, end, pieces, inputs, self._stop
            )

    def _pieces_of(self, row: int) -> Floats:
        return self._pieces[self._first_pieces[row] : self._first_pieces[row + 1]]

    def _prediction_event(self, row: int) -> int:
        """Names its random streams. The prior has 0, and an update the number after its prediction's."""
        return 2 * (self._series.rows_before + row) + 1

    def evaluate(self, tape: Tape, row: int) -> None:
        """Run a tape once, with this row's time and inputs."""
        if len(tape.body):
            series = self._series
            self.faults = kernels.evaluate(self.members, self._machine(tape), series.times[row], series.inputs[row])

    def marginals(self, first: int, mean: Floats, variance: Floats) -> bool:
        return kernels.marginals(self.members, first, self._segments, mean, variance)

    def kurtoses(self, found: Floats) -> None:
        kernels.kurtoses(self.members, self.rows.readings, self._segments, found)

    def covariances(self, first: int, mean: Floats, covariance: Floats) -> bool:
        return kernels.covariances(self.members, first, self.members, first, self._segments, mean, covariance)

    def level_differences(self, mean: Floats, variance: Floats) -> None:
        kernels.level_differences(self.members, self.rows.readings, self._segments, mean, variance)

    def innovate(self, row: int, noise_root: Floats) -> None:
        """Replace each member's predicted readings by its innovations, with readings perturbed for it."""
        reading, event = self._series.values[row], self._prediction_event(row) + 1
        kernels.innovate(self.members, self._segments, self.keys, event, self.rows.states, reading, noise_root)

    def correct(self, gain: Floats) -> None:
        kernels.correct(self.members, self.rows.readings, self.members, gain)

    def inflate(self, factors: Floats) -> None:
        """Each replica by its factor, about the multilevel mean, so that every level undergoes the same map."""
        mean, variance = np.empty((2, len(self.members), self.rows.states))
        self.marginals(self.rows.readings, mean, variance)
        self.states += (factors[:, None, None] - 1) * (self.states - mean[:, :, None])

    def _machine(self, tape: Tape) -> Machine:
        if id(tape) not in self._machines:
            self._machines[id(tape)] = machine_for(tape, self.rows.total)
        return self._machines[id(tape)]
