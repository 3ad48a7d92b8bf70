"""What the planner does for particles alone: it keeps them from collapsing, and keeps their likelihood's bias small."""

from dataclasses import replace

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
_BIAS_OVER_ERROR = 0.5  # then it adds an eighth to the likelihood's error
_SHORTENINGS, _MOST_FURTHER_WORK = (2, 3, 4), 3e9


def against_collapse(
    program: Program, budget: Budget, pilot: Design, collapse: Collapse, sizing: Sizing
) -> tuple[Sizing, bool] | None:
    """The sizing for the next pilot run, and whether to guide it. None if nothing affordable is left to try."""
    members, may_guide = pilot.members[0], bool(program.guiding_readings)
    factor = np.clip(2 * collapse.shortfall, _LEAST_ENLARGEMENT, _MOST_ENLARGEMENT)
    most_work = min(_MOST_WORK, budget.for_a_pilot_run) if budget.deadline == np.inf else budget.for_a_pilot_run
    factor = min(factor, most_work / work_of(program, pilot), sizing.most_members / (2 * members))
    is_spent = factor < 2
    if may_guide and not pilot.guided and collapse.is_of_weights and (members >= _WORTH_GUIDING or is_spent):
        return Sizing.of(program), True
    return None if is_spent else (sizing.with_pilots_of(factor * members), pilot.guided)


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
