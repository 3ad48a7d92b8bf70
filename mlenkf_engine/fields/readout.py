"""`at` and `integral`: numbers that are taken from the fields, for readings and expectations."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fields.axis import Axis
from mlenkf_engine.fields.differences import Variable, at_centres, fields_in, variables_in, with_variables
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import evaluate, rewrite
from mlenkf_engine.symbolic.graph import Expr, apply, draw, state
from mlenkf_engine.symbolic.parser import ArgumentError


class Probe(NamedTuple):
    value: Expr  # in each cell
    position: tuple[Expr, ...] | None  # to which it is interpolated; None for its integral


class Place(NamedTuple):
    field: int  # the first that is read
    positions: Floats  # (n, axes)


@dataclass(frozen=True, eq=False)
class Readout:
    probes: list[Probe]
    expressions: list[Expr]  # whose states are the probes

    @cached_property
    def moves(self) -> bool:
        return any(each.uses(Op.TIME, Op.INPUT) for probe in self.probes for each in probe.position or [])

    def probes_of(self, expression: int) -> list[Probe]:
        return [self.probes[index] for index in self.expressions[expression].state_indices]

    def sensors(self, axes: Sequence[Axis], times: Floats, inputs: Floats) -> list[Place | None]:
        """For each expression that reads a single place, where that is at these n times."""

        def of_one(probes: list[Probe]) -> Place | None:
            fields = fields_in([probe.value for probe in probes])
            if not (fields and all(probe.position for probe in probes)):
                return None
            places = [evaluate(probe.position or [], times, inputs) for probe in probes]
            if not all(np.all(a == b) for other in places[1:] for a, b in zip(places[0], other, strict=True)):
                return None
            along = [axis.inside(each) + np.zeros(len(times)) for axis, each in zip(axes, places[0], strict=True)]
            return Place(fields[0].plane, np.column_stack(along))

        return [of_one(self.probes_of(k)) for k in range(len(self.expressions))]


class Probing:
    """Collects the probes of expressions as they are parsed. Until `readout`, a draw stands for each."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self._axes = axes
        self._probes: list[Probe] = []

    def at(self, arguments: list[Expr]) -> Expr:
        value, position = arguments[0], tuple(arguments[1:])
        if len(position) != len(self._axes):
            raise ArgumentError(f"takes an expression and its {' and '.join(axis.name for axis in self._axes)}")
        if not all(coordinate.is_shared for coordinate in position):
            raise ArgumentError("needs a position made of numbers, parameters, inputs and t")
        return self._interpolated(value, position, {})

    def _interpolated(self, value: Expr, position: tuple[Expr, ...], known: dict[Variable, Expr]) -> Expr:
        """Functions are applied after interpolating, so that a comparison stays 0 or 1. Derivatives come before."""
        self._expect_no_probe(value)
        if value.op in (Op.LESS, Op.LESS_EQUAL):
            return apply(value.op, *(self._interpolated(side, position, known) for side in value.arguments))
        if any(any(variable.shift) for variable in variables_in([value])):
            return self._add(Probe(at_centres([value])[0], position))

        def there(variable: Variable) -> Expr:
            if variable.axis is not None:
                return position[variable.axis]
            return known.get(variable) or known.setdefault(variable, self._add(Probe(variable.leaf, position)))

        return with_variables([value], there)[0]

    def integral(self, arguments: list[Expr]) -> Expr:
        if len(arguments) != 1:
            raise ArgumentError("takes one expression, and covers the whole box; for a part, write (x < 0.5) * u")
        self._expect_no_probe(arguments[0])
        return self._add(Probe(at_centres(arguments)[0], None))

    def readout(self, parsed: Sequence[Expr]) -> Readout:
        return Readout(self._probes, rewrite(parsed, lambda n: state(int(n.value)) if n.op is Op.DRAW else n))

    def _add(self, probe: Probe) -> Expr:
        self._probes.append(probe)
        return draw(len(self._probes) - 1)

    def _expect_no_probe(self, value: Expr) -> None:
        if value.uses(Op.DRAW):
            raise ArgumentError("cannot hold another at or integral; multiply out, and write them side by side")
