"""Which pilot run comes next: at what step, and with how many members."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.convergence import Convergence
from mlenkf_engine.planning.sizing import MOST_STEP_BIAS, ROUNDED_DOWN, Sizing
from mlenkf_engine.problem.design import Design, in_whole_vectors

_REPLICAS, _MOST_REPLICAS = 8, 512
_WORTH_SORTING = 128  # members
_SHARE_OF_THE_PLAN = 0.15  # of its work, for the run that checks it
_MOST_WORK, _MOST_PLANS = 3e9, 4  # a run may cost so much, or so many times the plan, when its noise demands it
_SPARE_SHARE = 0.5  # of that, for a run that is enlarged only in hope: a later one may need the rest
_GROSS_BIAS = 1.2  # of what is allowed: the last run must rule this out without the help of earlier ones
_ENOUGH_TO_SEE_SURVIVORS = 2**14  # members, when all of fewer have run onto a bound
_BRACKET = 1.6  # the coarse filter's step over the proposed one, which then lies between the two with some room
_LEAST_GROWTH, _MOST_GROWTH = 2, 16  # of a run that is repeated against its noise
_GROWTH_MARGIN = 1.5  # on what that noise asks for, so that one repetition is mostly enough
_GROWTH_TO_HALVE_NOISE = 4
_SHARE_OF_THE_SAVING = 0.5  # that a run may cost which might allow longer steps
_TIGHT_DECAY, _LOOSE_DECAY = 2, 0.5  # of the gap's variance, as a power of the step


@dataclass(frozen=True)
class PilotDesigns:
    program: Program
    sizing: Sizing
    budget: Budget

    def at(self, design: Design, with_statistics: bool, work: float = 0) -> Design:
        """A pilot run with the design's steps: the smallest, or as large as that work pays for."""
        least = replace(
            design,
            members=(self.sizing.pilot_members,),
            replicas=_REPLICAS,
            with_statistics=False,
            coupled=design.scheme != EXACT,
        )
        return replace(self._scaled(least, work / work_of(self.program, least)), with_statistics=with_statistics)

    def most_work(self, proposal: Proposal | None) -> float:
        in_proportion = max(_MOST_WORK, _MOST_PLANS * proposal.work) if proposal else math.inf
        return min(self.budget.for_a_pilot_run, in_proportion)

    def after(self, last: Design, convergence: Convergence, proposal: Proposal | None) -> Design | None:
        """None if the last run has checked the proposal."""
        if not (proposal and convergence.is_trusted):
            return self.at(last.with_step(last.step / convergence.reach), with_statistics=False)
        to_see_survivors = _ENOUGH_TO_SEE_SURVIVORS / last.total_members
        if proposal.pilot.promises.collapsed.any() and to_see_survivors > _LEAST_GROWTH:
            return self._larger(last, to_see_survivors)
        if proposal.is_checked:
            excess = float(np.max(proposal.unaided_bias / proposal.relaxation)) / _GROSS_BIAS
            growth = min(max(_GROWTH_MARGIN * excess**2, _LEAST_GROWTH), _MOST_GROWTH)
            return self._larger(last, growth) if excess > 1 else None
        larger = self._larger(last, _GROWTH_TO_HALVE_NOISE)
        if larger and self._may_allow_longer_steps(larger, convergence, proposal):
            return larger
        return self._shorter(last, convergence, proposal)

    def _may_allow_longer_steps(self, larger: Design, convergence: Convergence, proposal: Proposal) -> bool:
        """Whether the proposal's steps are short only for fear of what the noise hides."""
        work, shortening = work_of(self.program, larger), proposal.design.finest_step / larger.step
        is_shorter, is_affordable = shortening <= 1 - 1e-9, work <= _SPARE_SHARE * self.most_work(proposal)
        if not (convergence.is_mostly_noise and is_shorter and is_affordable):
            return False
        if convergence.has_tight_coupling:
            return work < _SHARE_OF_THE_SAVING * (1 - shortening) * proposal.work
        return float(np.max(convergence.least_bias / proposal.relaxation)) < MOST_STEP_BIAS

    def _shorter(self, last: Design, convergence: Convergence, proposal: Proposal) -> Design:
        """Towards the proposal's finest step, as far as the order that is known so far carries."""
        finest = proposal.design.finest_step
        bracketing = max(finest, min(_BRACKET * finest, last.step / 2))
        step = max(bracketing, last.step / convergence.reach)
        is_final = step < 2 * finest
        design = self.at(last.with_step(step), is_final, _SHARE_OF_THE_PLAN * proposal.work * is_final)
        # It should be no noisier than the last, as far as that is affordable.
        decay = _TIGHT_DECAY if convergence.has_tight_coupling else _LOOSE_DECAY
        as_clear = last.total_members * (step / last.step) ** decay / design.total_members
        affordable = _SPARE_SHARE * self.most_work(proposal) / work_of(self.program, design)
        return self._scaled(design, min(as_clear, affordable))

    def _larger(self, design: Design, factor: float) -> Design | None:
        larger = self._scaled(design, factor)
        return replace(larger, with_statistics=True) if larger != design else None

    def _scaled(self, design: Design, factor: float) -> Design:
        """Never down. Replicas are added only once they are large, since small ones have noisier gaps."""
        total = factor * design.members[0] * design.replicas
        members = max(min(in_whole_vectors(total / _REPLICAS), self.sizing.roomy_members), design.members[0])
        # Only with one state, or for particles, does sorting lessen the noise of a gap by more than it costs.
        gains = self.program.rows.states == 1 or self.program.problem.has_particles
        is_worth_sorting = gains and members > max(design.members[0], _WORTH_SORTING)
        if is_worth_sorting and self.sizing.foreseen_sorting:
            members = max(self.sizing.with_sorting().rounded(members * ROUNDED_DOWN), design.members[0])
        replicas = max(min(int(total / members), _MOST_REPLICAS), design.replicas)
        return replace(design, members=(members,), replicas=replicas)
