"""How a run that falls short is enlarged, and how one that the budget cannot pay for is cut down."""

import math
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.sizing import AIM, Sizing, in_whole_vectors
from mlenkf_engine.planning.verdict import Verdict

_ACCEPTED = 0.96  # of what is allowed
_LEAST_GROWTH, _MOST_GROWTH = 1.125, 64  # of all members, in one round
_MOST_ENLARGEMENT = 8  # of one replica against its bias, in one round
_WORTH_STARTING_OVER = 4  # if so many times the members are needed, larger replicas replace those that have run


@dataclass(frozen=True)
class Growth:
    program: Program
    sizing: Sizing
    budget: Budget

    def next_design(self, design: Design, verdict: Verdict) -> Design | None:
        """More replicas, which keep those that have run, or larger ones. None if the run is enough, or all there is."""
        errors, slack, sizing = verdict.errors, verdict.slack, self.sizing
        # No amount of sampling helps a check whose steps are too long, or were never measured.
        wanting = (errors.total > _ACCEPTED * slack) & (errors.step_bias < AIM * slack) & ~verdict.collapsed
        if not wanting.any():
            return None
        larger = _enlargement_against_bias(verdict, wanting)
        needs = np.maximum(errors.more_needed(slack, larger), max(larger, _LEAST_GROWTH))
        more = min(self.granted(design, needs * wanting, verdict), _MOST_GROWTH)
        if more >= _WORTH_STARTING_OVER:
            with_fewest_replicas = more * design.replicas / sizing.replicas
            larger = max(larger, min(with_fewest_replicas, sizing.roomy_members / design.members[0]))
        larger = min(larger, more, sizing.most_members / design.members[0])
        if larger >= 2:
            members = tuple(in_whole_vectors(larger * count) for count in design.members)
            wider = replace(
                design, members=members, replicas=max(_even(design.replicas * more / larger), sizing.replicas)
            )
            if work_of(self.program, wider) <= self.budget.left:
                return wider
        replicas = min(_even(design.replicas * more), design.replicas + int(self._replicas_left(design)))
        return replace(design, replicas=replicas) if more > 1.1 and replicas > design.replicas else None

    def granted(self, design: Design, needs: Floats, verdict: Verdict) -> float:
        """The largest of the factors (K,) on the design that the checks ask for, as far as the budget allows."""
        work = work_of(self.program, design)
        for_the_tolerance = work * float(np.max(needs * verdict.promises.by_tolerance))
        return self.budget.allowance(work * float(needs.max()), for_the_tolerance) / work

    def affordable(self, design: Design) -> Design:
        """The design, or what the budget leaves of it. Its replicas shrink before they get few."""
        if (left := self._replicas_left(design)) >= min(self.sizing.replicas, design.replicas):
            return replace(design, replicas=min(design.replicas, int(left)))
        members, _ = self.sizing.split(np.array(design.members) * max(left, 1e-9))
        design = replace(design, members=tuple(map(int, np.minimum(members, design.members))))
        return replace(design, replicas=int(np.clip(self._replicas_left(design), 2, self.sizing.replicas)))

    def _replicas_left(self, design: Design) -> float:
        return self.budget.left / work_of(self.program, replace(design, replicas=1))


def _enlargement_against_bias(verdict: Verdict, wanting: Flags) -> float:
    """1 if more replicas of this size cost less than starting over."""
    errors, slack = verdict.errors, verdict.slack
    needed = float(np.max(errors.larger_needed(slack)[wanting]))
    larger = min(max(needed, 2), _MOST_ENLARGEMENT)
    has_room = np.all((errors.bias < AIM * slack)[wanting])
    return 1 if has_room and (needed <= 1 or np.max(errors.more_needed(slack)[wanting]) < 1 + larger) else larger


def _even(count: float) -> int:
    return 2 * math.ceil(count / 2)
