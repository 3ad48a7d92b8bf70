"""A batch of replicas of the multilevel ensemble, and the things that can be done to all their members."""

from abc import ABC, abstractmethod

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.angles import gathered, nearest_to
from mlenkf_engine.filters.ensemble.inflation import FIRST_FACTOR
from mlenkf_engine.filters.ensemble.layout import Layout, aligned_zeros, machine_for
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.kernels.machine import Machine
from mlenkf_engine.kernels.moments import marginals
from mlenkf_engine.kernels.segments import COUNT, START
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.taper import Taper
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.tape import Tape

_KEY_STRIDE = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, which sets the replicas' keys far apart


class Ensemble(ABC):
    """Each method treats every replica alone; they share only the calls, which would otherwise be the cost.

    `members` is (replicas, rows, columns). A row is a predicted reading, a value that readings are computed from, or
    a draw, and a column is a member. Methods that fill moments return whether all are finite.
    """

    def __init__(self, program: Program, design: Design, replicas: range, stop: Flags) -> None:
        self.design, self.rows, self.system, self.series = design, program.rows, program.system, program.series
        self._program, self.stop, self.has_particles = program, stop, program.problem.has_particles
        self.replica_numbers = list(replicas) * design.filters_in_a_replica  # if coupled, the coarse filters first
        self.replicas, self.levels = len(self.replica_numbers), len(design.members)
        self.layout = Layout(program, design)
        self._segments = self.layout.segments
        self.members = aligned_zeros(self.replicas, self.rows.total, self.layout.columns)
        self.faults = 0  # a bit for each operation that met a negative number in the last tape
        self._machines: dict[int, Machine] = {}

        base = np.random.SeedSequence([program.problem.seed, design.stream_number]).generate_state(1, np.uint64)
        self.keys = base + np.array(self.replica_numbers, dtype=np.uint64) * _KEY_STRIDE

        parent = program.problem.parent_arrays or {}
        self.inflations = np.full(self.replicas, program.problem.inflation or FIRST_FACTOR)  # each replica's own
        if "inflations" in parent:
            self.inflations = parent["inflations"].take(self.replica_numbers, mode="wrap")  # a pilot has more

    @abstractmethod
    def begin(self) -> None:
        """Draw from the prior, or take up a parent's members."""

    def enter(self, row: int) -> None:
        """Do what comes between the row before and the steps to this one: `after_row`, or a new series' prior."""
        return

    @abstractmethod
    def advance(self, row: int) -> None:
        """Step every member through the interval that ends at this row."""

    @abstractmethod
    def observe(self, row: int) -> None:
        """Fill the rows of predicted readings with h(v)."""

    def take_signal(self, row: int) -> None:
        """Fill the same rows with what `observe` measures, whatever the readings' scale and distribution."""
        self._evaluate(self._program.signal, row, self.members)
        for j in np.flatnonzero(periods := self.system.reading_periods).tolist():
            self._gather(j, periods[j])

    @abstractmethod
    def to_update_scale(self, row: int) -> None:
        """Replace each transformed state by its logarithm."""

    @abstractmethod
    def from_update_scale(self, row: int) -> None:
        """Undo that, and move members that lie outside a bound onto it."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The n values that an update moves in one of the finest members."""

    @property
    @abstractmethod
    def values(self) -> Floats:
        """(replicas, n, columns): a view of them. Where levels have different grids, it is of level 0."""

    @abstractmethod
    def taper(self, row: int) -> Taper | None:
        """Between those values and the readings."""

    @abstractmethod
    def joint_moments(self, mean: Floats, covariance: Floats) -> bool:
        """The multilevel mean (replicas, m + n) of readings and values, and their covariance with the readings."""

    @abstractmethod
    def correct(self, gain: Floats) -> None:
        """Add the gain (replicas, n, m) times its innovations to each member."""

    @abstractmethod
    def inflate(self, factors: Floats) -> None:
        """Each replica by its factor, about the multilevel mean, so that every level undergoes the same map."""

    @abstractmethod
    def marginals(self, row: int, mean: Floats, variance: Floats) -> bool:
        """Both (replicas, d), of the result's states."""

    @abstractmethod
    def covariances(self, row: int, mean: Floats, covariance: Floats) -> bool:
        """The same with their covariance (replicas, d, d)."""

    @abstractmethod
    def states_of_members(self, row: int) -> Floats:
        """(replicas, d, columns)."""

    @abstractmethod
    def level_differences(self, mean: Floats, variance: Floats) -> None:
        """Of each level's fine less its coarse members: (replicas, levels, d), and the sum (replicas, levels)."""

    @abstractmethod
    def moments_of(self, integrands: tuple[Expr, ...], row: int) -> tuple[Floats, Floats]:
        """Their multilevel mean and variance (replicas, k)."""

    @abstractmethod
    def kept(self) -> Floats:
        """(replicas, ...): a copy of all that `begin` needs from a parent."""

    def marginals_of_rows(self, first: int, count: int) -> tuple[Floats, Floats]:
        mean, variance = np.empty((2, self.replicas, count))
        marginals(self.members, first, self._segments, mean, variance)
        return mean, variance

    def gather_states(self) -> None:
        """Move each angle by whole turns to lie beside those of the other members."""
        for i in np.flatnonzero(self.system.state_periods).tolist():
            self._gather(self.rows.first_state + i, self.system.state_periods[i])

    def gather_readings(self, row: int) -> None:
        """The same for the predicted readings, which all together then move beside the row's own."""
        for j in np.flatnonzero(periods := self.system.reading_periods).tolist():
            self._gather(j, periods[j])
            mean = self.members[:, j, : self.design.members[0]].mean(axis=1, keepdims=True)
            self.members[:, j] += nearest_to(self.series.values[row, j], mean, periods[j]) - mean

    def _gather(self, which: int, period: float) -> None:
        count = self.design.members[0]
        self.members[:, which] = gathered(self.members[:, which], np.full(count, 1 / count), period)

    def deviations(self, rows: Floats) -> Floats:
        """Of rows (replicas, k, columns) from their mean in each segment, with zeros in the padding."""
        found = np.zeros(rows.shape)
        for start, count in self._segments[:, [START, COUNT]]:
            own = rows[..., start : start + count]
            found[..., start : start + count] = own - own.mean(axis=2, keepdims=True)
        return found

    def generator(self, replica: int, row: int) -> np.random.Generator:
        """For what an update draws outside the kernels."""
        return np.random.default_rng([int(self.keys[replica]), self._prediction_event(row) + 1])

    def innovate(self, row: int, reading: Reading) -> None:
        """Replace each member's predicted readings by its innovations, with readings perturbed for it."""
        event, (values, _, roots) = self._prediction_event(row) + 1, reading.by_replica()
        kernels.innovate(self.members, self._segments, self.keys, event, self.rows.states, values, roots)

    def _prediction_event(self, row: int) -> int:
        """Names its random streams. An update has the number after it, and a prior minus its first row."""
        return 2 * (self.series.rows_before + row) + 1

    def _evaluate(self, tape: Tape, row: int, members: Floats, inputs: Floats | None = None) -> None:
        """Run a tape once, with this row's time, and with its inputs unless there are others (N, ...)."""
        if len(tape.body):
            inputs, machine = self.series.inputs if inputs is None else inputs, self._machine(tape, members.shape[1])
            self.faults = kernels.evaluate(members, machine, self.series.times[row], inputs[row])

    def _machine(self, tape: Tape, rows: int) -> Machine:
        if id(tape) not in self._machines:
            self._machines[id(tape)] = machine_for(tape, rows)
        return self._machines[id(tape)]
