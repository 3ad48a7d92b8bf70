"""The members of a batch that share one grid and one step: level 0, or one half of a level of pairs."""

import math

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Keys
from mlenkf_engine.fields.axis import cell_centres
from mlenkf_engine.fields.cell_tape import CellTape
from mlenkf_engine.fields.coefficients import in_cells
from mlenkf_engine.fields.equation import FieldPrior
from mlenkf_engine.fields.program import FieldProgram
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.fields.stepper import random_fields, room_to_draw
from mlenkf_engine.fields.workspace import Workspace
from mlenkf_engine.filters.ensemble.layout import aligned_zeros, machine_for
from mlenkf_engine.gaussians.covariance import symmetric_root
from mlenkf_engine.kernels import fields as kernels
from mlenkf_engine.kernels.field_tables import TIME
from mlenkf_engine.kernels.moments import marginals
from mlenkf_engine.kernels.segments import COUNT, LATTICE, SIGN
from mlenkf_engine.kernels.simd import WIDTH
from mlenkf_engine.problem.design import GridRun
from mlenkf_engine.symbolic.tape import Rows, compile_tape

_NO_SLOTS = np.zeros(0, dtype=np.int64)
_NO_TAPE = kernels.CellMachine(machine_for(compile_tape({}, Rows(0, 0, 0, 0)), 0), _NO_SLOTS)
_NO_WALL = kernels.WallMachine(_NO_TAPE, 0, _NO_SLOTS, _NO_SLOTS, 0)


class GridMembers:
    def __init__(self, program: FieldProgram, run: GridRun, start: int, keys: Keys) -> None:
        """`start` is their first column among all of the ensemble's members."""
        self.run, self.start, self._program, self._field, self._keys = run, start, program, program.field, keys
        self._rows = len(self._field.names) * math.prod(run.cells)
        self.values = aligned_zeros(len(keys), self._rows, math.ceil(run.members / WIDTH) * WIDTH)
        self._as_segment = np.zeros((1, LATTICE), dtype=np.int64)  # kernels read any column, and check no bounds
        self._as_segment[0, [COUNT, SIGN]] = run.members, 1

        stepper = program.stepper(run.cells)
        self._space, self._noise = stepper.space, stepper.noise(run.shared_with)
        self._workspace = _filled(stepper.space)
        self._room = aligned_zeros(max(stepper.room_to_solve, room_to_draw(self._noise)), WIDTH)
        tapes = stepper.tapes
        once, kick, stage = (_machine(tape, stepper.space) for tape in (tapes.once, tapes.kick, tapes.stage))
        self._stepping = kernels.FieldStepping(
            once, kick, stage, stepper.lines, _walls(stepper.space), stepper.firsts, stepper.cuts, stepper.bounds
        )
        self._cut_off = aligned_zeros(len(keys), len(stepper.cuts), WIDTH)
        self._probing: dict[Readout, tuple[Floats, kernels.CellMachine, tuple[kernels.WallMachine, ...]]] = {}

    @property
    def by_field(self) -> Floats:
        """(replicas, F, n, columns), a view."""
        return self.values.reshape(len(self.values), len(self._field.names), -1, self.values.shape[2])

    def draw(self, prior: FieldPrior) -> None:
        axes, cells, fields = self._field.axes, self.run.cells, self.by_field
        if prior.length:
            slots = np.arange(self._rows).reshape(len(prior.mean), -1)
            noise = random_fields(axes, prior.length, cells, self.run.shared_with, slots)
            workspace, room = np.empty((self._rows, WIDTH)), np.empty((room_to_draw(noise), WIDTH))
            kernels.draw_fields(self.values, self._keys, self.run.level, workspace, noise, room)
            centres = cell_centres(axes, cells)
            roots = symmetric_root(prior.covariances_at(centres))
            fields[:] = np.einsum("nij,rjnk->rink", roots, fields)
        fields += np.array([in_cells(mean, axes, cells) for mean in prior.mean])[..., None]

    def advance(self, event: int, stages: Floats, inputs: Floats, stop: Flags) -> None:
        kernels.advance_fields(
            self.values,
            self._keys,
            self.run.level,
            event,
            self._workspace,
            self._space.slots,
            self._stepping,
            self._noise,
            self.run.merges_draws,
            stages,
            self._space.ghost_offsets(stages[:, TIME], inputs),
            self._space.earlier_offsets(stages, inputs),
            self._field.inputs_on(self.run.cells, inputs),
            stop,
            self._room,
            self._cut_off,
        )

    def cut_off(self) -> Floats:
        """(replicas, F): how far the bounds moved each field in the last `advance`, averaged over cells and members."""
        by_field = self._cut_off.reshape(len(self.values), len(self._field.names), -1)
        return np.asarray(by_field.sum(axis=2) / self.by_field[0, 0].size)

    def probe(self, readout: Readout, time: float, held: Floats, inputs: Floats, found: Floats, first_row: int) -> None:
        """Write the probes to these members' columns of `found`. The boundaries still have the `held` inputs."""
        cells, space = self.run.cells, self._program.probing_space(readout, self.run.cells)
        if readout not in self._probing:
            tape = _machine(self._program.probe_tape(readout).tape, space)
            self._probing[readout] = _filled(space), tape, _walls(space)
        workspace, tape, walls = self._probing[readout]
        kernels.probe_fields(
            self.values,
            workspace,
            space.slots,
            tape,
            walls,
            time,
            space.ghost_offsets(np.array([time]), held)[0],
            self._field.inputs_on(cells, held),
            self._field.inputs_on(cells, inputs),
            *self._program.probe_weights(readout, cells, time, inputs),
            found,
            first_row,
            self.start,
        )

    def marginals(self) -> Floats:
        """(replicas, F n, 2): the means and the variances."""
        found = np.empty((2, *self.values.shape[:2]))
        marginals(self.values, 0, self._as_segment, found[0], found[1])
        return found.transpose(1, 2, 0)

    def covariances_with(self, members: Floats, readings: int) -> Floats:
        """(replicas, F n, m), with the first rows of the ensemble's `members`."""
        found = np.empty((*self.values.shape[:2], readings))
        kernels.covariances_with_readings(self.values, self.run.members, members, self.start, found)
        return found

    def correct(self, members: Floats, gain: Floats) -> None:
        kernels.correct_fields(self.values, members, self.start, np.ascontiguousarray(gain))


def _filled(space: Workspace) -> Floats:
    """Its slots, with the coefficients in theirs."""
    slots, (places, values) = aligned_zeros(space.planes.count * space.size, WIDTH), space.coefficients
    slots[places] = values[:, None]
    return slots


def _machine(tape: CellTape, space: Workspace) -> kernels.CellMachine:
    return kernels.CellMachine(machine_for(tape.tape, len(tape.rows)), space.rows_of(tape))


def _walls(space: Workspace) -> tuple[kernels.WallMachine, ...]:
    first = int(space.inner[0])
    walls = [
        kernels.WallMachine(
            _machine(tape, space),
            wall.axis,
            space.cells_along(wall),
            first + space.size * np.array(wall.iterated),
            first + space.size * wall.is_unsettled,
        )
        for wall, tape in space.planes.walls.items()
    ]
    return (*walls, *[_NO_WALL] * (kernels.WALLS - len(walls)))
