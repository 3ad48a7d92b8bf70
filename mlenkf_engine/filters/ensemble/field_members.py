"""An ensemble whose members are fields, and whose levels differ in their grid and their step together.

Each grid's sample moments are interpolated to the finest, where they add up to one gain. That gain is interpolated
back to each grid. The fine members of one level and the coarse ones of the next then have the same distribution, so
the sum over levels is that of a filter on the finest grid.
"""

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fields.axis import Cells, cell_centres
from mlenkf_engine.fields.equation import GivenValue
from mlenkf_engine.fields.readout import Readout
from mlenkf_engine.fields.schemes import stages
from mlenkf_engine.filters.ensemble.grid_members import GridMembers
from mlenkf_engine.filters.ensemble.inheritance import inherited_fields
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels import moments as kernels
from mlenkf_engine.kernels.fields import weigh_along
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.kernels.segments import START
from mlenkf_engine.kernels.simd import WIDTH
from mlenkf_engine.problem.design import Design
from mlenkf_engine.problem.taper import Taper
from mlenkf_engine.symbolic.graph import Expr


class FieldEnsemble(Ensemble):
    """The rows of `members` between the readings and the draws are the probes. The cells lie in `parts`."""

    def __init__(self, program: Program, design: Design, replicas: range, stop: Flags) -> None:
        super().__init__(program, design, replicas, stop)
        assert program.fields, "only a model with a space has a design with a grid"
        self._fields, self._field = program.fields, program.fields.field
        starts = self._segments[:, START].tolist()
        self.parts = [
            GridMembers(self._fields, *each, self.keys) for each in zip(design.grid_runs(), starts, strict=True)
        ]
        self._grids = sorted({part.run.cells for part in self.parts})
        self._mesh = program.mesh(design.scheme)
        self._steps = design.steps(self._mesh)
        self._taper: Taper | None = None
        self._means_of_parts: list[Floats] = []  # at the result's points, as `marginals` last found them
        self.cut_off = np.zeros((self.replicas, len(self._field.names)))  # by the bounds in the last interval

    def begin(self) -> None:
        problem = self._program.problem
        if problem.parent_arrays:
            self._take_up(inherited_fields(problem, self.design, self.replica_numbers))
            return
        assert problem.field_prior
        for part in self.parts:
            part.draw(problem.field_prior)
        self.from_update_scale(0)

    def _take_up(self, inherited: list[tuple[Floats, Cells]]) -> None:
        for part, (values, cells) in zip(self.parts, inherited, strict=True):
            if cells == part.run.cells:
                part.values[:] = values
            else:
                part.values[:] = self._interpolated(values, cells, part.run.cells)
                self._clip(part.by_field)

    def advance(self, row: int) -> None:
        mesh, start = self._mesh, self.series.starts[row]
        if not (pieces := range(*mesh.first_pieces[row : row + 2])):
            self.cut_off[:] = 0
            return
        spans = [(start + mesh.begins[k], start + mesh.ends[k], int(self._steps[k])) for k in pieces]
        tables = {
            times: np.concatenate(
                [stages(self.design.scheme, begin, end, times * count) for begin, end, count in spans]
            )
            for times in {part.run.refinement for part in self.parts}
        }
        for part in self.parts:
            part.advance(
                self._prediction_event(row), tables[part.run.refinement], self.series.held_inputs[row], self.stop
            )
        if self._field.in_a_cell.bounds:  # The sum over levels has the bias of its finest members.
            self.cut_off = max(self.parts, key=lambda part: (part.run.cells, part.run.refinement)).cut_off()

    def observe(self, row: int) -> None:
        assert self.system.readout
        self._probe(self.system.readout, row, self.members, self.rows.first_state)
        self._evaluate(self._program.observe, row, self.members)

    def take_signal(self, row: int) -> None:
        assert self.system.readout
        self._probe(self.system.readout, row, self.members, self.rows.first_state)
        super().take_signal(row)

    def _probe(self, readout: Readout, row: int, found: Floats, first_row: int) -> None:
        series = self.series
        for part in self.parts:
            part.probe(readout, series.times[row], series.held_inputs[row], series.inputs[row], found, first_row)
        bounds = self._field.in_a_cell.bounds
        for k, probe in enumerate(readout.probes if bounds else [], first_row):
            if probe.position and probe.value.op is Op.STATE and (limits := bounds.get(int(probe.value.value))):
                np.clip(found[:, k], *limits, out=found[:, k])  # Interpolation can overshoot a bound.

    def to_update_scale(self, row: int) -> None:
        """Fields have no other."""

    def from_update_scale(self, row: int) -> None:
        for part in self.parts:
            self._clip(part.by_field)

    def _clip(self, by_field: Floats) -> None:
        for i, (low, high) in self._field.in_a_cell.bounds.items():
            np.clip(by_field[:, i], low, high, out=by_field[:, i])

    @property
    def size(self) -> int:
        return len(self._field.names) * math.prod(self._grids[-1])

    @property
    def values(self) -> Floats:
        return self.parts[0].values

    def taper(self, row: int) -> Taper | None:
        problem, readout, axes = self._program.problem, self.system.readout, self._field.axes
        if problem.taper and not self._taper:
            centres = cell_centres(axes, self._grids[-1])
            self._taper = replace(problem.taper, states=np.tile(centres.T, (len(self._field.names), 1)))
        localization = problem.job.method.localization
        if not (self._taper and readout and readout.moves and localization and not localization.observation_positions):
            return self._taper
        sensors = readout.sensors(axes, self.series.times[row : row + 1], self.series.inputs[row : row + 1])
        return replace(self._taper, readings=np.nan_to_num([each.positions[0] for each in sensors if each]))

    def joint_moments(self, mean: Floats, covariance: Floats) -> bool:
        """The gain needs no mean of the cells, which is left out."""
        m = self.rows.readings
        own_mean, own_covariance = np.empty((self.replicas, m)), np.empty((self.replicas, m, m))
        kernels.covariances(self.members, 0, self._segments, own_mean, own_covariance)
        mean[:, :m], covariance[:, :m] = own_mean, own_covariance
        covariance[:, m:] = self._sum_on_finest([part.covariances_with(self.members, m) for part in self.parts])
        return bool(np.isfinite(covariance.sum()))

    def correct(self, gain: Floats) -> None:
        gains = self._on_each_grid(gain)
        for part in self.parts:
            part.correct(self.members, gains[part.run.cells])

    def inflate(self, factors: Floats) -> None:
        means = self._on_each_grid(self._sum_on_finest([part.marginals()[..., :1] for part in self.parts]))
        for part in self.parts:
            part.values += (factors[:, None, None] - 1) * (part.values - means[part.run.cells])

    def _sum_on_finest(self, of_parts: list[Floats]) -> Floats:
        """The sum over levels of arrays (replicas, F n, k), each on its own part's grid."""
        sums: dict[Cells, Floats] = {}
        for part, values in zip(self.parts, of_parts, strict=True):
            sums[part.run.cells] = sums.get(part.run.cells, 0) + part.run.sign * values
        for coarse, fine in pairwise(self._grids):
            sums[fine] += self._interpolated(sums[coarse], coarse, fine)
        return sums[self._grids[-1]]

    def _on_each_grid(self, on_finest: Floats) -> dict[Cells, Floats]:
        found = {self._grids[-1]: on_finest}
        for fine, coarse in pairwise(reversed(self._grids)):
            found[coarse] = self._interpolated(found[fine], fine, coarse)
        return found

    def _interpolated(self, values: Floats, cells: Cells, onto: Cells | None = None) -> Floats:
        """(a, F n, b), from one grid to another, or to the result's points."""
        count, _, after = values.shape
        for axis, weights in enumerate(self._fields.interpolation(cells, onto)):
            along = np.ascontiguousarray(values).reshape(-1, cells[axis], math.prod(cells[axis + 1 :]) * after)
            values = weigh_along(along, weights)
        return values.reshape(count, -1, after)

    def _at_points(self, values: Floats, cells: Cells, row: int, given: list[GivenValue]) -> Floats:
        """(a, d, b), from (a, F n, b). Near an end with a given value, that value takes part in the interpolation."""
        found, axes = self._interpolated(values, cells), self._field.axes
        by_point = found.reshape(len(found), -1, *(axis.point_count for axis in axes), found.shape[2])
        has_stepped = self.series.rows_before or self.series.times[row] > self.series.starts[0]
        for field, axis, is_high, value in given:
            own, end = by_point[:, field].swapaxes(1, 1 + axis), slice(-1, None) if is_high else slice(1)
            if has_stepped:  # the prior knows nothing of the ends
                pull = axes[axis].pull_of_an_end(cells[axis], is_high).reshape(-1, *[1] * len(axes))
                own += pull * (value.swapaxes(0, axis) - own[:, end])
            own[:, end] = value.swapaxes(0, axis)
        return found

    def marginals(self, row: int, mean: Floats, variance: Floats) -> bool:
        """The cells' variances are interpolated, which costs far less than interpolating every member."""
        given = self._field.given_values(self.series.times[row], self.series.held_inputs[row])
        given = [each._replace(values=each.values * [1, 0]) for each in given]  # with their variance
        of_parts = [self._at_points(part.marginals(), part.run.cells, row, given) for part in self.parts]
        self._means_of_parts = [both[..., 0] for both in of_parts]
        whole = np.asarray(
            sum(part.run.sign * both for part, both in zip(self.parts[::-1], of_parts[::-1], strict=True))
        )
        mean[:], variance[:] = whole[..., 0], whole[..., 1]
        self._clip(mean.reshape(self.replicas, len(self._field.names), -1))
        return bool(np.isfinite(whole.sum()))

    def covariances(self, row: int, mean: Floats, covariance: Floats) -> bool:
        """Its diagonal holds the variances that `marginals` gives, so that asking for it changes no other number."""
        states, variance = self.states_of_members(row), np.empty_like(mean)
        kernels.covariances(states, 0, self._segments, mean, covariance)
        is_finite, own = self.marginals(row, mean, variance), diagonal(covariance)
        stretch = np.sqrt(np.where((own > 0) & (variance > 0), variance / own, 0))
        covariance *= stretch[:, :, None] * stretch[:, None, :]
        covariance.reshape(self.replicas, -1)[:, :: mean.shape[1] + 1] = variance
        return is_finite

    def states_of_members(self, row: int) -> Floats:
        given = self._field.given_values(self.series.times[row], self.series.held_inputs[row])
        found = np.concatenate([self._at_points(part.values, part.run.cells, row, given) for part in self.parts], 2)
        self._clip(found.reshape(self.replicas, len(self._field.names), -1))
        return found

    def level_differences(self, mean: Floats, variance: Floats) -> None:
        """The variances are only reported, and are taken over the cells of the first few members."""
        for level in range(self.levels):
            fine, coarse = max(2 * level - 1, 0), 2 * level
            mean[:, level] = self._means_of_parts[fine] - (self._means_of_parts[coarse] if level else 0)
            differences = self.parts[fine].values[..., : min(self.design.members[level], WIDTH)]
            if level:
                of_coarse = self.parts[coarse].values[..., : differences.shape[2]]
                differences = differences - self._interpolated(of_coarse, *self._grids[level - 1 : level + 1])
            variance[:, level] = differences.var(axis=2, ddof=1).mean(axis=1) * mean.shape[2]

    def moments_of(self, integrands: tuple[Expr, ...], row: int) -> tuple[Floats, Floats]:
        readout = self._program.problem.expected
        assert readout, "the integrands are of its probes"
        first = len(readout.probes)
        rows = np.zeros((self.replicas, first + len(integrands), self.layout.columns))
        self._probe(readout, row, rows, 0)
        self._evaluate(self._program.integrands(integrands), row, rows)
        mean, variance = np.empty((2, self.replicas, len(integrands)))
        kernels.marginals(rows, first, self._segments, mean, variance)
        return mean, variance

    def kept(self) -> Floats:
        return np.concatenate([part.values.reshape(self.replicas, -1) for part in self.parts], axis=1)
