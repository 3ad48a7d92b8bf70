"""What the planner does for particles alone: it keeps them from collapsing, and keeps their likelihood's bias small."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.filters.ensemble.particle.collapse import Collapse
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.problem.design import Design

_LEAST_ENLARGEMENT, _MOST_ENLARGEMENT = 4, 16  # of a pilot run that has collapsed
_MOST_WORK = 3e9  # of such a run; the result would take some ten times as much
_WORTH_GUIDING = 2000  # members that still collapse: guiding costs as much as many more
_LEAST_GAIN_OF_GUIDING = 2  # in effective members
_BIAS_OVER_ERROR = 0.5  # then it adds an eighth to the likelihood's error
_SHORTENINGS, _MOST_FURTHER_WORK = (2, 3, 4), 3e9


class Remedy(NamedTuple):
    sizing: Sizing
    guided: bool


class CollapseRemedies:
    """For one scheme's pilot runs: more particles, then guided ones, and more again of whichever did better."""

    def __init__(self, program: Program, budget: Budget) -> None:
        self._program, self._budget = program, budget
        self._may_guide = bool(program.guiding_readings) and program.problem.job.method.proposal == "auto"
        self._unguided: tuple[Design, Collapse, Sizing] | None = None  # the last such run, while guiding is on trial

    def after(self, pilot: Design, collapse: Collapse, sizing: Sizing) -> Remedy | None:
        """None if nothing affordable is left to try."""
        enlarged = self._enlarged(pilot, collapse, sizing)
        is_decisive = pilot.members[0] >= _WORTH_GUIDING or not enlarged
        if is_decisive and self._may_guide and collapse.is_of_weights:
            self._may_guide, self._unguided = False, (pilot, collapse, sizing)
            return Remedy(Sizing.of(self._program), guided=True)
        if is_decisive and (unguided := self._unguided):
            self._unguided = None
            if collapse.is_of_weights and collapse.shortfall > unguided[1].shortfall / _LEAST_GAIN_OF_GUIDING:
                return self._enlarged(*unguided) or Remedy(unguided[2], guided=False)
        return enlarged

    def _enlarged(self, pilot: Design, collapse: Collapse, sizing: Sizing) -> Remedy | None:
        budget, members = self._budget, pilot.members[0]
        most_work = min(budget.for_a_pilot_run, _MOST_WORK if budget.deadline == np.inf else np.inf)
        factor = np.clip(2 * collapse.shortfall, _LEAST_ENLARGEMENT, _MOST_ENLARGEMENT)
        factor = min(factor, most_work / work_of(self._program, pilot), sizing.most_members / (2 * members))
        return Remedy(sizing.with_pilots_of(factor * members), pilot.guided) if factor >= 2 else None


def with_a_true_likelihood(program: Program, budget: Budget, proposal: Proposal) -> Proposal:
    """With steps so short that the likelihood's bias is small beside its standard error, if that costs little."""
    design, pilot, check = proposal.design, proposal.pilot, proposal.pilot.promises.check_of("log_likelihood")
    if not (proposal.is_checked and proposal.bias[check]):
        return proposal
    error = np.sqrt(pilot.fine_variance[check] / proposal.sizing.worth(design.members[0]) / design.replicas)
    most_work, chosen = min(proposal.work + _MOST_FURTHER_WORK, budget.left / 2), proposal
    for factor in _SHORTENINGS:
        shorter = design.with_step(design.step / factor)
        if chosen.bias[check] <= _BIAS_OVER_ERROR * error or (work := work_of(program, shorter)) > most_work:
            break
        bias = proposal.bias / factor**proposal.order
        chosen = replace(proposal, design=shorter, work=work, bias=bias)
    return chosen
