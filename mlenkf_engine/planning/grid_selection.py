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
from mlenkf_engine.planning.grid_allocation import GridAllocator, step_resolutions
from mlenkf_engine.planning.grid_convergence import Direction
from mlenkf_engine.planning.pilot import PilotRun, compared, judged_replicas
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import VECTOR, Design, Purpose, Twin, in_whole_vectors

_REPLICAS = 8
_SHARE_OF_THE_PLAN = 0.04  # of its work, to which a run is enlarged
_MOST_ENLARGEMENT = 64
_MOST_RUNS, _MOST_BREAKDOWNS = 30, 12
_MOST_WASTED_WORK = 3e9  # on runs that broke down
_MOST_WORK = 3e9  # of a run that is needed to vouch for a plan, unless that plan itself costs more
_SHARE_OF_THE_SAVING = 0.5  # that a run may cost which might vouch for a cheaper plan
_LESSER_SHORTFALL = 0.4  # of the other direction's: below it, a direction is left as it is
_NO_SHORTFALL = 1e-6  # of what is allowed
_SAME_RELAXATION = 1.1


class GridSelection:
    def __init__(self, solver: Solver, budget: Budget, most_levels: int) -> None:
        self._solver, self._program, self._budget, self._most_levels = solver, solver.program, budget, most_levels
        assert solver.program.system.field
        self._field = solver.program.system.field
        self._runs, self._breakdowns, self._wasted_work = 0, 0, 0.0
        wanted = first_design(self._program)
        self._members = Sizing.of_fields(self._program, wanted).pilot_members
        self._sees_all = self._may_run(self._pilot(wanted))
        if not self._sees_all:  # nothing will vouch for the result, so it is not worth much
            budget.most_work = min(budget.most_work, _MOST_WORK)
        self._first = self._affordable(wanted)
        self._sees_all |= self._first == wanted
        self._of_grid: dict[float, PilotRun] = {}
        self._of_step: dict[float, PilotRun] = {}

    def propose(self) -> Proposal:
        while True:
            if next_run := self._run_to_settle():
                self._run(next_run)
                continue
            allocator = GridAllocator(self._program, self._first, *self._directions())
            vouched = allocator.affordable(self._budget, self._most_levels)
            if not (next_run := self._run_that_repays(allocator, vouched)):
                break
            self._run(next_run)
        if not vouched:
            raise self._budget.out_of_time() or FilterError(
                "too_much_work", "no grid that follows the fields fits in memory; check the equation's scales"
            )
        return replace(vouched, is_checked=vouched.is_checked and self._sees_all)

    def rule_out(self, design: Design, error: BreakdownError) -> None:
        """Begin again after a run that broke down, or give up. A grid that is too coarse can be unstable too."""
        self._breakdowns += 1
        self._wasted_work += work_of(self._program, design) * (error.row + 1) / len(self._program.series)
        again = self._halved(replace(self._first, grid=design.grid, step=design.step), self._breakdowns % 2 == 0, True)
        is_hopeless = self._breakdowns > _MOST_BREAKDOWNS or self._wasted_work > _MOST_WASTED_WORK
        has_stepped = self._program.series.intervals[: error.row + 1].any()
        if is_hopeless or not has_stepped or not self._may_run(self._pilot(again), _MOST_WORK):
            tried = f" (steps down to {design.step:.3g} were tried)" if self._breakdowns > 1 else ""
            raise FilterError(error.code, error.message + tried) from None
        self._first, self._of_grid, self._of_step = again, {}, {}

    def work_on_one_level(self) -> float:
        alone = GridAllocator(self._program, self._first, *self._directions()).cheapest(most_levels=1)
        return alone.work if alone else math.inf

    def keep_to_one_level(self) -> None:
        self._most_levels = 1

    def _directions(self) -> tuple[Direction, Direction]:
        field = self._field
        strong = 0.5 if field.in_a_cell.noise is Noise.GENERAL or not field.is_smooth else 1
        of_grid = Direction(self._of_grid, Orders(2, 2), field.is_smooth and not field.has_rough_coefficients)
        return of_grid, Direction(self._of_step, Orders(field.order_in_time, strong), field.is_smooth)

    def _run_to_settle(self) -> Design | None:
        """The first run, or a finer one while a gap is gross. If that is no help, the other direction is to blame."""
        if not self._of_grid:
            return self._pilot(self._first)
        of_grid, of_step = self._directions()
        is_stuck = any(each.is_gross and each.has_stalled for each in (of_grid, of_step))
        design = self._pilot(
            self._halved(of_grid.last.design, of_grid.is_gross or is_stuck, of_step.is_gross or is_stuck)
        )
        return design if (of_grid.is_gross or of_step.is_gross) and self._may_run(design, _MOST_WORK) else None

    def _run_that_repays(self, allocator: GridAllocator, vouched: Proposal | None) -> Design | None:
        """One that may vouch for the plan that the declared orders would allow."""
        allocator.hopeful = True
        if not (hoped := allocator.affordable(self._budget, self._most_levels)):
            return None
        of_grid, of_step = allocator.shortfalls(hoped)
        is_out_of_sight = max(of_grid, of_step) < _NO_SHORTFALL and not allocator.cheapest(self._most_levels)
        if not hoped.is_checked:  # then the gross gaps were too dear to settle without a plan in sight
            of_grid, of_step = (float(each.is_gross) for each in self._directions())
        elif is_out_of_sight:  # Every plan that would meet the tolerance lies too far beyond the runs.
            of_grid, of_step = allocator.largest_biases(hoped)
        finer = self._halved(
            hoped.pilot.design, of_grid > _LESSER_SHORTFALL * of_step, of_step > _LESSER_SHORTFALL * of_grid
        )
        design = self._pilot(finer, _SHARE_OF_THE_PLAN * hoped.work)
        is_as_good = vouched and vouched.relaxation.max() <= _SAME_RELAXATION * hoped.relaxation.max()
        if vouched and vouched.is_checked and is_as_good and not is_out_of_sight:
            worth = _SHARE_OF_THE_SAVING * (vouched.work - hoped.work)
        else:
            worth = max(_MOST_WORK, hoped.work)
        return design if max(of_grid, of_step) > 0 and self._may_run(design, worth) else None

    def _halved(self, design: Design, in_space: bool, in_time: bool) -> Design:
        in_time = in_time or (in_space and self._field.steps_must_follow_cells)
        grid = tuple(2 * count if in_space else count for count in design.grid)
        return replace(design, grid=grid, step=design.step / 2 if in_time else design.step)

    def _pilot(self, design: Design, work: float = 0) -> Design:
        """The smallest run at the design's grid and step, or as large as that work pays for."""
        least = replace(design, members=(self._members,), replicas=_REPLICAS, purpose=Purpose.PILOT, twin=Twin.COARSE)
        growth = min(max(work / self._work_of(least), 1), _MOST_ENLARGEMENT)
        larger = replace(least, members=(in_whole_vectors(growth * self._members - VECTOR / 2),))
        return larger if growth > 1 and self._may_run(larger) else least

    def _work_of(self, design: Design) -> float:
        return sum(work_of(self._program, replace(design, twin=twin)) for twin in Twin)

    def _may_run(self, design: Design, worth: float = math.inf) -> bool:
        if self._runs >= _MOST_RUNS or self._work_of(design) > min(worth, self._budget.for_a_pilot_run):
            return False
        size = replica_bytes(self._program, replace(design, twin=Twin.WITH_HALF_THE_CELL))
        return size <= self._program.problem.limits.memory

    def _affordable(self, design: Design) -> Design:
        """Coarser, if need be."""
        longest = self._program.mesh(design.scheme).longest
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
        of_grid = compared(self._program, design, coarse, in_space)
        self._of_grid[math.log2(design.grid[0] / self._first.grid[0])] = of_grid
        self._of_step[float(halvings)] = compared(self._program, design, coarse, in_time, of_grid.promises)
