"""Lays out the adaptive scheme's steps, by a small filter that goes ahead.

All replicas then take those steps, and a finer level halves each. So members share their steps, and so does a pair.
"""

from collections.abc import Callable
from concurrent.futures import CancelledError
from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.batches import rows_in_python, run_batch
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.ensemble.work import WorkModel
from mlenkf_engine.kernels.segments import MATCHED, STEP_DRAWS
from mlenkf_engine.kernels.step_control import choose_steps
from mlenkf_engine.problem.design import Design, Purpose

_LEAST_MEMBERS, _MEMBERS_FOR_A_ROW = 128, 8
_STEPS_FOR_ONE = 8  # a trial takes three and measures rates and moments, and some trials are rejected
_STEPS_TO_MEET_JUMPS = 64  # in an interval, where the drift jumps with the states: no Jacobian shows that
_MOST_STEPS = 2**22


def _design(program: Program) -> Design:
    """Its pair is room for trying a step."""
    matched_rows = program.rows.states + max(2 * program.noises, program.rows.readings)
    members = max(_LEAST_MEMBERS, _MEMBERS_FOR_A_ROW * matched_rows)
    return Design(
        ADAPTIVE, 1, (members, members), replicas=1, matched=True, purpose=Purpose.STEP_CONTROL, with_statistics=False
    )


def work_of_choosing_a_step(program: Program) -> float:
    return _STEPS_FOR_ONE * WorkModel(program, ADAPTIVE, matched=True).step * _design(program).members[0]


@dataclass(frozen=True)
class StepControl:
    program: Program
    most_steps: float

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Mesh:
        kind = _AdaptingParticles if self.program.problem.has_particles else _AdaptingEnsemble
        ensemble = kind(self.program, _design(self.program), stop, int(min(self.most_steps, _MOST_STEPS)))
        record = Record(self.program, ensemble)
        run_batch(rows_in_python(self.program.problem, ensemble, record), record, stop, report)
        rows = np.repeat(np.array(ensemble.rows_taken, dtype=int), [len(ends) for ends in ensemble.ends])
        return self.program.problem.forcing.resolved.cut_at(rows, np.concatenate([np.zeros(0), *ensemble.ends]))


class _AdaptingEnsemble(StateEnsemble):
    """It chooses its steps as it takes them."""

    def __init__(self, program: Program, design: Design, stop: Flags, most_steps: int) -> None:
        super().__init__(program, design, range(1), stop, program.problem.forcing.resolved)
        self._segments[:, STEP_DRAWS] = MATCHED  # at any size: a sampling error would pass for an error of the step
        self._room = np.empty(most_steps)
        self._least_steps = _STEPS_TO_MEET_JUMPS if program.system.equation.jumps_with_states else 1
        self.rows_taken: list[int] = []
        self.ends: list[Floats] = []  # of the steps inside each piece

    def advance(self, row: int) -> None:
        series = self.series
        for piece in self._pieces_of(row):
            count = choose_steps(
                self.members,
                self._segments,
                self.keys + np.uint64(len(self.ends) << 32),
                self._prediction_event(row),
                self._stepping,
                self._machine(self._program.fastest_rate, self.rows.total),
                series.starts[row],
                series.times[row],
                piece,
                series.intervals[row] / self._least_steps,
                series.held_inputs[row],
                self.stop,
                self._room,
            )
            if self.stop[0]:
                raise CancelledError
            if not count:
                raise FilterError(
                    "unstable",
                    f"no affordable steps follow the equation {series.describe_interval(row)}; "
                    "check that it stays finite there, and its time scales",
                )
            self.rows_taken.append(row)
            self.ends.append(self._room[: count - 1])
            self._room = self._room[count:]


class _AdaptingParticles(_AdaptingEnsemble, Particles):
    """The same, with the update of particles."""
