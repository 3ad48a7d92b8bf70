"""A batch of replicas of the multilevel ensemble, and the things that can be done to all their members."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.layout import Layout, aligned_zeros, machine_for
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.kernels.machine import Machine
from mlenkf_engine.problem.design import Design
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.tape import Tape

_KEY_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which sets the replicas' keys far apart


class Ensemble:
    """Each method treats every replica alone; they share only the calls, which would otherwise be the cost.

    `members` is (replicas, rows, columns). A row is a predicted reading, a state or a draw, and a column a member.
    """

    def __init__(
        self, program: Program, design: Design, replicas: range, stop: Flags, mesh: Mesh | None = None
    ) -> None:
        """`mesh` stands in for the one that the scheme would take."""
        self.design, self.rows, self.system, self.series = design, program.rows, program.system, program.series
        self._program, self._stop = program, stop
        self._replica_numbers = list(replicas) * design.filters_in_a_replica  # if coupled, the coarse filters first
        self.replicas, self.levels = len(self._replica_numbers), len(design.members)
        self.layout = Layout(program, design)
        self._segments = self.layout.segments
        self.members = aligned_zeros(self.replicas, self.rows.total, self.layout.columns)
        self.states = self.members[:, self.rows.first_state : self.rows.first_draw]
        self.faults = 0  # a bit for each operation that met a negative number in the last tape

        base = np.random.SeedSequence([program.problem.seed, design.stream_number]).generate_state(1, np.uint64)
        self.keys = base + np.array(self._replica_numbers, dtype=np.uint64) * _KEY_STRIDE
        self._stepped_alike = [(self.members, self._segments, self.keys)]
        if design.coupled:
            segments = [self._segments, self.layout.with_half_the_step]
            self._stepped_alike = [*zip(np.split(self.members, 2), segments, np.split(self.keys, 2), strict=True)]

        mesh = program.mesh(design.scheme) if mesh is None else mesh
        self._pieces = np.column_stack([mesh.begins, mesh.lengths, design.steps(mesh)])
        self._first_pieces = mesh.first_pieces.tolist()
        self._machines: dict[int, Machine] = {}
        tape, draws, matched = program.step(design.scheme)
        self._stepping = kernels.Stepping(self._machine(tape), self.rows.first_state, self.rows.states, draws, matched)

    def begin(self) -> None:
        """Draw from the prior, or take up a parent's members."""
        prior, parent = self._program.problem.prior, self._program.problem.parent_arrays
        if parent:
            self.states[:] = parent["members"][self._replica_numbers]
            return
        kernels.draw_prior(self.members, self._segments, self.keys, self.rows.first_state, prior.mean, prior.root)
        self.from_update_scale(0)

    def advance(self, row: int) -> None:
        """Step every member through the interval that ends at this row."""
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

    def _prediction_event(self, row: int) -> int:
        """Names its random streams. The prior has 0, and an update the number after its prediction's."""
        return 2 * (self.series.rows_before + row) + 1

    def observe(self, row: int) -> None:
        """Fill the rows of predicted readings with h(v)."""
        self._evaluate(self._program.observe, row)

    def to_update_scale(self, row: int) -> None:
        """Replace each transformed state by its logarithm."""
        self._evaluate(self._program.to_update_scale, row)

    def from_update_scale(self, row: int) -> None:
        """Undo that, and move members that lie outside a bound onto it."""
        self._evaluate(self._program.from_update_scale, row)

    def moments_of(self, integrands: tuple[Expr, ...], row: int) -> tuple[Floats, Floats]:
        """Their multilevel mean and variance (replicas, k)."""
        self._evaluate(self._program.integrands(integrands), row)
        mean, variance = np.empty((2, self.replicas, len(integrands)))
        self.marginals(self.rows.first_draw, mean, variance)
        return mean, variance

    def _evaluate(self, tape: Tape, row: int) -> None:
        """Run a tape once, with this row's time and inputs."""
        if len(tape.body):
            series = self.series
            self.faults = kernels.evaluate(self.members, self._machine(tape), series.times[row], series.inputs[row])

    def marginals(self, first: int, mean: Floats, variance: Floats) -> bool:
        """Fill both (replicas, k) for the k rows from `first` on. Returns whether all are finite."""
        return kernels.marginals(self.members, first, self._segments, mean, variance)

    def kurtoses(self, found: Floats) -> None:
        kernels.kurtoses(self.members, self.rows.first_state, self._segments, found)

    def covariances(self, first: int, mean: Floats, covariance: Floats) -> bool:
        """The same with the covariance (replicas, k, n) between those rows and the first n of them."""
        return kernels.covariances(self.members, first, self.members, first, self._segments, mean, covariance)

    def level_differences(self, mean: Floats, variance: Floats) -> None:
        kernels.level_differences(self.members, self.rows.first_state, self._segments, mean, variance)

    def innovate(self, row: int, reading: Floats, noise_root: Floats) -> None:
        """Replace each member's predicted readings by its innovations, with readings perturbed for it."""
        event = self._prediction_event(row) + 1
        kernels.innovate(self.members, self._segments, self.keys, event, self.rows.states, reading, noise_root)

    def correct(self, gain: Floats) -> None:
        """Add the gain (replicas, d, m) times its innovations to each member."""
        kernels.correct(self.members, self.rows.first_state, self.members, gain)

    def inflate(self, factors: Floats) -> None:
        """Each replica by its factor, about the multilevel mean, so that every level undergoes the same map."""
        mean, variance = np.empty((2, self.replicas, self.rows.states))
        self.marginals(self.rows.first_state, mean, variance)
        self.states += (factors[:, None, None] - 1) * (self.states - mean[:, :, None])

    def _machine(self, tape: Tape) -> Machine:
        if id(tape) not in self._machines:
            self._machines[id(tape)] = machine_for(tape, self.rows.total)
        return self._machines[id(tape)]
