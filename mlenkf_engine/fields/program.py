"""A field equation's tapes, and its tables for each grid that a job has used."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.fields.axis import Cells
from mlenkf_engine.fields.cell_tape import ProbeTape, StepTapes
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.fields.readout import Probe, Readout
from mlenkf_engine.fields.stepper import Stepper
from mlenkf_engine.fields.workspace import Workspace
from mlenkf_engine.kernels.field_tables import Weights
from mlenkf_engine.symbolic.calculus import evaluate

Table = TypeVar("Table")


class ProbeWeights(NamedTuple):
    """Probe k is the sum of the entries from ends[k] to ends[k + 1]."""

    ends: Integers
    slots: Integers
    values: Floats


class FieldProgram:
    def __init__(self, field: FieldEquation) -> None:
        self.field = field
        self._tables: dict[Hashable, Any] = {}

    def _once(self, key: Hashable, make: Callable[[], Table]) -> Table:
        """If two threads make the same table, both use the first."""
        table: Table = self._tables[key] if key in self._tables else self._tables.setdefault(key, make())
        return table

    @cached_property
    def step_tapes(self) -> StepTapes:
        return StepTapes(self.field)

    def stepper(self, cells: Cells) -> Stepper:
        return self._once(("stepper", cells), lambda: Stepper(self.step_tapes, cells))

    def probe_tape(self, readout: Readout) -> ProbeTape:
        return self._once(readout, lambda: ProbeTape.of(self.field, readout))

    def probing_space(self, readout: Readout, cells: Cells) -> Workspace:
        return self._once((readout, cells), lambda: Workspace(self.probe_tape(readout).planes, cells))

    def probe_weights(self, readout: Readout, cells: Cells, time: float, inputs: Floats) -> ProbeWeights:
        def make() -> ProbeWeights:
            return _probe_weights(self.probe_tape(readout), self.probing_space(readout, cells), time, inputs)

        return make() if readout.moves else self._once(("weights", readout, cells), make)

    def interpolation(self, cells: Cells, onto: Cells | None) -> list[Weights]:
        """For each axis, from one grid's centres to another's, or to the result's points."""

        def make() -> list[Weights]:
            return [
                axis.interpolation(cells[number], axis.centres(onto[number]) if onto else axis.points)
                for number, axis in enumerate(self.field.axes)
            ]

        return self._once(("interpolation", cells, onto), make)


def _probe_weights(tape: ProbeTape, space: Workspace, time: float, inputs: Floats) -> ProbeWeights:
    probes: list[Probe] = tape.readout.probes
    positions = evaluate([each for probe in probes for each in probe.position or []], time, inputs)
    along = np.nan_to_num(np.reshape(positions, (-1, len(space.cells)))).T
    cells, values = np.zeros((along.shape[1], 1), dtype=np.int64), np.ones((along.shape[1], 1))
    for axis, count, places in zip(space.field.axes, space.cells, along, strict=True):
        weights, taps = axis.interpolation(count, places), cells.shape[1]
        cells = np.repeat(cells * count, weights.indices.shape[1], axis=1) + np.tile(weights.indices, taps)
        values = np.repeat(values, weights.indices.shape[1], axis=1) * np.tile(weights.values, taps)
    at_points = zip(space.inner[cells], values, strict=True)
    integral = space.inner, np.full(len(space.inner), space.field.cell_volume(space.cells))
    parts = [next(at_points) if probe.position else integral for probe in probes]
    slots = [space.size * plane + own for plane, (own, _) in zip(tape.sources, parts, strict=True)]
    return ProbeWeights(
        np.cumsum([0, *map(len, slots)]),
        np.concatenate([space.inner[:0], *slots]),
        np.concatenate([np.zeros(0), *(weights for _, weights in parts)]),
    )
