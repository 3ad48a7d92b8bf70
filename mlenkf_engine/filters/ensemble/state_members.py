"""An ensemble whose members are vectors of d states, and whose levels differ in their step."""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.failures import after_row_failure
from mlenkf_engine.filters.ensemble.inflation import FIRST_FACTOR
from mlenkf_engine.filters.ensemble.inheritance import inherited_states
from mlenkf_engine.filters.ensemble.layout import machine_for
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.kernels import moments
from mlenkf_engine.kernels import rows as compiled
from mlenkf_engine.kernels.particles import Lineage
from mlenkf_engine.kernels.ranks import rank
from mlenkf_engine.kernels.smoothing import Pairs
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
        # Of each filter, if two are coupled.
        self._stepped = np.array([self._segments, *([self.layout.with_half_the_step] if design.coupled else [])])

        mesh = program.mesh(design.scheme) if mesh is None else mesh
        self._pieces = np.column_stack([mesh.begins, mesh.lengths, design.steps(mesh)])
        self._first_pieces = mesh.first_pieces
        tape, draws, matched = program.step(design.scheme, design.guided)
        self._is_exact = design.scheme == EXACT
        self._native = program.native.get((design.scheme, design.guided))  # its code lives as long as this
        machine = machine_for(tape, self.rows.total, self._native.body if self._native else None)
        self._stepping = kernels.Stepping(machine, self.rows.first_state, self.rows.states, draws, matched)

    def begin(self) -> None:
        if (problem := self._program.problem).parent_arrays:
            self.states[:] = inherited_states(problem, self.design, self.replica_numbers)
            if not problem.design:  # the members may have been copied or sampled, and are then out of order
                self._rank()
        else:
            self._rank()
            self._draw_prior(0)

    def enter(self, row: int) -> None:
        series, after_row = self.series, self._program.after_row
        if row and series.from_the_prior[row]:
            self._draw_prior(row)
            self.inflations[:] = self._program.problem.inflation or FIRST_FACTOR
        elif len(after_row.body) and not series.from_the_prior[row]:
            machine = self._machine(after_row, self.rows.total)
            kernels.evaluate(self.members, machine, series.starts[row], series.held_inputs[row])
            if not self.marginals(row, *np.empty((2, self.replicas, self.size))):
                raise after_row_failure(self, row)

    def _draw_prior(self, row: int) -> None:
        mean, spread = self._program.problem.priors.of(self.series.numbers[row])
        kernels.draw_prior(self.members, self._segments, self.keys, -row, self.rows.first_state, mean, spread)
        self.from_update_scale(row)

    def advance(self, row: int) -> None:
        if not len(self._pieces_of(row)):
            return
        if self.series.from_the_prior[row] or not self.has_particles:  # resampling leaves them in order
            self._rank()
        if not self._is_exact:
            self._take_steps(row)
            return
        assert self._program.transitions is not None, "the solver finds them first"
        self.to_update_scale(row)
        event, weights = self._prediction_event(row), self._program.transitions[row]
        kernels.advance_exactly(self.members, self._segments, self.keys, event, self.rows.first_state, weights)
        self.from_update_scale(row)

    def _take_steps(self, row: int) -> None:
        series, pieces, event = self.series, self._pieces_of(row), self._prediction_event(row)
        start, end, inputs, self.faults = series.starts[row], series.times[row], series.held_inputs[row], 0
        filters = len(self._stepped)
        for members, segments, keys in zip(
            np.split(self.members, filters), self._stepped, np.split(self.keys, filters), strict=True
        ):
            self.faults |= kernels.advance(
                members, segments, keys, event, self._stepping, start, end, pieces, inputs, self.stop
            )

    def innovate(self, row: int, reading: Reading) -> None:
        self._rank()
        super().innovate(row, reading)

    def _rank(self) -> None:
        if self._program.may_sort:
            rank(self.members, self._segments, self.rows.first_state, self.rows.states, len(self._stepped))

    def for_the_compiled_loop(
        self, pairs: Pairs, lineage: Lineage
    ) -> tuple[compiled.Members, compiled.Tapes, compiled.Schedule]:
        program, series, (noises, roots) = self._program, self.series, self._program.problem.reading_noise.as_matrices
        tapes = program.after_row, program.observe, program.to_update_scale, program.from_update_scale, program.signal
        priors, transitions = program.problem.priors, program.transitions
        schedule = compiled.Schedule(
            first_event=self._prediction_event(0),
            priors=np.where(series.from_the_prior, np.minimum(series.numbers, len(priors.means) - 1), -1),
            prior_means=priors.means,
            prior_spreads=priors.spreads,
            starts=series.starts,
            times=series.times,
            first_pieces=self._first_pieces,
            pieces=self._pieces,
            transitions=transitions if self._is_exact and transitions is not None else np.empty((0, 0, 0)),
            held_inputs=series.held_inputs,
            inputs=series.inputs,
            inputs_of_observe=program.inputs_of_observe,
            readings=series.values,
            noises=noises,
            noise_roots=roots,
            outlier_sigma=program.problem.outlier_sigma,
            inflation=program.problem.inflation or 1.0,
        )
        machines = (self._machine(tape, self.rows.total) for tape in tapes)
        return (
            compiled.Members(self.members, self._stepped, self.keys, pairs, lineage),
            compiled.Tapes(self._stepping, *machines),
            schedule,
        )

    def _pieces_of(self, row: int) -> Floats:
        return self._pieces[self._first_pieces[row] : self._first_pieces[row + 1]]

    def observe(self, row: int) -> None:
        self._evaluate(self._program.observe, row, self.members, self._program.inputs_of_observe)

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
        return moments.covariances(self.members, self.rows.first_reading, self._segments, mean, covariance)

    def correct(self, gain: Floats) -> None:
        kernels.correct(self.members, gain)

    def inflate(self, factors: Floats) -> None:
        mean, _ = self.marginals_of_rows(self.rows.first_state, self.rows.states)
        kernels.inflate(self.members, self.rows.first_state, mean, factors)

    def marginals(self, row: int, mean: Floats, variance: Floats) -> bool:
        return moments.marginals(self.members, self.rows.first_state, self._segments, mean, variance)

    def covariances(self, row: int, mean: Floats, covariance: Floats) -> bool:
        return moments.covariances(self.members, self.rows.first_state, self._segments, mean, covariance)

    def states_of_members(self, row: int) -> Floats:
        return self.states

    def level_differences(self, mean: Floats, variance: Floats) -> None:
        moments.level_differences(self.members, self.rows.first_state, self._segments, mean, variance)

    def moments_of(self, integrands: tuple[Expr, ...], row: int) -> tuple[Floats, Floats]:
        self._evaluate(self._program.integrands(integrands), row, self.members)
        return self.marginals_of_rows(self.rows.first_draw, len(integrands))

    def kept(self) -> Floats:
        return self.states.copy()

    def kurtoses(self, found: Floats) -> None:
        moments.kurtoses(self.members, self.rows.first_state, self._segments, found)
