"""One scheme's pilot: twins at ever shorter steps, until the proposed step lies between those of the last two."""

import math
from dataclasses import replace
from typing import NamedTuple

from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.solver import Solver
from mlenkf_engine.ensemble.work import total_steps, work_of
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.errors import FilterError
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.outlook import Outlook, Proposal
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.trials import Trials
from mlenkf_engine.planning.twins import Twins, run_twins

_MOST_TRIALS, _MOST_BREAKDOWNS = 40, 60
_MOST_WASTED_WORK = 2e9  # on runs that broke down or were unstable
_VERY_STIFF = 32  # time scales in a step: halving it would not be nearly enough
_FEW_STEPS = 4  # in a piece: a first trial with no more is run under any budget


class Assessment(NamedTuple):
    proposal: Proposal | None
    trial: Design | None  # the next twins; None when the proposal stands
    rank: tuple[float, float]  # how far it falls short of the promises, and its work


class Ladder:
    def __init__(self, solver: Solver, budget: Budget, scheme: str, step: float) -> None:
        self._solver, self._program, self._budget = solver, solver.program, budget
        self._sizing, matched = Sizing.of(solver.program), solver.program.problem.job.method.sampling == "auto"
        self._trials = Trials(solver.program, self._sizing, budget)
        # The longest steps that have not broken down.
        self._base = Design(scheme, step, (self._sizing.least_members,), self._sizing.replicas, matched)
        self.rungs: list[Twins] = []
        self._count, self._breakdowns, self._wasted = 0, 0, 0.0

    def assess(self, most_levels: int) -> Assessment:
        """The cheapest design by what is known so far, and the next twins to run if that is too little."""
        if not self.rungs:
            first = self._trials.at(self._base, statistics=True)  # these are often the last as well
            has_few_steps = self.steps_in_a_piece(first) <= _FEW_STEPS
            if work_of(self._program, first) > self._budget.for_a_trial and not has_few_steps:
                raise self._no_stable_step()
            return self._without_proposal(first)
        outlook = Outlook(self._program, self.rungs, self._sizing, self._base)
        proposal = self._affordable_proposal(outlook, most_levels)
        trial = self._trials.after(self.rungs[-1].design, outlook.convergence, proposal)
        if trial and (self._count >= _MOST_TRIALS or work_of(self._program, trial) > self._trials.most_work(proposal)):
            trial = None
            if proposal and proposal.is_checked:  # they were too noisy to confirm what earlier ones foretold
                proposal = replace(proposal, bias=proposal.unaided_bias)
        # What rests on twins that are untrusted, or mostly noise, says little about what this scheme will cost.
        is_guess = not outlook.convergence.is_trusted or outlook.convergence.drowns_in_noise
        if trial and (not proposal or (is_guess and not proposal.is_checked)):
            return self._without_proposal(trial, proposal)
        if not proposal:
            raise self._no_stable_step()
        return Assessment(proposal, trial, (float(proposal.slack.max()), proposal.work))

    def _without_proposal(self, trial: Design, guess: Proposal | None = None) -> Assessment:
        """Ranked by the least that the trial's step could cost."""
        work = max(work_of(self._program, self._base.with_step(trial.step)), work_of(self._program, trial))
        return Assessment(None, trial, (1, min(work, guess.work) if guess else work))

    def _affordable_proposal(self, outlook: Outlook, most_levels: int) -> Proposal | None:
        proposal = outlook.cheapest(most_levels)
        wanted = proposal.work if proposal else math.inf
        if self._budget.allowance(wanted, 0) >= wanted:
            return proposal
        for_means = outlook.cheapest(most_levels, 1, 1e100)
        least = for_means.work if for_means else math.inf
        if (allowed := self._budget.allowance(wanted, least)) >= wanted:
            return proposal
        return outlook.best_within(most_levels, allowed, keeping_tolerance=allowed >= least)

    def steps_in_a_piece(self, design: Design) -> float:
        return total_steps(self._program, design) / max(len(self._program.mesh(design.scheme)), 1)

    def climb(self, design: Design) -> None:
        """Run these twins, on random numbers that no others have used."""
        work = work_of(self._program, design)
        try:
            with self._budget.spending(work, on_a_pilot=True):
                twins = run_twins(self._solver, replace(design, streams=self._count + 1))
        except BreakdownError as error:
            self.retreat(design, error)
            return
        self._count += 1
        if not twins.stable:
            self._wasted += work
            if self._wasted > _MOST_WASTED_WORK or self._count >= _MOST_TRIALS:
                raise self._no_stable_step()
            self._start_again(design.with_step(design.step / (2 if twins.stiffness < _VERY_STIFF else 8)))
        elif not self.rungs and design.first_step and design.first_step > design.step / 8:  # not worth two steps
            self._start_again(replace(design, step=design.first_step, first_step=None))
        else:
            self.rungs = [*(rung for rung in self.rungs if rung.design.step > design.step * (1 + 1e-9)), twins]

    def retreat(self, design: Design, error: BreakdownError) -> None:
        """Rule out the steps with which a run broke down, or give up."""
        series, mesh = self._program.problem.series, self._program.mesh(design.scheme)
        steps = design.steps(mesh)
        share_done = steps[mesh.rows <= error.row].sum() / max(steps.sum(), 1)
        self._breakdowns += 1
        self._wasted += share_done * work_of(self._program, self._trials.at(design, statistics=False))
        most_wasted = min(_MOST_WASTED_WORK, self._budget.for_a_trial)
        hopeless = self._breakdowns > _MOST_BREAKDOWNS or self._wasted > most_wasted
        if hopeless or not share_done or design.scheme == EXACT:
            shortest = design.first_step or design.step
            tried = f" (steps down to {shortest:.3g} were tried)" if self._breakdowns > 1 else ""
            raise FilterError(error.code, error.message + tried) from None
        step, first_step = design.step, design.first_step or design.step
        span = float(design.spans(mesh)[mesh.rows == error.row].max(initial=0)) or step
        if error.row == series.first_interval and mesh.rows[-1] > error.row and design.has_equal_steps:
            first_step = min(first_step, series.intervals[error.row]) / 2
        else:
            step /= 2 ** max(math.floor(math.log2(step / span)) + 1, 1)
        self._start_again(replace(design, step=step, first_step=first_step if first_step < step else None))

    def _start_again(self, design: Design) -> None:
        self._base, self.rungs = replace(self._base, step=design.step, first_step=design.first_step), []

    def _no_stable_step(self) -> FilterError:
        return self._budget.excuse() or FilterError(
            "unstable", "no affordable step gives a stable filter; check the equation's time scales, and the prior"
        )
