"""How a run that falls short is enlarged, and how one that the budget cannot pay for is cut down.

There are two ways to grow. `more` is a factor on the members of all replicas, and `larger` on those of each.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.solver import FEWEST_REPLICAS
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.errors import Errors
from mlenkf_engine.planning.promises import Promises
from mlenkf_engine.planning.sizing import AIM, Sizing
from mlenkf_engine.planning.verdict import Verdict
from mlenkf_engine.problem.design import Design, in_whole_vectors

_ACCEPTED = 0.96  # of what is allowed: above the aim, so that a run which was sized for the aim mostly passes
_LEAST_GROWTH, _MOST_GROWTH = 1.125, 64  # of all members, in one round
_NEGLIGIBLE_GROWTH = 1.1  # if the budget grants no more, the run stands
_LEAST_ENLARGEMENT, _MOST_ENLARGEMENT = 2, 8  # of one replica, in one round; any less is not worth starting over
_WORTH_STARTING_OVER = 4  # if so many times the members are needed, larger replicas replace those that have run


@dataclass(frozen=True)
class Growth:
    program: Program
    sizing: Sizing
    budget: Budget

    def next_design(self, design: Design, verdict: Verdict) -> Design | None:
        """More replicas, which keep those that have run, or larger ones. None if the run is enough, or all there is."""
        errors, relaxation = verdict.errors, verdict.relaxation
        # No amount of sampling helps a check whose steps are too long, or whose members have collapsed.
        can_be_met = (errors.step_bias < AIM * relaxation) & ~verdict.collapsed
        wanting = (errors.total > _ACCEPTED * relaxation) & can_be_met
        if not wanting.any():
            return None
        larger = _enlargement_against_bias(errors, relaxation, wanting)
        needs = np.maximum(errors.more_needed(relaxation, larger), max(larger, _LEAST_GROWTH))
        more = min(self.granted(design, needs * wanting, verdict.promises), _MOST_GROWTH)
        return self._with_larger_replicas(design, more, larger) or self._with_more_replicas(design, more)

    def granted(self, design: Design, needs: Floats, promises: Promises) -> float:
        """The largest of the factors (K,) on the design that the checks ask for, as far as the budget allows."""
        work = work_of(self.program, design)
        for_the_tolerance = work * float(np.max(needs * promises.by_tolerance))
        return self.budget.allowance(work * float(needs.max()), for_the_tolerance) / work

    def affordable(self, design: Design) -> Design:
        """The design, or what the budget leaves of it. Its replicas shrink before they get few."""
        if (left := self._replicas_left(design)) >= min(self.sizing.replicas, design.replicas):
            return replace(design, replicas=min(design.replicas, int(left)))
        sizing, share = self.sizing, left / self.sizing.replicas
        first = sizing.rounded(max(share * design.members[0], sizing.least_members))
        pairs = (in_whole_vectors(max(share * count, sizing.least_pairs)) for count in design.members[1:])
        design = replace(design, members=tuple(map(min, (first, *pairs), design.members)))
        replicas = np.clip(self._replicas_left(design), FEWEST_REPLICAS, self.sizing.replicas)
        return replace(design, replicas=int(replicas))

    def _with_larger_replicas(self, design: Design, more: float, larger: float) -> Design | None:
        sizing, first = self.sizing, design.members[0]
        if more >= _WORTH_STARTING_OVER:
            with_fewest_replicas = sizing.members_worth(more * design.replicas / sizing.replicas * sizing.worth(first))
            larger = max(larger, min(float(with_fewest_replicas), sizing.roomy_members) / first)
        larger = min(larger, more, sizing.most_members / first)
        if larger < _LEAST_ENLARGEMENT or (enlarged := sizing.rounded(larger * first)) <= first:
            return None
        worth = float(sizing.worth(enlarged) / sizing.worth(first))
        pairs = (in_whole_vectors(min(worth, max(more, larger)) * count) for count in design.members[1:])
        replicas = max(_even(design.replicas * more / worth), sizing.replicas)
        grown = replace(design, members=(enlarged, *pairs), replicas=replicas)
        return grown if work_of(self.program, grown) <= self.budget.left else None

    def _with_more_replicas(self, design: Design, more: float) -> Design | None:
        replicas = min(_even(design.replicas * more), design.replicas + int(self._replicas_left(design)))
        return replace(design, replicas=replicas) if more > _NEGLIGIBLE_GROWTH and replicas > design.replicas else None

    def _replicas_left(self, design: Design) -> float:
        return self.budget.left / work_of(self.program, replace(design, replicas=1))


def _enlargement_against_bias(errors: Errors, relaxation: Floats, wanting: Flags) -> float:
    """1 if more replicas of this size cost less than starting over."""
    needed = float(np.max(errors.larger_needed(relaxation)[wanting]))
    larger = min(max(needed, _LEAST_ENLARGEMENT), _MOST_ENLARGEMENT)
    leaves_room = np.all((errors.bias < AIM * relaxation)[wanting])
    adding_is_cheaper = np.max(errors.more_needed(relaxation)[wanting]) < 1 + larger
    return 1 if leaves_room and (needed <= 1 or adding_is_cheaper) else larger


def _even(count: float) -> int:
    """So that two threads share the replicas equally."""
    return 2 * math.ceil(count / 2)
