"""Picks the scheme: the pilot that promises the cheapest design gets the next twins, until it needs no more."""

import math

from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.equations.forcing import resolving_step
from mlenkf_engine.errors import FilterError
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.ladder import Assessment, Ladder
from mlenkf_engine.planning.outlook import Proposal

_ENTRY_SHARE = 0.015  # a further scheme joins if its first twins cost less than this share of the best design


def race_schemes(program: Program, crew: Crew, budget: Budget, most_levels: int) -> tuple[Ladder, Proposal]:
    problem = program.problem
    longest = resolving_step(
        problem, min(float(problem.series.intervals.max()) or 1, problem.job.method.step or math.inf)
    )
    waiting = [scheme.name for scheme in problem.schemes]
    standings: dict[Ladder, Assessment] = {}
    failures: list[FilterError] = []
    while standings or waiting:
        if not standings:
            ladder, trial = Ladder(program, crew, budget, waiting.pop(0), longest), None
        else:
            ladder = min(standings, key=lambda entrant: standings[entrant].rank)
            proposal, trial = standings[ladder]
            start = ladder.rungs[max(len(ladder.rungs) - 2, 0)].design
            if proposal and not trial:
                if not waiting or start.first_step or ladder.work_of_twins(start) > _ENTRY_SHARE * proposal.work:
                    return ladder, proposal
                ladder = Ladder(program, crew, budget, waiting.pop(0), start.step)
        try:
            if trial:
                ladder.climb(trial)
            standings[ladder] = ladder.assess(most_levels)
        except FilterError as error:
            standings.pop(ladder, None)
            failures.append(error)
    raise failures[0]
