"""Which twins a pilot runs next: at what step, and with how many members."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.convergence import Convergence
from mlenkf_engine.planning.outlook import Proposal
from mlenkf_engine.planning.sizing import MOST_STEP_BIAS, Sizing, in_whole_vectors

_REPLICAS, _MOST_REPLICAS = 8, 512
_FREE_WORK_IN_A_ROW = 1e5  # so much is hardly noticed beside a row's Python
_SHARE_OF_THE_PLAN = 0.15  # of its work, for the twins that check it
_MOST_WORK, _MOST_PLANS = 3e9, 4  # twins may cost so much, or so many times the plan, when their noise demands it
_GROSS_BIAS = 1.2  # of what is allowed: the last twins must rule this out without the help of earlier ones
_ENOUGH_TO_SEE_SURVIVORS = 2**14  # members, when all of fewer have run onto a bound
_BRACKET = 1.6  # the coarse twin's step over the proposed one, which then lies between the two with some room


@dataclass(frozen=True)
class Trials:
    program: Program
    sizing: Sizing
    budget: Budget

    def at(self, design: Design, statistics: bool, work: float = 0) -> Design:
        """Twins with the design's steps: the smallest, or as large as that work pays for."""
        least = replace(design, members=(self.sizing.pilot_members,), replicas=_REPLICAS, statistics=False)
        least = replace(least, twins=design.scheme != EXACT)
        each = work_of(self.program, least)
        factor = max(min(_FREE_WORK_IN_A_ROW * len(self.program.problem.series) / each, 2), work / each)
        return replace(self._scaled(least, factor), statistics=statistics)

    def most_work(self, proposal: Proposal | None) -> float:
        return min(self.budget.for_a_trial, max(_MOST_WORK, _MOST_PLANS * proposal.work) if proposal else math.inf)

    def after(self, last: Design, convergence: Convergence, proposal: Proposal | None) -> Design | None:
        """None if the last twins have checked the proposal."""
        if not (proposal and convergence.is_trusted):
            return self.at(last.with_step(last.step / convergence.reach), statistics=False)
        to_see_survivors = _ENOUGH_TO_SEE_SURVIVORS / (last.members[0] * last.replicas)
        if proposal.twins.promises.collapsed.any() and to_see_survivors > 2:
            return self._larger(last, to_see_survivors)
        if proposal.is_checked:
            noise = float(np.max(proposal.unaided_bias / proposal.slack)) / _GROSS_BIAS
            return self._larger(last, min(max(1.5 * noise**2, 2), 16)) if noise > 1 else None
        if (larger := self._larger(last, 4)) and self._may_spare_steps(larger, convergence, proposal):
            return larger
        return self._shorter(last, convergence, proposal)

    def _may_spare_steps(self, larger: Design, convergence: Convergence, proposal: Proposal) -> bool:
        """Whether the proposal's steps are short only for fear of what the noise hides."""
        work, shortening = work_of(self.program, larger), proposal.design.finest_step / larger.step
        if not convergence.drowns_in_noise or shortening > 1 - 1e-9 or work > self.most_work(proposal) / 2:
            return False
        if convergence.pairs_close_fast:
            return work < (1 - shortening) * proposal.work / 2  # half of what could be saved
        return float(np.max(convergence.least_bias / proposal.slack)) < MOST_STEP_BIAS

    def _shorter(self, last: Design, convergence: Convergence, proposal: Proposal) -> Design:
        finest = proposal.design.finest_step
        step = max(finest, min(_BRACKET * finest, last.step / 2), last.step / convergence.reach)
        is_final = step < 2 * finest
        trial = self.at(last.with_step(step), is_final, _SHARE_OF_THE_PLAN * proposal.work * is_final)
        # They should be no noisier than the last, as far as that is affordable.
        as_clear = last.members[0] * last.replicas * (step / last.step) ** (2 if convergence.pairs_close_fast else 0.5)
        affordable = self.most_work(proposal) / 2 / work_of(self.program, trial)
        return self._scaled(trial, min(as_clear / (trial.members[0] * trial.replicas), affordable))

    def _larger(self, twins: Design, factor: float) -> Design | None:
        larger = self._scaled(twins, factor)
        return replace(larger, statistics=True) if larger != twins else None

    def _scaled(self, twins: Design, factor: float) -> Design:
        """Never down. Replicas are added only once they are large, since small ones have noisier gaps."""
        total = factor * twins.members[0] * twins.replicas
        members = max(min(in_whole_vectors(total / _REPLICAS), self.sizing.roomy_members), twins.members[0])
        return replace(
            twins, members=(members,), replicas=max(min(int(total / members), _MOST_REPLICAS), twins.replicas)
        )
