"""Picks the scheme: the one that promises the cheapest design gets the next pilot run, until it needs no more."""

import math
from collections.abc import Callable
from functools import partial

from mlenkf_engine.equations.rosenbrock import is_small_enough
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT
from mlenkf_engine.errors import BreakdownError, FilterError
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.step_control import work_of_choosing_a_step
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.refinement import Assessment, StepRefinement
from mlenkf_engine.problem.design import Design

_ENTRY_SHARE = 0.015  # a further scheme is tried if its first run costs less than this share of the best design
_WORK_OF_A_TRIAL = 5e6  # of building its step and judging its first run
_RUNS_TO_REPEAT = 3  # it starts from the step of the leading scheme's so many last runs
_RIVAL_SHARE = 0.3  # of the work of the leading scheme's next run
_MANY_STEPS = 48  # in an interval: from here on, steps that adapt may repay their cost
_ADAPTING_SHARE = 1 / 4  # of the leading scheme's work, for laying them out
_LEAST_ADAPTING, _MOST_ADAPTING = 2e8, 1e10  # work for that, however little or much the leading scheme needs
_PIECES_FOR_A_ROW, _PIECES_BESIDES = 50, 50_000  # beyond this, exact transitions cost more than steps


class SchemeSelection:
    def __init__(self, solver: Solver, budget: Budget, most_levels: int) -> None:
        self._solver, self._program, self._budget = solver, solver.program, budget
        self._most_levels = most_levels
        self._untried = list(self._program.problem.schemes)
        self._assessments: dict[StepRefinement, Assessment] = {}
        self._failures: list[FilterError] = []

    def propose(self) -> Proposal:
        while self._assessments or self._untried:
            if not self._assessments:
                self._try_scheme(self._untried[0])
            elif proposal := self._advance():
                return proposal
        # That a run stopped being finite says more than that time ran out afterwards.
        raise min(self._failures, key=lambda failure: failure.code != "non_finite")

    def rule_out(self, design: Design, error: BreakdownError) -> None:
        """The proposal broke down: a large ensemble meets tails that the pilot did not."""
        self._assess(self._leader, after=partial(self._leader.rule_out, design, error))

    def work_on_one_level(self) -> float:
        """Of the leading scheme; infinite if it would then keep fewer promises."""
        alone, with_levels = self._leader.assess(most_levels=1).rank, self._assessments[self._leader].rank
        return alone.work if alone.relaxation <= with_levels.relaxation else math.inf

    def keep_to_one_level(self) -> None:
        self._most_levels = 1
        for scheme in list(self._assessments):
            self._assess(scheme)

    def stop_sorting(self) -> None:
        for scheme in list(self._assessments):
            self._assess(scheme, after=scheme.stop_sorting)

    @property
    def _leader(self) -> StepRefinement:
        return min(self._assessments, key=lambda scheme: self._assessments[scheme].rank)

    def _advance(self) -> Proposal | None:
        """Try a further scheme, or make one pilot run. Returns the leader's proposal if neither is called for."""
        leader = self._leader
        assessment = self._assessments[leader]
        if self._try_adaptive_steps(leader, assessment) or self._try_next_scheme(leader, assessment):
            return None
        if not assessment.next_run:
            return assessment.proposal
        scheme, design = self._cheap_rival(assessment.next_run) or (leader, assessment.next_run)
        self._assess(scheme, after=partial(scheme.run, design))
        return None

    def _cheap_rival(self, leading_run: Design) -> tuple[StepRefinement, Design] | None:
        """A run that costs little beside the leader's, and may show that one to be needless."""
        most = _RIVAL_SHARE * work_of(self._program, leading_run)
        for scheme, assessment in self._assessments.items():
            if assessment.next_run and work_of(self._program, assessment.next_run) < most:
                return scheme, assessment.next_run
        return None

    def _assess(self, scheme: StepRefinement, after: Callable[[], None] = lambda: None) -> None:
        """A scheme that fails in either is dropped."""
        try:
            after()
            self._assessments[scheme] = scheme.assess(self._most_levels)
        except FilterError as error:
            self._assessments.pop(scheme, None)
            self._failures.append(error)
            if self._program.transitions is not None:  # what fails when taken exactly, steps could only jump over
                self._untried = []

    def _try_adaptive_steps(self, leader: StepRefinement, assessment: Assessment) -> bool:
        """If the leader needs many equal ones. Returns whether it did."""
        proposal, next_run, rank = assessment
        design = proposal.design if proposal else next_run
        if not (ADAPTIVE in self._untried and design and design.has_equal_steps):
            return False
        if leader.steps_in_a_piece(design) <= _MANY_STEPS:
            return False
        self._try_scheme(ADAPTIVE, work_to_beat=rank.work if proposal else math.inf)
        return True

    def _try_next_scheme(self, leader: StepRefinement, assessment: Assessment) -> bool:
        """If its pilot is cheap beside the leader's design. Returns whether it did."""
        proposal, next_run, rank = assessment
        others = [scheme for scheme in self._untried if scheme != ADAPTIVE]
        if not (others and proposal and proposal.design.has_equal_steps):
            return False
        leaders_cost_is_known = len(leader.runs) > 1 and (not next_run or next_run.with_statistics)
        # A rough equation's pilot is dear, and a lower order would only need more steps.
        if not (leaders_cost_is_known and self._program.system.equation.is_smooth):
            return False
        start = leader.runs[-_RUNS_TO_REPEAT:][0].design
        if work_of(self._program, start) + _WORK_OF_A_TRIAL > _ENTRY_SHARE * rank.work:
            return False
        self._try_scheme(others[0], longest_step=start.step)
        return True

    def _try_scheme(self, scheme: str, longest_step: float = math.inf, work_to_beat: float = math.inf) -> None:
        self._untried.remove(scheme)
        problem = self._program.problem
        if scheme == ADAPTIVE and not is_small_enough(problem.system.equation):
            return
        try:
            self._prepare(scheme, work_to_beat)
        except FilterError as error:
            self._failures.append(self._budget.out_of_time() or error)
            return
        longest_piece = self._program.mesh(scheme).longest or 1
        step = min(longest_piece, longest_step, problem.job.method.step or math.inf)
        if scheme not in (EXACT, ADAPTIVE):
            step = min(step, problem.forcing.resolving_step)
        self._assess(StepRefinement(self._solver, self._budget, scheme, step))

    def _prepare(self, scheme: str, work_to_beat: float) -> None:
        """Lay out adaptive steps, or find exact transitions, within the work that they are worth."""
        if scheme == ADAPTIVE:
            worth = min(max(_ADAPTING_SHARE * work_to_beat, _LEAST_ADAPTING), _MOST_ADAPTING)
            for_a_step = work_of_choosing_a_step(self._program)
            self._solver.prepare(scheme, min(worth, self._budget.for_a_pilot_run) / for_a_step)
            self._budget.spent += for_a_step * len(self._program.mesh(scheme))
        elif scheme == EXACT:
            pieces = _PIECES_FOR_A_ROW * len(self._program.problem.forcing.resolved) + _PIECES_BESIDES
            self._solver.prepare(scheme, pieces if self._untried else math.inf)
