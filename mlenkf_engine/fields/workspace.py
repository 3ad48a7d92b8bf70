"""Where a grid's cells lie in a kernel's memory, and how its ghost cells impose the boundary conditions.

A slot holds one cell of one plane, for a vector of members. Beyond each end lie ghost cells. One of them mirrors a
cell inside: with a given value g it is 2 g less that cell, and with a given slope it continues that slope. Where
the value or the slope depends on the fields, the wall's unknown stands in for it.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.fields.axis import Cells, meshed
from mlenkf_engine.fields.cell_tape import CellTape, Planes
from mlenkf_engine.fields.coefficients import in_cells
from mlenkf_engine.fields.equation import evaluate_at
from mlenkf_engine.fields.walls import Wall
from mlenkf_engine.kernels.field_tables import EARLIER, TIME, Slots
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.graph import ZERO, Expr


class _Ghosts(NamedTuple):
    """A layer of them along one end: each becomes sign times its source, plus factor times what is given."""

    axis: int
    slots: Integers
    sources: Integers
    sign: float
    factor: float
    given: Expr
    places: Floats  # (axes, ghosts), on the end
    unknowns: Integers  # These slots of the wall's unknown are added too, each times the weight.
    weight: float = 0


class Workspace:
    def __init__(self, planes: Planes, cells: Cells) -> None:
        self.planes, self.field, self.cells = planes, planes.field, cells
        self._padded = [count + 2 * ghosts for count, ghosts in zip(cells, planes.ghosts, strict=True)]
        self.size = math.prod(self._padded)  # of a plane
        self.strides = [math.prod(self._padded[axis + 1 :]) for axis in range(len(cells))]
        self.inner = self._in_a_plane([np.arange(count) for count in cells])
        self._timeless_ends: dict[bytes, Floats] = {}

    def _in_a_plane(self, indices: list[Integers]) -> Integers:
        """The slots of all combinations of these cells, in the first plane."""
        return np.asarray((meshed(indices).T + self.planes.ghosts) @ self.strides, dtype=np.int64)

    def slots_of(self, planes: list[int]) -> Integers:
        """Of their cells, plane after plane."""
        return (self.size * np.array(planes, dtype=np.int64)[:, None] + self.inner).ravel()

    def rows_of(self, tape: CellTape) -> Integers:
        """The slot that each of its rows names, seen from the first cell."""
        steps = [sum(s * shift // 2 for s, shift in zip(self.strides, row.shift, strict=False)) for row in tape.rows]
        return np.asarray(
            self.size * np.array([row.plane for row in tape.rows]) + steps + self.inner[0], dtype=np.int64
        )

    @cached_property
    def coefficients(self) -> tuple[Integers, Floats]:
        """Their slots and values."""
        values = [in_cells(each, self.field.axes, self.cells) for each in self.planes.coefficients.values()]
        return self.slots_of([*self.planes.coefficients]), np.array(values).ravel()

    @cached_property
    def slots(self) -> Slots:
        layers, none = self._layers, np.zeros(0, dtype=np.int64)
        lengths = [len(layer.slots) for layer in layers]
        return Slots(
            fields=self.slots_of([*range(len(self.field.names))]),
            span=int(self.inner[-1] - self.inner[0]) + 1,
            ghosts=np.concatenate([none, *(layer.slots for layer in layers)]),
            sources=np.concatenate([none, *(layer.sources for layer in layers)]),
            signs=np.repeat([layer.sign for layer in layers], lengths).astype(float),
            unknowns=np.concatenate([none, *(layer.unknowns for layer in layers)]),
            weights=np.repeat([layer.weight for layer in layers], lengths).astype(float),
        )

    def cells_along(self, wall: Wall) -> Integers:
        """How many slots each cell beside the wall lies from the first cell. None are needed without ghost cells."""
        beside = self.inner.reshape(self.cells).take(-1 if wall.is_high else 0, axis=wall.axis).ravel()
        return np.asarray(beside - self.inner[0] if self.planes.ghosts[wall.axis] else beside[:0])

    def ghost_offsets(self, times: Floats, inputs: Floats) -> Floats:
        """(times, ghosts): what the boundary conditions add to each. There is one row if time does not change them."""
        if self.field.has_timed_ends:
            return self._offsets((times, times), inputs)
        key = inputs.tobytes() if any(layer.given.uses(Op.INPUT) for layer in self._layers) else b""
        known = self._timeless_ends
        if key not in known:
            self._timeless_ends = known = {key: self._offsets((times[:1], times[:1]), inputs)}
        return known[key]

    def earlier_offsets(self, stages: Floats, inputs: Floats) -> Floats:
        """The offsets with the second axis's ends at each stage's earlier time. There are none if that is the same."""
        if not self.field.second_axis_has_timed_ends:
            return np.zeros((0, 0))
        return self._offsets((stages[:, TIME], stages[:, EARLIER]), inputs)

    def _offsets(self, times_by_axis: tuple[Floats, Floats], inputs: Floats) -> Floats:
        parts = [
            each.factor * evaluate_at([each.given], each.places, times_by_axis[each.axis][:, None], inputs)[0]
            for each in self._layers
        ]
        return np.concatenate([np.zeros((len(times_by_axis[0]), 0)), *parts], axis=1)

    def mirrored(self, field: int, axis: int, index: int) -> tuple[int, float]:
        """The cell inside that the one with this index along the axis follows, and with which sign."""
        count = self.cells[axis]
        if 0 <= index < count or self.field.axes[axis].is_periodic:
            return index % count, 1
        is_high = index >= count
        return (2 * count if is_high else 0) - 1 - index, -1 if self.field.ends[field, axis][is_high].is_value else 1

    @cached_property
    def _layers(self) -> list[_Ghosts]:
        return [
            self._layer(field, axis, index)
            for axis, (count, ghosts) in enumerate(zip(self.cells, self.planes.ghosts, strict=True))
            for field in range(len(self.field.names))
            for index in [*range(-ghosts, 0), *range(count, count + ghosts)]
        ]

    def _layer(self, field: int, number: int, index: int) -> _Ghosts:
        """The second axis's layers reach over the first one's, which fills the corners."""
        axes, (source, sign) = self.field.axes, self.mirrored(field, number, index)
        beyond = [ghosts if other < number else 0 for other, ghosts in enumerate(self.planes.ghosts)]
        across = [np.arange(-more, count + more) for count, more in zip(self.cells, beyond, strict=True)]
        slots, sources = (
            self.size * field + self._in_a_plane([*across[:number], np.array([each]), *across[number + 1 :]])
            for each in (index, source)
        )
        places = [a.inside(a.centres(count, more)) for a, count, more in zip(axes, self.cells, beyond, strict=True)]
        places[number] = np.array([axes[number].high if index > 0 else axes[number].low])
        if axes[number].is_periodic:
            return _Ghosts(number, slots, sources, sign, 0, ZERO, meshed(places), sources)
        end, distance = self.field.ends[field, number][index > 0], axes[number].length / self.cells[number]
        if not end.depends_on_fields:
            factor = 2 if end.is_value else (index - source) * distance
            return _Ghosts(number, slots, sources, sign, factor, end.given, meshed(places), sources)
        [wall] = (each for each in self.planes.walls if (each.axis, each.is_high) == (number, index > 0))
        across[number] = np.array([index])
        nearest = [
            cells % count if axis.is_periodic else cells.clip(0, count - 1)
            for axis, cells, count in zip(axes, across, self.cells, strict=True)
        ]
        unknowns = self.size * wall.unknowns[field] + self._in_a_plane(nearest)
        weight = wall.weight_in_ghost(field, abs(index - nearest[number][0]))
        return _Ghosts(number, slots, sources, sign, 0, ZERO, meshed(places), unknowns, weight)
