"""Picks the scheme: the pilot that promises the cheapest design gets the next twins, until it needs no more."""

import math
from collections.abc import Callable
from functools import partial

from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.solver import Solver
from mlenkf_engine.ensemble.step_control import work_of_choosing_a_step
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.equations.rosenbrock import is_small_enough
from mlenkf_engine.equations.schemes import ADAPTIVE, EXACT
from mlenkf_engine.errors import FilterError
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.ladder import Assessment, Ladder
from mlenkf_engine.planning.outlook import Proposal

_ENTRY_SHARE = 0.015  # a further scheme joins if its first twins cost less than this share of the best design
_RIVAL_SHARE = 0.3  # of the work of the leader's next twins
_MANY_STEPS = 48  # in an interval: from here on, steps that adapt may repay their cost
_LEAST_ADAPTING, _MOST_ADAPTING = 2e8, 1e10  # work for laying them out, however little or much the leader needs
_PIECES_FOR_A_ROW, _PIECES_BESIDES = 50, 50_000  # beyond this, exact transitions cost more than steps


class Race:
    def __init__(self, solver: Solver, budget: Budget, most_levels: int) -> None:
        self._solver, self._budget, self._problem = solver, budget, solver.program.problem
        self._most_levels = most_levels
        self._waiting = list(self._problem.schemes)
        self._standings: dict[Ladder, Assessment] = {}
        self._failures: list[FilterError] = []

    @property
    def leader(self) -> Ladder:
        return min(self._standings, key=lambda ladder: self._standings[ladder].rank)

    def propose(self) -> Proposal:
        while self._standings or self._waiting:
            if not self._standings:
                self._enter(self._waiting[0], math.inf, math.inf)
                continue
            ladder = self.leader
            proposal, trial, (_, work) = self._standings[ladder]
            if self._invite(ladder, proposal, trial, work):
                continue
            if trial:
                ladder, trial = self._cheap_rival(trial) or (ladder, trial)
                self._update(ladder, partial(ladder.climb, trial))
            elif proposal:
                return proposal
        # That a run stopped being finite says more than that time ran out afterwards.
        raise min(self._failures, key=lambda failure: failure.code != "non_finite")

    def _cheap_rival(self, trial: Design) -> tuple[Ladder, Design] | None:
        """Twins that cost little beside the leader's, and may show that those are needless."""
        most = _RIVAL_SHARE * work_of(self._solver.program, trial)
        trials = [(ladder, standing.trial) for ladder, standing in self._standings.items() if standing.trial]
        return next((each for each in trials if work_of(self._solver.program, each[1]) < most), None)

    def retreat(self, design: Design, error: BreakdownError) -> None:
        """The proposal broke down: a large ensemble meets tails that twins did not."""
        self._update(self.leader, partial(self.leader.retreat, design, error))

    def work_on_one_level(self) -> float:
        shortfall, work = self.leader.assess(1).rank
        return work if shortfall <= self._standings[self.leader].rank[0] else math.inf

    def keep_to_one_level(self) -> None:
        self._most_levels = 1
        for ladder in list(self._standings):
            self._update(ladder, lambda: None)

    def _update(self, ladder: Ladder, action: Callable[[], None]) -> None:
        try:
            action()
            self._standings[ladder] = ladder.assess(self._most_levels)
        except FilterError as error:
            self._standings.pop(ladder, None)
            self._failures.append(error)
            if self._solver.program.transitions is not None:  # steps cannot save what fails when taken exactly
                self._waiting = []

    def _invite(self, leader: Ladder, proposal: Proposal | None, trial: Design | None, work: float) -> bool:
        """Lets another scheme in, if it may beat the leader."""
        design = proposal.design if proposal else trial
        if not (design and design.has_equal_steps):
            return False
        if ADAPTIVE in self._waiting and leader.steps_in_a_piece(design) > _MANY_STEPS:
            self._enter(ADAPTIVE, math.inf, work if proposal else math.inf)
            return True
        others = [scheme for scheme in self._waiting if scheme != ADAPTIVE]
        # A rough equation's twins are dear, and a lower order would only need more steps.
        if not (others and proposal and len(leader.rungs) > 1 and self._problem.system.equation.is_smooth):
            return False
        if trial and not trial.statistics:  # the leader's own cost is not known yet
            return False
        start = leader.rungs[max(len(leader.rungs) - 3, 0)].design
        if start.first_step or work_of(self._solver.program, start) > _ENTRY_SHARE * work:
            return False
        self._enter(others[0], start.step, work)
        return True

    def _enter(self, scheme: str, step: float, work_to_beat: float) -> None:
        self._waiting.remove(scheme)
        problem, program = self._problem, self._solver.program
        if scheme == ADAPTIVE and not is_small_enough(problem.system.equation):
            return
        try:
            if scheme == ADAPTIVE:
                work = min(max(work_to_beat / 4, _LEAST_ADAPTING), _MOST_ADAPTING, self._budget.for_a_trial)
                each = work_of_choosing_a_step(program)
                self._solver.prepare(scheme, work / each)
                self._budget.spent += each * len(program.mesh(scheme))
            elif scheme == EXACT:
                pieces = _PIECES_FOR_A_ROW * len(problem.forcing.resolved) + _PIECES_BESIDES
                self._solver.prepare(scheme, pieces if self._waiting else math.inf)
        except FilterError as error:
            self._failures.append(self._budget.excuse() or error)
            return
        longest = float(program.mesh(scheme).lengths.max(initial=0)) or 1
        if scheme not in (EXACT, ADAPTIVE):
            longest = min(longest, problem.forcing.resolving_step)
        ladder = Ladder(self._solver, self._budget, scheme, min(longest, step, problem.job.method.step or math.inf))
        self._update(ladder, lambda: None)
