"""Keeps a job's promises: choose a design by pilot runs, size it, run it, and add work until its check passes."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from mlenkf_engine.errors import BreakdownError
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.solver import Solution, Solver
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.estimates import is_often_repaired
from mlenkf_engine.planning.allocation import MOST_LEVELS, Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.errors import Errors, Summary, confidence_margin
from mlenkf_engine.planning.grid_selection import GridSelection
from mlenkf_engine.planning.growth import Growth
from mlenkf_engine.planning.headroom import with_headroom
from mlenkf_engine.planning.particles import with_a_true_likelihood
from mlenkf_engine.planning.promises import Promises
from mlenkf_engine.planning.selection import SchemeSelection
from mlenkf_engine.planning.size_bias import size_bias
from mlenkf_engine.planning.sizing import AIM
from mlenkf_engine.planning.verdict import Verdict, may_choose_levels
from mlenkf_engine.problem.design import Design, Purpose, in_whole_vectors

_SIZING_SHARE = 1 / 16  # of the members, for the run that sizes the design
_MOST_SIZED_BY_PILOT = 20  # times its members
_MOST_ROUNDS = 12
_DEARER_PARTICLES = 3  # their deviations are known only as well as on the row with the fewest effective members
_TELLING_RATIO = 4  # between two runs' sizes: below it, their gap is mostly noise
# Levels give way to one that costs so many times less: before they have run, and after.
_MARGIN_BEFORE, _MARGIN_AFTER = 1.2, 3
_LEAST_TOTAL = 1e-9  # of a level's members; 0 would drop the level
# The pilot's share of the job's progress, and the share that a run takes of what is then left.
_PROGRESS_OF_PILOT, _PROGRESS_OF_SIZING, _PROGRESS_OF_A_RUN = 0.05, 0.1, 0.9


class Planned(NamedTuple):
    solution: Solution
    verdict: Verdict
    proposal: Proposal
    inherited_bias: float = 0  # what is left on the last row of that of earlier jobs, in units of the tolerance


class _LevelsDoNotPay(Exception):
    """They do so much worse than the pilot foretold that one level would cost less, or be more accurate."""


class SortingDoesNotPay(Exception):
    """It gains less than it costs, the tails are too heavy for it, or no lattice is large enough."""


def selection_for(solver: Solver, budget: Budget, most_levels: int) -> SchemeSelection | GridSelection:
    return (GridSelection if solver.program.fields else SchemeSelection)(solver, budget, most_levels)


class Planner:
    def __init__(self, solver: Solver, deadline: float) -> None:
        self._solver, self._program, problem = solver, solver.program, solver.program.problem
        self._budget = Budget(problem.limits.work, deadline, solver.pool.now, solver.store)
        self._budget.unasked_work *= _DEARER_PARTICLES if problem.has_particles else 1
        self._selection = selection_for(solver, self._budget, MOST_LEVELS if may_choose_levels(problem) else 1)

    def solve(self) -> Planned:
        start, _ = self._solver.pool.span
        self._solver.pool.span = (start, start + _PROGRESS_OF_PILOT)
        while True:
            proposal = self._selection.propose()
            try:
                return self._run_to_the_tolerance(proposal)
            except _LevelsDoNotPay:
                self._selection.keep_to_one_level()
            except SortingDoesNotPay:
                assert isinstance(self._selection, SchemeSelection), "fields are never sorted"
                self._selection.stop_sorting()
            except BreakdownError as error:
                self._selection.rule_out(proposal.design, error)

    def _run_to_the_tolerance(self, proposal: Proposal) -> Planned:
        proposal, smaller = self._size(proposal)
        if self._program.problem.has_particles:
            proposal = with_a_true_likelihood(self._program, self._budget, proposal)
        if self._program.problem.job.keep_state:
            proposal = with_headroom(self._program, self._budget, proposal)
        return self._run_until_met(proposal, smaller)

    def _size(self, proposal: Proposal) -> tuple[Proposal, Summary]:
        """The proposal with its members fixed, and a smaller run of it.

        The smaller run shows the design's true variance and, beside the full run, the bias of a finite ensemble.
        """
        if proposal.smaller:
            return proposal, proposal.smaller
        if _pilot_can_size(proposal):
            return proposal, proposal.pilot.between(proposal.coarse_share)
        design, sizing, growth = proposal.design, proposal.sizing, Growth(self._program, proposal.sizing, self._budget)
        small = growth.affordable(_sizing_design(self._program, proposal))
        smaller = Summary.of(self._run(small), self._program.statistics)

        verdict, worth = self._judge(proposal, smaller, None), float(sizing.worth(design.members[0]))
        guessed_bias = np.where(verdict.promises.by_tolerance, proposal.pilot.size_bias / worth, 0)
        needs = replace(verdict.errors, size_bias=guessed_bias).more_needed(verdict.relaxation)
        if sizing.sorting:
            foretold = proposal.totals[0] / smaller.replicas / float(sizing.worth(smaller.members))
            sizing = sizing.after_measuring(smaller.members, float(needs.max()) / foretold)
            growth = replace(growth, sizing=sizing)
        more = growth.granted(small, needs, verdict.promises)
        on_level_zero = more * smaller.replicas * float(sizing.worth(smaller.members))
        # The levels keep their proportions, but for the members that a floor added to level 0.
        on_pairs = more * smaller.replicas * float(proposal.sizing.worth(smaller.members))
        totals = on_pairs * proposal.totals / max(proposal.totals[0], design.replicas * worth)
        totals[0] = on_level_zero
        members, replicas = sizing.split(np.maximum(totals, _LEAST_TOTAL))
        design = replace(design, members=tuple(map(int, members)), replicas=int(replicas))
        work = work_of(self._program, design)
        if work > _MARGIN_BEFORE * proposal.unsorted_work:
            raise SortingDoesNotPay
        return replace(proposal, design=design, sizing=sizing, work=work), smaller

    def _run_until_met(self, proposal: Proposal, smaller: Summary) -> Planned:
        self._expect_levels_to_pay(proposal.design, _MARGIN_BEFORE)
        growth = Growth(self._program, proposal.sizing, self._budget)
        solution = self._run(growth.affordable(proposal.design))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            _expect_sound_levels(solution)
            summary = Summary.of(solution, self._program.statistics)
            verdict = self._judge(proposal, summary, smaller)
            if summary.members == PLANNED_SIZES[-1] and np.any(verdict.errors.size_bias > AIM * verdict.relaxation / 2):
                raise SortingDoesNotPay
            grown = growth.next_design(solution.design, verdict) if rounds_left else None
            if grown is None:
                break
            self._expect_levels_to_pay(grown, _MARGIN_AFTER)
            if grown.members[0] >= _TELLING_RATIO * summary.members:
                smaller = summary
            solution = self._run(grown, so_far=solution if grown.members == solution.design.members else None)
        return Planned(solution, verdict, proposal)

    def _expect_levels_to_pay(self, design: Design, margin: float) -> None:
        if len(design.members) > 1 and work_of(self._program, design) > margin * self._selection.work_on_one_level():
            raise _LevelsDoNotPay

    def _run(self, design: Design, so_far: Solution | None = None, deadline: float | None = None) -> Solution:
        share_to_run = 1 - (so_far.averages.count if so_far else 0) / design.replicas
        _, start = self._solver.pool.span
        progress = _PROGRESS_OF_SIZING if design.purpose is Purpose.SIZING else _PROGRESS_OF_A_RUN
        self._solver.pool.span = (start, start + (1 - start) * progress)
        self._solver.scout.look_ahead(design)
        with self._budget.spending(work_of(self._program, design) * share_to_run):
            return self._solver.solve(design, so_far, deadline or self._budget.deadline)

    def _judge(self, proposal: Proposal, run: Summary, smaller: Summary | None) -> Verdict:
        promises, pilot = Promises(self._program, run.averages), proposal.pilot

        def for_all_checks(known: NDArray[Any], otherwise: float) -> NDArray[Any]:
            """A pilot that the budget cut short did not take the statistics."""
            return np.append(known, np.full(len(promises) - len(known), otherwise, dtype=known.dtype))

        gain, scheme = proposal.sizing.gain(run.members), proposal.design.scheme
        if proposal.sizing.sorting and not (promises.collapse or run.suits_a_lattice(promises, gain)):
            raise SortingDoesNotPay
        errors = Errors(
            step_bias=for_all_checks(proposal.bias, 0),
            size_bias=size_bias(run, smaller, promises, gain, scheme) if smaller else np.zeros(len(promises)),
            sampling=run.sampling_error(promises),
            margin=confidence_margin(for_all_checks(pilot.degrees_of_freedom, 1), promises, run.replicas),
        )
        relaxation = for_all_checks(proposal.relaxation, proposal.relaxation.max())
        collapsed = promises.collapsed | for_all_checks(pilot.promises.collapsed, False)
        problem, doubt = self._program.problem, self._program.look_ahead.doubt
        return Verdict(problem, run, promises, errors, relaxation, collapsed, proposal.is_checked, doubt)


def _expect_sound_levels(solution: Solution) -> None:
    """Repairs bias every replica alike and at any size, so no check would see their error."""
    found = solution.averages
    if len(solution.design.members) > 1 and is_often_repaired(found["repair_size"], found["repair_frequency"]):
        raise _LevelsDoNotPay


def _pilot_can_size(proposal: Proposal) -> bool:
    """For a small design, a pilot run at its steps with at most half its members does as well as a further run."""
    members, piloted = proposal.design.members, proposal.pilot.design.members[0]
    is_small = len(members) == 1 and members[0] <= _MOST_SIZED_BY_PILOT * piloted
    return is_small and proposal.is_checked and 2 * piloted <= members[0]


def _sizing_design(program: Program, proposal: Proposal) -> Design:
    design, sizing = proposal.design, proposal.sizing
    first = max(round(_SIZING_SHARE * design.members[0]), sizing.pilot_members)
    first = sizing.rounded(first) if sizing.sorting else in_whole_vectors(first)
    share = float(sizing.worth(first) / sizing.worth(design.members[0])) if sizing.sorting else _SIZING_SHARE
    pairs = (in_whole_vectors(max(share * count, sizing.least_pairs // 2)) for count in design.members[1:])
    small = replace(design, members=(first, *pairs), purpose=Purpose.SIZING)
    excess = work_of(program, small) / (_SIZING_SHARE * proposal.work)  # from the floors on members
    return replace(small, replicas=min(max(round(design.replicas / excess), sizing.replicas), design.replicas))
