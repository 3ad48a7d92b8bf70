"""Keeps a job's promises: pilot, choose, rehearse, run, check, and add work until the check passes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.solver import Solution, Solver
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.errors import Errors, Summary, luck
from mlenkf_engine.planning.growth import Growth
from mlenkf_engine.planning.outlook import Proposal
from mlenkf_engine.planning.promises import Promises
from mlenkf_engine.planning.race import Race
from mlenkf_engine.planning.size_bias import size_bias
from mlenkf_engine.planning.verdict import Verdict, explain_levels
from mlenkf_engine.result import Accuracy, Notice

_REHEARSAL_SHARE = 1 / 16
_REHEARSAL_STREAMS = 1000
_MOST_ROUNDS = 12
_TELLING_RATIO = 4  # between two runs' sizes: below it, their gap is mostly noise
# Levels give way to one that costs so many times less: before they have run, and after.
_MARGIN_BEFORE, _MARGIN_AFTER = 1.2, 3


class Outcome(NamedTuple):
    solution: Solution
    accuracy: Accuracy
    note: str | None
    notices: list[Notice]


class Planner:
    def __init__(self, solver: Solver, deadline: float) -> None:
        self._solver, self._program, self._crew = solver, solver.program, solver.crew
        self._problem = solver.program.problem
        self._budget = Budget(self._problem.limits.work, deadline, solver.board)

    def solve(self) -> Outcome:
        self._crew.span = (self._crew.span[0], self._crew.span[0] + 0.05)
        race = Race(self._solver, self._budget, 1 if self._problem.job.method.name == "enkf" else 99)
        while True:
            proposal = race.propose()
            try:
                smaller, resized = self._rehearse(proposal)
                if finished := self._run_until_met(resized, smaller, race):
                    break
                race.keep_to_one_level()
            except BreakdownError as error:
                race.retreat(proposal.design, error)
        solution, verdict = finished
        note, notices = explain_levels(self._problem, proposal.twins, solution.design)
        return Outcome(solution, verdict.accuracy(), note, [*notices, *verdict.notices()])

    def _run(self, design: Design, so_far: Solution | None = None) -> Solution:
        work = work_of(self._program, design) * (1 - (so_far.tally.count if so_far else 0) / design.replicas)
        start = self._crew.span[1]
        self._crew.span = (start, start + (1 - start) * (0.1 if design.streams else 0.9))
        with self._budget.spending(work):
            return self._solver.solve(design, so_far, self._budget.deadline)

    def _rehearse(self, proposal: Proposal) -> tuple[Summary, Proposal]:
        """A small copy of the design shows its true variance and, beside the full run, the ensemble's bias."""
        design, sizing, twins = proposal.design, proposal.sizing, proposal.twins
        is_small = len(design.members) == 1 and design.members[0] <= 2 * sizing.least_members
        if is_small and proposal.is_checked and 2 * twins.design.members[0] <= design.members[0]:
            return twins.between(proposal.coarse_share), proposal
        least = [sizing.pilot_members] + [sizing.least_pairs // 2] * len(design.members[1:])
        members = tuple(
            max(round(_REHEARSAL_SHARE * count), floor) for count, floor in zip(design.members, least, strict=True)
        )
        growth = Growth(self._program, sizing, self._budget)
        small = growth.affordable(replace(design, members=members, streams=_REHEARSAL_STREAMS))
        rehearsal = Summary.of(self._run(small))

        verdict = self._judge(proposal, rehearsal, None)
        guess = np.where(verdict.promises.by_tolerance, proposal.twins.size_bias / design.members[0], 0)
        more = replace(verdict.errors, size_bias=guess).more_needed(verdict.slack)
        needed = growth.granted(small, more, verdict) * rehearsal.replicas * rehearsal.members
        shape = np.maximum(proposal.totals / max(proposal.totals[0], design.members[0] * design.replicas), 1e-30)
        shape[0] = 1
        sizes, count = sizing.split(max(needed, 1) * shape)
        design = replace(design, members=tuple(map(int, sizes)), replicas=int(count))
        return rehearsal, replace(proposal, design=design, work=work_of(self._program, design))

    def _run_until_met(self, proposal: Proposal, smaller: Summary, race: Race) -> tuple[Solution, Verdict] | None:
        """None if pairs do so much worse than the twins foretold that one level would cost less."""

        def loses_to_one_level(design: Design, margin: float) -> bool:
            return len(design.members) > 1 and work_of(self._program, design) > margin * race.work_on_one_level()

        if loses_to_one_level(proposal.design, _MARGIN_BEFORE):
            return None
        growth = Growth(self._program, proposal.sizing, self._budget)
        solution = self._run(growth.affordable(proposal.design))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            summary = Summary.of(solution)
            verdict = self._judge(proposal, summary, smaller)
            better = growth.next_design(solution.design, verdict) if rounds_left else None
            if better is None:
                break
            if loses_to_one_level(better, _MARGIN_AFTER):
                return None
            if better.members == solution.design.members:
                solution = self._run(better, solution)
            else:
                smaller = summary if better.members[0] >= _TELLING_RATIO * summary.members else smaller
                solution = self._run(better)
        return solution, verdict

    def _judge(self, proposal: Proposal, run: Summary, smaller: Summary | None) -> Verdict:
        promises = Promises(self._problem, run.averages)

        def for_all_checks(known: Floats, otherwise: float) -> Floats:
            """Twins that the budget cut short did not take the statistics."""
            return np.append(known, np.full(len(promises) - len(known), otherwise))

        errors = Errors(
            step_bias=for_all_checks(proposal.bias, 0),
            size_bias=size_bias(run, smaller, promises) if smaller else np.zeros(len(promises)),
            sampling=run.sampling_error(promises),
            luck=luck(for_all_checks(proposal.twins.freedom, 1), promises, run.replicas),
        )
        slack = for_all_checks(proposal.slack, proposal.slack.max())
        collapsed = promises.collapsed | (for_all_checks(proposal.twins.promises.collapsed.astype(float), 0) > 0)
        return Verdict(self._problem, run, promises, errors, slack, collapsed, proposal.is_checked)
