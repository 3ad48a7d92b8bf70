"""One scheme's pilot: runs at ever shorter steps, until the proposed step lies between those of the last one."""

import math
from dataclasses import replace
from typing import NamedTuple

from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.errors import BreakdownError, FilterError
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.work import total_steps, work_of
from mlenkf_engine.planning.allocation import Allocator, Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.convergence import TRUSTED_STIFFNESS, Convergence
from mlenkf_engine.planning.particles import CollapseRemedies
from mlenkf_engine.planning.pilot import PilotRun, run_pilot
from mlenkf_engine.planning.pilot_designs import PilotDesigns
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.steps import Steps
from mlenkf_engine.problem.design import Design, Purpose
from mlenkf_engine.problem.series import Series

_MOST_RUNS, _MOST_BREAKDOWNS = 40, 60  # each at least halves a step, or doubles a size
_MOST_WASTED_WORK = 2e9  # on runs that broke down or were unstable
_VERY_STIFF, _SHORTENING_IF_VERY_STIFF = 32, 8  # time scales in a step: halving it would not be nearly enough
_SURELY_WORTH_IT = 1e8  # so cheap a run is made without asking what the plan might cost
_FEW_STEPS = 4  # in a piece: a first run with no more is made under any budget
_LEAST_FIRST_SHORTENING = 8  # a first step that is any nearer to the others serves for all


class Rank(NamedTuple):
    """Orders the schemes: first by how far they fall short of the promises, then by their work."""

    relaxation: float
    work: float


class Assessment(NamedTuple):
    proposal: Proposal | None
    next_run: Design | None  # None when the proposal stands
    rank: Rank


class StepRefinement:
    def __init__(self, solver: Solver, budget: Budget, scheme: str, step: float) -> None:
        self._solver, self._program, self._budget = solver, solver.program, budget
        self._sizing = sizing = Sizing.of(self._program)
        self._designs = PilotDesigns(self._program, sizing, budget)
        problem, self._remedies = self._program.problem, CollapseRemedies(self._program, budget)
        guided = problem.job.method.proposal == "guided"
        # The longest steps that have not broken down.
        self._base = Design(
            scheme, step, (sizing.least_members,), sizing.replicas, problem.matches_draws, guided=guided
        )
        self._steps: Steps | None = None  # of that design
        self.runs: list[PilotRun] = []  # in the order of falling steps
        self._finished_runs, self._breakdowns, self._wasted_work = 0, 0, 0.0

    def assess(self, most_levels: int) -> Assessment:
        """The cheapest design by what is known so far, and the next pilot run if that is too little."""
        if not self.runs:
            return self._unknown(self._first_run())
        self._steps = self._steps or Steps(self._base, self._program.mesh(self._base.scheme))
        convergence = Convergence(self._program.system.equation, self.runs, self._steps)
        if not convergence.is_trusted:
            shorter = self._designs.after(self.runs[-1].design, convergence, None)
            if shorter and self._may_run(shorter, None) and work_of(self._program, shorter) < _SURELY_WORTH_IT:
                return self._unknown(shorter)
        allocator = Allocator(self._program, self.runs, self._sizing, self._base, self._steps, convergence)
        proposal = allocator.affordable(self._budget, most_levels)
        next_run = self._designs.after(self.runs[-1].design, convergence, proposal)
        if self._sorts_heavy_tails(next_run, proposal):
            self.stop_sorting()
            return self.assess(most_levels)
        if next_run and not self._may_run(next_run, proposal):
            next_run = None
            if proposal and proposal.is_checked:  # the last run was too noisy to confirm what earlier ones foretold
                proposal = replace(proposal, bias=proposal.unaided_bias)
        if not proposal:
            if next_run:
                return self._unknown(next_run)
            raise self._no_stable_step()
        # What rests on a run that is untrusted, or mostly noise, says little about what this scheme will cost.
        if next_run and not proposal.is_checked and (convergence.is_mostly_noise or not convergence.is_trusted):
            return self._unknown(next_run, proposal.work)
        return Assessment(proposal, next_run, Rank(float(proposal.relaxation.max()), proposal.work))

    def run(self, design: Design) -> None:
        """Make this pilot run, on random numbers that no other has used."""
        try:
            self._solver.scout.look_ahead(design)  # it adds to the run's work, and its own time must not count as that
            with self._budget.spending(work_of(self._program, design), on_a_pilot=True):
                numbered = replace(design, purpose=Purpose.PILOT, repetition=self._finished_runs)
                found = run_pilot(self._solver, numbered, self._sizing)
        except BreakdownError as error:
            self.rule_out(design, error)
            return
        self._finished_runs += 1
        if not found.is_stable:
            self._wasted_work += work_of(self._program, design)
            if self._wasted_work > _MOST_WASTED_WORK or self._finished_runs >= _MOST_RUNS:
                raise self._no_stable_step()
            shortening = 2 if found.stiffness < _VERY_STIFF else _SHORTENING_IF_VERY_STIFF
            self._start_again(design.with_step(design.step / shortening))
        elif not self.runs and design.first_step and design.first_step > design.step / _LEAST_FIRST_SHORTENING:
            self._start_again(replace(design, step=design.first_step, first_step=None))
        elif not self._mends_a_collapse(found):  # it replaces a smaller run at the same step
            self.runs = [*(run for run in self.runs if run.design.step > design.step * (1 + 1e-9)), found]

    def _mends_a_collapse(self, run: PilotRun) -> bool:
        """Of particles, by starting again with more or with guided ones. Steps that are too long come first."""
        collapse = run.promises.collapse
        if not collapse or collapse.shortfall <= 1 or run.stiffness > TRUSTED_STIFFNESS:
            return False
        is_hopeless = self._program.look_ahead.doubt  # no number of particles would then make the result true
        if is_hopeless or not (mended := self._remedies.after(run.design, collapse, self._sizing)):
            self._budget.expect_to_fall_short()
            return False
        self._sizing, guided = mended
        self._designs = replace(self._designs, sizing=self._sizing)
        self._base = replace(self._base, members=(self._sizing.least_members,), guided=guided)
        self._start_again(run.design)
        return True

    def rule_out(self, design: Design, error: BreakdownError) -> None:
        """Go on with shorter steps than those with which a run broke down, or give up."""
        mesh = self._program.mesh(design.scheme)
        steps = design.steps(mesh)
        share_done = steps[mesh.rows <= error.row].sum() / max(steps.sum(), 1)
        self._breakdowns += 1
        self._wasted_work += share_done * work_of(self._program, self._designs.at(design, with_statistics=False))
        most_wasted = min(_MOST_WASTED_WORK, self._budget.for_a_pilot_run)
        is_hopeless = self._breakdowns > _MOST_BREAKDOWNS or self._wasted_work > most_wasted
        steps_are_blameless = not share_done or design.scheme == EXACT
        if is_hopeless or steps_are_blameless:
            shortest = design.first_step or design.step
            tried = f" (steps down to {shortest:.3g} were tried)" if self._breakdowns > 1 else ""
            raise FilterError(error.code, error.message + tried) from None
        self._start_again(_with_shorter_steps(design, error.row, mesh, self._program.series))

    def stop_sorting(self) -> None:
        """And forget the runs that did."""
        self._sizing = replace(self._sizing, foreseen_sorting=0)
        self._designs = replace(self._designs, sizing=self._sizing)
        self.runs = [run for run in self.runs if not self._is_sorted(run.design)]

    def steps_in_a_piece(self, design: Design) -> float:
        return total_steps(self._program, design) / max(len(self._program.mesh(design.scheme)), 1)

    def _first_run(self) -> Design:
        first = self._designs.at(self._base, with_statistics=True)  # it is often the last as well
        if work_of(self._program, first) > self._budget.for_a_pilot_run and self.steps_in_a_piece(first) > _FEW_STEPS:
            raise self._no_stable_step()
        return first

    def _is_sorted(self, design: Design | None) -> bool:
        return bool(design and self._program.sorts(design, design.members[0]))

    def _sorts_heavy_tails(self, next_run: Design | None, proposal: Proposal | None) -> bool:
        """By the last run, in that run or after it."""
        last, is_due = self.runs[-1], proposal and not next_run and proposal.sizing.sorting
        if self._program.problem.has_particles:  # their weights are judged apart
            return False
        if not (self._sizing.foreseen_sorting and (is_due or any(map(self._is_sorted, [last.design, next_run])))):
            return False
        gain = self._sizing.with_sorting().gain(last.design.members[0]) if self._is_sorted(last.design) else 1
        return not last.coarse.suits_a_lattice(last.promises, gain)

    def _may_run(self, design: Design, proposal: Proposal | None) -> bool:
        return self._finished_runs < _MOST_RUNS and work_of(self._program, design) <= self._designs.most_work(proposal)

    def _unknown(self, next_run: Design, guessed_work: float = math.inf) -> Assessment:
        """No proposal yet. The scheme is ranked by the least that the next run's step could cost."""
        least_plan = self._base.with_step(next_run.step)
        work = max(work_of(self._program, least_plan), work_of(self._program, next_run))
        return Assessment(None, next_run, Rank(1, min(work, guessed_work)))

    def _start_again(self, design: Design) -> None:
        self._base, self.runs = replace(self._base, step=design.step, first_step=design.first_step), []
        self._steps = None

    def _no_stable_step(self) -> FilterError:
        return self._budget.out_of_time() or FilterError(
            "unstable", "no affordable step gives a stable filter; check the equation's time scales, and the prior"
        )


def _with_shorter_steps(design: Design, row: int, mesh: Mesh, series: Series) -> Design:
    """At least halved in the interval that ends at this row. A wide prior may need that only in the first."""
    step, first_step = design.step, design.first_step or design.step
    if row == series.first_interval and mesh.rows[-1] > row and design.has_equal_steps:
        first_step = min(first_step, series.intervals[row]) / 2
    else:
        span = float(design.spans(mesh)[mesh.rows == row].max(initial=0)) or step
        halvings_to_cut_it = math.floor(math.log2(step / span)) + 1
        step /= 2 ** max(halvings_to_cut_it, 1)
    return replace(design, step=step, first_step=first_step if first_step < step else None)
