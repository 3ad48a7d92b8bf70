"""The cheapest grid, step, levels and members for fields, by what the pilot runs so far show.

Every candidate is a grid and a step on level 0, and a top level, so arrays are (grids, steps, levels). The biases of
the grid and of the step are added, since both may make a wave lag. So are their parts of a level's variance.
"""

import math
from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.field_work import FieldWork
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Allocation, Proposal, log_of_worst, optimal_members
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.grid_convergence import Direction
from mlenkf_engine.planning.sizing import MOST_SIZE_BIAS, Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import Design

_LEVELS = np.arange(8)
_BEYOND_THE_PILOT = 3  # halvings: level 0 may be so much finer than the last run's coarse filter
_IN_A_HALVING = np.array([1, 1.25, 1.5, 1.75])
_LAG_OF_THE_STEPS = 0.5  # By so many halvings they may lag behind the cells, where they must follow them.
_MOST_BIAS = 0.6  # of what is allowed; less than for steps alone, as an error at one point falls less evenly
_COST_OF_A_LEVEL = 0.03  # as a share of the work: in a near tie, fewer levels
_SIZE_BIAS = 0.5  # of the means, times the members: as a share of their sampling variance over the deviation
_MOST_CHECKS = 32  # in each direction, the worst, by which candidates are compared


class GridAllocator(Allocation):
    def __init__(self, program: Program, first: Design, of_grid: Direction, of_step: Direction) -> None:
        """`first` has the grid and the step of resolution 0."""
        self._program, self._first, self._of_grid, self._of_step = program, first, of_grid, of_step
        self._sizing = Sizing.of_fields(program, first)
        super().__init__(of_grid.last, self._sizing)
        self.hopeful = False  # whether to go by the declared orders, and not by what the runs vouch for

        factors = _refinements(of_grid)
        self._grids = [tuple(math.ceil(count * factor) for count in first.grid) for factor in factors]
        self._in_space: Floats = np.log2(factors)[:, None] + _LEVELS.astype(float)

        mesh = program.mesh(first.scheme)
        longest, steps = mesh.longest or first.step, Steps(first, mesh)
        self._steps = longest / np.unique(np.ceil(_refinements(of_step) * longest / first.step - 1e-9))
        self._in_time = step_resolutions(steps, first, self._steps)[:, None] + _LEVELS
        # A piece that is shorter than the step keeps its one step, and with it its bias.
        shortened = _LEVELS - np.log2(steps.least_shortening(self._steps, self._last.design.step))[:, None]
        at_most = np.where(shortened < 0, -np.inf, of_step.resolution + shortened + 1)
        self._in_time_at_worst = np.minimum(self._in_time, at_most)

        counted = FieldWork(program, first).of_candidates(self._grids, steps.count(self._steps), _LEVELS)
        self._member_work, self._fixed_work, fits = counted
        self._is_allowed = fits[:, None]
        if program.system.field and program.system.field.steps_must_follow_cells:
            self._is_allowed = self._is_allowed & (self._in_time > self._in_space[:, None] - _LAG_OF_THE_STEPS)

    def cheapest(self, most_levels: int, of_tolerance: float = 1, of_the_rest: float = 1) -> Proposal | None:
        sizing, relaxation = self._sizing, np.where(self._last.promises.by_tolerance, of_tolerance, of_the_rest)
        bias, variances = self._worst_bias(relaxation), self._level_variances(relaxation)

        # A replica's own bias goes with its variance, to which every level adds.
        size_bias, of_a_member = self._size_bias() / of_tolerance, variances[0, 0, 0]
        least = max(sizing.least_members, size_bias / MOST_SIZE_BIAS)
        allowances = sampling_allowance(joint_bias(bias, size_bias / max(of_a_member / sizing.replicas, least)))
        allowances = np.minimum(allowances, of_a_member / (sizing.replicas * least))
        is_feasible = (allowances > 0) & (bias <= _MOST_BIAS) & (most_levels > _LEVELS) & self._is_allowed
        grid, step, top = np.nonzero(is_feasible)
        if not len(grid):
            return None

        member_work, variances = self._member_work[grid, step], variances[grid, step] * (top[:, None] >= _LEVELS)
        totals = optimal_members(variances, member_work, allowances[grid, step, top])
        members, replicas = sizing.split(totals)
        work = replicas * (np.sum(members * member_work, axis=1) + self._fixed_work[grid, top])
        best = int(np.argmin(np.nan_to_num(work * (1 + _COST_OF_A_LEVEL * top), nan=np.inf)))

        totals, variances = totals[best, : top[best] + 1], variances[best, : top[best] + 1]
        design = replace(self._first, grid=self._grids[grid[best]], step=float(self._steps[step[best]]))
        sizing = Sizing.of_fields(self._program, design, totals)
        members, replicas = sizing.split(totals)
        design = replace(design, members=tuple(map(int, members)), replicas=int(replicas))
        own_bias = np.sum(self._biases_of(design, self.hopeful), axis=0)
        return Proposal(
            design=design,
            work=work_of(self._program, design),
            totals=totals,
            sizing=sizing,
            relaxation=relaxation,
            pilot=self._last,
            bias=own_bias,
            unaided_bias=own_bias,
            coarse_share=0,
            order=min(self._of_grid.order_of_means, self._of_step.order_of_means),
            is_checked=not (self._of_grid.is_gross or self._of_step.is_gross),
            smaller=self._smaller_run(widening=members[0] * np.sum(variances / members) / variances[0]),
        )

    def shortfalls(self, proposal: Proposal) -> Floats:
        """For the grid and the step: by how much more than is hoped the runs bound its bias, over what is allowed."""
        excess = self._biases_of(proposal.design, hopeful=False) - self._biases_of(proposal.design, hopeful=True)
        return np.asarray(np.max(excess / proposal.relaxation, axis=1))

    def largest_biases(self, proposal: Proposal) -> Floats:
        """For the grid and the step, over what the promises allow before any relaxation."""
        return np.asarray(self._biases_of(proposal.design, self.hopeful).max(axis=1))

    def _biases_of(self, design: Design, hopeful: bool) -> Floats:
        """(2, K), of its grid and its step."""
        grid, step, top = self._grids.index(design.grid), np.argmax(self._steps == design.step), len(design.members) - 1
        of_grid = self._of_grid.bias(np.array(self._in_space[grid, top]), hopeful)
        return np.array([of_grid, self._of_step.bias(np.array(self._in_time_at_worst[step, top]), hopeful)])

    def _worst_bias(self, relaxation: Floats) -> Floats:
        of_grid = self._of_grid.bias(self._in_space, self.hopeful) / relaxation
        of_step = self._of_step.bias(self._in_time_at_worst, self.hopeful) / relaxation
        worst = np.union1d(*(np.argsort(each[-1, 0])[-_MOST_CHECKS:] for each in (of_grid, of_step)))
        return np.asarray(np.max(of_grid[:, None, :, worst] + of_step[None, :, :, worst], axis=-1))

    def _level_variances(self, relaxation: Floats) -> Floats:
        """What each level adds to the worst check's variance, times its members."""
        weights = self._check_weights / relaxation**2
        of_pairs = self._of_grid.pair_variance(self._in_space - 1, weights)[:, None]
        of_pairs = of_pairs + self._of_step.pair_variance(self._in_time - 1, weights)
        return np.where(_LEVELS > 0, of_pairs, 2 ** log_of_worst(self._last.fine_variance, weights))

    def _size_bias(self) -> float:
        """A guess at the means' bias times the members, which the run itself checks later."""
        spread = self._last.state_variance
        return float(np.max(_SIZE_BIAS * self._last.fine_variance[: len(spread)] / np.sqrt(np.maximum(spread, 1))))

    def _smaller_run(self, widening: float) -> Summary:
        """The last pilot run, extrapolated to no cell and no step, as a design's run with fewer members would be.

        That design's replica has `widening` times the variance of its level 0, and a bias in proportion.
        """
        coarse, runs = self._last.coarse, (self._of_grid.last, self._of_step.last)
        averages, errors = {}, {}
        for name, values in coarse.averages.items():
            gaps = np.array([run.fine_averages[name] - values for run in runs])
            averages[name] = values + 4 / 3 * gaps.sum(axis=0)  # as for order 2
            errors[name] = np.hypot(coarse.errors[name], 2 / 3 * np.abs(gaps).sum(axis=0))  # what order 1 would add
        return Summary(averages, errors, math.ceil(coarse.members * widening), coarse.replicas)


def _refinements(direction: Direction) -> Floats:
    return np.outer(2.0 ** np.arange(math.ceil(direction.resolution) + _BEYOND_THE_PILOT), _IN_A_HALVING).ravel()


def step_resolutions(steps: Steps, first: Design, lengths: Floats) -> Floats:
    """How many halvings of the first design's steps these values of `step` amount to."""
    return np.asarray(np.log2(steps.typical(np.array([first.step])) / steps.typical(lengths)))
