"""The pilot of a field equation: it halves the cells and the step in turn, for as long as that repays its cost.

Each of its runs is three small filters on the same Brownian fields: one, one with half its cells, and one with half
its step. So it tells the two biases apart, and never runs the finest grid with the shortest step.
"""

import math
from dataclasses import replace

import numpy as np

from mlenkf_engine.equations.equation import Noise
from mlenkf_engine.equations.schemes import Orders
from mlenkf_engine.errors import BreakdownError, FilterError
from mlenkf_engine.fields.axis import FEWEST_CELLS
from mlenkf_engine.filters.ensemble.memory import replica_bytes
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.first_grid import first_design
from mlenkf_engine.planning.grid_allocation import Direction, GridAllocator, step_resolutions
from mlenkf_engine.planning.pilot import PilotRun, compared, judged_replicas
from mlenkf_engine.planning.sizing import Sizing, in_whole_vectors
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import Design, Purpose, Twin

_REPLICAS = 8
_SHARE_OF_THE_PLAN = 0.05  # of its work, to which a run is enlarged
_MOST_ENLARGEMENT = 64
_MOST_RUNS, _MOST_BREAKDOWNS = 30, 12
_MOST_WASTED_WORK = 1e10  # on runs that broke down
_MOST_WORK, _MOST_PLANS = 3e9, 1  # a run may cost so much, or so many times the plan
_LESSER_SHORTFALL = 0.4  # of the other direction's: below it, a direction is left as it is


class GridSelection:
    def __init__(self, solver: Solver, budget: Budget, most_levels: int) -> None:
        self._solver, self._program, self._budget, self._most_levels = solver, solver.program, budget, most_levels
        wanted = first_design(self._program)
        self._members = Sizing.of_fields(self._program, wanted).pilot_members
        self._first = self._affordable(wanted)
        self._sees_all = self._first == wanted
        self._of_grid: dict[float, PilotRun] = {}
        self._of_step: dict[float, PilotRun] = {}
        self._runs, self._breakdowns, self._wasted_work = 0, 0, 0.0

    def propose(self) -> Proposal:
        while True:
            while not self._of_grid:
                self._run(self._pilot(self._first))
            allocator = self._allocator()
            vouched = allocator.affordable(self._budget, self._most_levels)
            allocator.hopeful = True
            hoped = allocator.affordable(self._budget, self._most_levels)
            if not (hoped and (next_run := self._next_run(allocator, vouched, hoped))):
                break
            self._run(next_run)
        if not vouched:
            raise self._budget.out_of_time() or FilterError(
                "too_much_work", "no grid that follows the fields fits in memory; check the equation's scales"
            )
        return replace(vouched, is_checked=self._sees_all)

    def rule_out(self, design: Design, error: BreakdownError) -> None:
        """Begin again with shorter steps than those with which a run broke down, or give up."""
        self._breakdowns += 1
        self._wasted_work += work_of(self._program, design) * (error.row + 1) / len(self._program.series)
        finer = max(design.grid[0] // self._first.grid[0], 1) if design.twin else 1
        again = replace(self._first, step=min(design.step / 2, self._first.step / 2 if finer == 1 else math.inf))
        is_hopeless = self._breakdowns > _MOST_BREAKDOWNS or self._wasted_work > _MOST_WASTED_WORK
        has_stepped = self._program.series.intervals[: error.row + 1].any()
        if is_hopeless or not has_stepped or not self._may_run(self._pilot(again)):
            tried = f" (steps down to {design.step:.3g} were tried)" if self._breakdowns > 1 else ""
            raise FilterError(error.code, error.message + tried) from None
        self._first, self._of_grid, self._of_step = again, {}, {}

    def work_on_one_level(self) -> float:
        alone = self._allocator().cheapest(most_levels=1)
        return alone.work if alone else math.inf

    def keep_to_one_level(self) -> None:
        self._most_levels = 1

    def _allocator(self) -> GridAllocator:
        field = self._program.system.field
        assert field
        strong = 0.5 if field.in_a_cell.noise is Noise.GENERAL or not field.is_smooth else 1
        of_grid = Direction(self._of_grid, Orders(2, 2), field.is_smooth and not field.has_rough_coefficients)
        of_step = Direction(self._of_step, Orders(field.order_in_time, strong), field.is_smooth)
        return GridAllocator(self._program, self._first, of_grid, of_step, self._of_grid[of_grid.resolution])

    def _next_run(self, allocator: GridAllocator, vouched: Proposal | None, hoped: Proposal) -> Design | None:
        """One that may vouch for the hoped design, if it costs less than that would save."""
        last, (of_grid, of_step) = hoped.pilot.design, allocator.shortfall(hoped)
        if max(of_grid, of_step) <= 0 or self._runs >= _MOST_RUNS:
            return None
        grid = tuple(2 * count for count in last.grid) if of_grid > _LESSER_SHORTFALL * of_step else last.grid
        step = last.step / 2 if of_step > _LESSER_SHORTFALL * of_grid else last.step
        design = self._pilot(replace(last, grid=grid, step=step), _SHARE_OF_THE_PLAN * hoped.work)
        work = self._work_of(design)
        keeps_less = not vouched or vouched.relaxation.max() > 1.1 * hoped.relaxation.max()
        repays = (keeps_less and work <= max(_MOST_WORK, _MOST_PLANS * hoped.work)) or (
            vouched and work < vouched.work - hoped.work
        )
        return design if repays and self._may_run(design) else None

    def _pilot(self, design: Design, work: float = 0) -> Design:
        """The smallest run at the design's grid and step, or as large as that work pays for."""
        least = replace(design, members=(self._members,), replicas=_REPLICAS, purpose=Purpose.PILOT, twin=Twin.COARSE)
        growth = min(max(work / self._work_of(least), 1), _MOST_ENLARGEMENT)
        larger = replace(least, members=(in_whole_vectors(growth * self._members - 8),))
        return larger if growth > 1 and self._may_run(larger) else least

    def _work_of(self, design: Design) -> float:
        return sum(work_of(self._program, replace(design, twin=twin)) for twin in Twin)

    def _may_run(self, design: Design) -> bool:
        size = replica_bytes(self._program, replace(design, twin=Twin.WITH_HALF_THE_CELL))
        return size <= self._program.problem.limits.memory and self._work_of(design) <= self._budget.for_a_pilot_run

    def _affordable(self, design: Design) -> Design:
        """Coarser, if need be. Nothing then vouches for the result."""
        longest = float(self._program.mesh(design.scheme).lengths.max(initial=0))
        while not self._may_run(self._pilot(design)):
            grid = tuple(max(count // 2, FEWEST_CELLS) for count in design.grid)
            coarser = replace(design, grid=grid, step=2 * design.step if 2 * design.step <= longest else design.step)
            if coarser == design:
                break
            design = coarser
        return design

    def _run(self, design: Design) -> None:
        design, solver = replace(design, repetition=self._runs), self._solver
        self._runs += 1
        try:
            with self._budget.spending(self._work_of(design), on_a_pilot=True):
                shared = solver.shared(design)
                [coarse], [in_space], [in_time] = (
                    judged_replicas(solver, replace(design, twin=t), shared) for t in Twin
                )
        except BreakdownError as error:
            self.rule_out(design, error)
            return
        steps = Steps(self._first, self._program.mesh(design.scheme))
        [halvings] = step_resolutions(steps, self._first, np.array([design.step]))
        self._of_grid[math.log2(design.grid[0] / self._first.grid[0])] = of_grid = compared(
            self._program, design, coarse, in_space
        )
        self._of_step[float(halvings)] = compared(self._program, design, coarse, in_time, of_grid.promises)
