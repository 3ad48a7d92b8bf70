"""Graphs of variables compiled to tapes, which run over all cells of any grid.

A plane holds one value for each cell: a field, a coefficient, or what a tape writes. A tape's register is a plane
seen from some neighbouring cell.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from mlenkf_engine.fields.coefficients import with_coefficients
from mlenkf_engine.fields.differences import Variable, fields_in, variables_in, with_variables
from mlenkf_engine.fields.equation import FieldEquation
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.fields.schemes import jacobian_by_axis, kicks
from mlenkf_engine.fields.walls import walls_of
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import rewrite
from mlenkf_engine.symbolic.graph import STEP_SIZE, ZERO, Expr, state, walk
from mlenkf_engine.symbolic.optimise import share
from mlenkf_engine.symbolic.tape import Rows, Tape, compile_tape
from mlenkf_engine.symbolic.terms import collected


class CellTape(NamedTuple):
    tape: Tape
    rows: list[Variable]  # its first registers


class Planes:
    """Numbers the planes that a set of tapes uses. The fields come first."""

    def __init__(self, field: FieldEquation) -> None:
        self.field, self.count = field, len(field.names)
        self.coefficients: dict[int, Expr] = {}  # by plane
        self.ghosts = [0] * len(field.axes)  # how many cells the tapes read beyond an end of each axis
        self.walls = {wall: self.compile(wall.assignments) for wall in walls_of(field, self.new)}

    def new(self) -> int:
        self.count += 1
        return self.count - 1

    def compile(self, assignments: Mapping[int, Expr]) -> CellTape:
        """A tape that writes each graph to its plane."""
        graphs = collected(with_coefficients(list(assignments.values()), self._plane_of))
        read = variables_in(graphs)
        for axis, so_far in enumerate(self.ghosts):
            self.ghosts[axis] = max([so_far, *(abs(variable.shift[axis]) // 2 for variable in read)])
        rows = list(dict.fromkeys([*read, *map(Variable, assignments)]))
        inputs = int(self.field.densities[-1].value) + 1
        graphs = with_variables(graphs, lambda variable: state(read.index(variable)))
        by_row = {rows.index(Variable(plane)): graph for plane, graph in zip(assignments, graphs, strict=True)}
        return CellTape(compile_tape(by_row, Rows(0, len(rows), 0, inputs)), rows)

    def _plane_of(self, coefficient: Expr) -> Expr:
        self.coefficients[plane := self.new()] = coefficient
        return Variable(plane).leaf


class Entry(NamedTuple):
    """Of the Jacobian."""

    plane: int
    is_uniform: bool  # the same in every cell


class StepTapes:
    def __init__(self, field: FieldEquation) -> None:
        self.planes = planes = Planes(field)
        equation = field.in_a_cell
        self.changes = [planes.new() for _ in field.names]  # the right-hand sides, and then the solutions d
        self.cuts = [planes.new() for _ in field.names if equation.bounds]  # what the bounds have cut off
        self.held = [planes.new() for _ in field.names if field.second_axis_has_timed_ends]
        self.zero = Entry(planes.new(), is_uniform=True)

        of_noise = kicks(field)
        drawn = {int(node.value) for node in walk(of_noise) if node.op is Op.DRAW}
        draws = {number: planes.new() for number in sorted(drawn)}
        self.draws = list(draws.values())
        of_noise = rewrite(of_noise, lambda node: Variable(draws[int(node.value)]).leaf if node.op is Op.DRAW else node)
        kick_planes = {i: planes.new() for i, kick in enumerate(of_noise) if not kick.equals(0)}
        self.kick = planes.compile({plane: of_noise[i] for i, plane in kick_planes.items()})

        parts = jacobian_by_axis(field)
        for wall in planes.walls:
            parts[wall.axis] = wall.with_ghosts_followed(parts[wall.axis])
        slopes = iter(share([slope for part in parts for slope in part.values()]))
        parts = [{key: next(slopes) for key in part} for part in parts]
        distinct = dict.fromkeys(slope for part in parts for slope in part.values())
        entries = {slope: Entry(planes.new(), slope.is_shared) for slope in distinct}
        self.jacobian = [{key: entries[slope] for key, slope in part.items()} for part in parts]

        varying = {entry.plane: slope for slope, entry in entries.items() if slope.uses(Op.TIME) or fields_in([slope])}
        self.once = planes.compile({e.plane: slope for slope, e in entries.items() if e.plane not in varying})
        right_sides = {
            plane: STEP_SIZE * drift + (Variable(kick_planes[i]).leaf if i in kick_planes else ZERO)
            for i, (plane, drift) in enumerate(zip(self.changes, equation.drift, strict=True))
        }
        self.stage = planes.compile(right_sides | varying)


@dataclass(frozen=True)
class ProbeTape:
    readout: Readout
    planes: Planes
    sources: list[int]  # the plane of each probe
    tape: CellTape

    @classmethod
    def of(cls, field: FieldEquation, readout: Readout) -> "ProbeTape":
        planes, values = Planes(field), share([probe.value for probe in readout.probes])
        plain = {value: int(value.value) for value in values if value.op is Op.STATE and value.value < len(field.names)}
        derived = {value: planes.new() for value in dict.fromkeys(values) if value not in plain}
        tape = planes.compile({plane: value for value, plane in derived.items()})
        return cls(readout, planes, [(plain | derived)[value] for value in values], tape)
