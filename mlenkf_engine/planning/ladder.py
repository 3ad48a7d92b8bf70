"""One scheme's pilot: twins at ever shorter steps, until they show which design is cheapest."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.equations.forcing import jumps_between_rows
from mlenkf_engine.errors import FilterError
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.outlook import Outlook, Proposal
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.twins import Twins, run_twins

_REPLICAS = 8
_MOST_RUNGS, _MOST_BREAKDOWNS = 24, 60
_MOST_WASTED_WORK = 1e9  # on runs that broke down
_LARGER_SHARE = 0.14  # of the plan's work, for twins with more members
_CHEAP_SHARE = 0.03  # of the plan's work: at this price, measuring beats extrapolating
_NO_STABLE_STEP = "no affordable step gives a stable filter; check the equation's time scales, and the prior"


class Assessment(NamedTuple):
    proposal: Proposal | None
    trial: Design | None

    @property
    def rank(self) -> tuple[float, float]:
        return (self.proposal.slack, self.proposal.work) if self.proposal else (math.inf, math.inf)


class Ladder:
    def __init__(self, program: Program, crew: Crew, budget: Budget, scheme: str, step: float) -> None:
        self._program, self._crew, self._budget = program, crew, budget
        self._method, self._sizing = program.problem.job.method, Sizing.of(program)
        # The longest steps that have not broken down.
        self._base = Design(scheme, step, (self._sizing.pilot_members,), _REPLICAS, self._method.sampling == "auto")
        self.rungs: list[Twins] = []
        self._longest, self._erratic = step, jumps_between_rows(program.problem)
        self._breakdowns, self._wasted = 0, 0.0

    def assess(self, most_levels: int) -> Assessment:
        """The cheapest design by what is known so far, and the next twins to run if that is too little."""
        if not self.rungs:
            self.climb(self._base)
        outlook = Outlook(self._program, self.rungs, self._sizing, self._base, self._erratic)
        proposal = outlook.cheapest(most_levels)
        wanted = proposal.work if proposal else math.inf
        if (allowed := self._budget.allowance(wanted)) < wanted:
            proposal = outlook.best_within(most_levels, allowed)
        trial = self._next_trial(outlook, proposal)
        if not (proposal or trial):
            raise FilterError("unstable", _NO_STABLE_STEP)
        if proposal and not trial and self._beyond(proposal) > outlook.reach:
            # The budget cut the pilot short, so nothing vouches for a bias below the last gap.
            last = self.rungs[-1]
            proposal = replace(proposal, bias=np.maximum(proposal.bias, last.gap.high * max(last.stiffness, 1)))
        return Assessment(proposal, trial)

    def propose(self, most_levels: int) -> Proposal:
        """Climbs down as far as is needed."""
        while True:
            proposal, trial = self.assess(most_levels)
            if trial:
                self.climb(trial)
            elif proposal:
                return proposal

    def _next_trial(self, outlook: Outlook, proposal: Proposal | None) -> Design | None:
        last = self.rungs[-1]
        finer = _halved(last.design)
        work = self.work_of_twins(finer)
        if len(self.rungs) >= _MOST_RUNGS or (proposal and work > self._budget.left / 4):
            return None
        if not proposal:
            return finer
        beyond = self._beyond(proposal)
        if proposal.slack > 1 and work < proposal.work / 10:  # the verdict "out of reach" needs good grounds
            return finer
        if outlook.drowns_in_noise and np.max(proposal.bias / last.tolerance) > 0.15 * proposal.slack:
            # More members cure that, and shorter steps do not.
            larger = replace(last.design, members=(4 * last.design.members[0],), streams=last.design.streams + 1)
            if self.work_of_twins(larger) < _LARGER_SHARE * proposal.work and beyond > 0.5:
                return larger
        if beyond > outlook.reach:
            return finer
        return finer if beyond > 1 and work < _CHEAP_SHARE * proposal.work else None

    def _beyond(self, proposal: Proposal) -> float:
        """By what factor its finest step is shorter than the finest one measured."""
        return round(self.rungs[-1].design.step / 2 / proposal.finest_step, 9)

    def work_of_twins(self, design: Design) -> float:
        return work_of(self._program, design) + work_of(self._program, replace(design, twin="fine"))

    def climb(self, design: Design) -> None:
        while True:
            work = self.work_of_twins(design)
            try:
                with self._budget.spending(work, on_a_pilot=True):
                    twins = run_twins(self._program, replace(design, streams=max(design.streams, 1)), self._crew)
            except BreakdownError as error:
                self.retreat(design, error)
                design, self.rungs = self._base, []
                continue
            if not twins.stable:
                if work > self._budget.left / 4 or design.step < 1e-9 * self._longest:
                    raise FilterError("unstable", _NO_STABLE_STEP)
                design = self._base = _halved(design)
                self.rungs = []
            elif not self.rungs and design.first_step and design.first_step > design.step / 8:
                design = self._base = replace(design, step=design.first_step, first_step=None)  # not worth two steps
            else:
                self.rungs = [*(rung for rung in self.rungs if rung.design.step > design.step), twins]
                return

    def retreat(self, design: Design, error: BreakdownError) -> None:
        """Rule out the steps with which a run broke down, or give up."""
        series = self._program.problem.series
        steps = design.steps(series)
        share_done = steps[: error.row + 1].sum() / max(steps.sum(), 1)
        self._breakdowns += 1
        self._wasted += share_done * work_of(
            self._program, replace(design, members=self._base.members, replicas=_REPLICAS)
        )
        hopeless = self._breakdowns > _MOST_BREAKDOWNS or self._wasted > min(_MOST_WASTED_WORK, self._budget.left)
        if hopeless or not share_done:
            shortest = design.first_step or design.step
            tried = f" (steps down to {shortest:.3g} were tried)" if self._breakdowns > 1 else ""
            raise FilterError(error.code, error.message + tried) from None
        step, first_step = design.step, design.first_step or design.step
        interval = float(series.intervals[error.row]) or step
        if error.row == series.first_interval and steps[error.row + 1 :].any():
            first_step = min(first_step, interval) / 2
        else:
            step /= 2 ** max(math.floor(math.log2(step / interval)) + 1, 1)
        self._base = replace(self._base, step=step, first_step=first_step if first_step < step else None)


def _halved(design: Design) -> Design:
    return replace(design, step=design.step / 2, first_step=design.first_step and design.first_step / 2)
