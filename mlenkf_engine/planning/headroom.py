"""A job that keeps its state aims below its tolerance, because the jobs that continue it inherit its errors."""

import math
from dataclasses import replace

from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES
from mlenkf_engine.filters.ensemble.memory import replica_bytes, state_too_large
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.last_bias import last_bias
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.problem.design import Design

BIAS_SHARE = 0.3  # of the tolerance: the bias that a chain of jobs aims for
LEAST_MEMBERS = 256  # in a replica: fewer show too little of a distribution's shape to be copied later

_HEADROOMS = (2.0, 1.5, 1.2, 1.0)  # the factors by which the sampling error may be lessened, the best first
_FURTHER_WORK = 1e9  # that headroom may cost, or as much as the run itself


def with_headroom(program: Program, budget: Budget, proposal: Proposal) -> Proposal:
    """Returns the proposal with smaller errors, as far as that is affordable."""
    if proposal.design.scheme == EXACT and proposal.pilot.is_exact:
        return proposal
    excess = max(proposal.bias.max(), last_bias(proposal).proven) / BIAS_SHARE
    for headroom in _HEADROOMS:
        roomier = with_less_bias(program, proposal, min(headroom**2, excess))
        design = _with_less_sampling_error(program, roomier.design, proposal.sizing, headroom)
        if is_affordable(program, budget, design, proposal.design, _FURTHER_WORK):
            return replace(roomier, design=design, work=work_of(program, design))
    return proposal


def with_less_bias(program: Program, proposal: Proposal, factor: float) -> Proposal:
    """Returns the proposal with steps and cells so much finer that its bias falls by the factor."""
    if factor <= 1:
        return proposal
    refinement = factor ** (1 / proposal.order)
    grid = tuple(math.ceil(refinement * cells - 1e-9) for cells in proposal.design.grid)
    design = replace(proposal.design.with_step(proposal.design.step / refinement), grid=grid)
    return replace(proposal, design=design, work=work_of(program, design), bias=proposal.bias / factor)


def with_more_members(design: Design, sizing: Sizing, factor: float) -> Design:
    """Returns the design with replicas that are worth at least so many times as much."""
    if not sizing.sorting:
        copies = math.ceil(factor)
        return replace(design, members=tuple(copies * count for count in design.members))
    wanted = float(sizing.members_worth(factor * sizing.worth(design.members[0])))
    return replace(design, members=(sizing.rounded(min(wanted, PLANNED_SIZES[-1])),))


def is_affordable(program: Program, budget: Budget, design: Design, needed: Design, further_work: float) -> bool:
    """Tells whether a design may stand in for the one that the job's own rows need."""
    needed_work = work_of(program, needed)
    most_work = min(needed_work + max(needed_work, further_work), budget.left / 2)
    return work_of(program, design) <= most_work and fits_in_memory(program, design)


def fits_in_memory(program: Program, design: Design) -> bool:
    if program.problem.job.keep_state and state_too_large(program, design):
        return False
    return replica_bytes(program, design) <= program.problem.limits.memory


def _with_less_sampling_error(program: Program, design: Design, sizing: Sizing, headroom: float) -> Design:
    if sizing.most_members <= sizing.least_members:  # all members are alike, or memory is short
        return design
    # The number of replicas stays for the whole chain, so it must be enough for standard errors.
    design = replace(design, replicas=max(design.replicas, Sizing.of(program).replicas))
    factor = max(math.floor(headroom**2), LEAST_MEMBERS / design.members[0])
    return with_more_members(design, sizing, factor) if headroom > 1 else design
