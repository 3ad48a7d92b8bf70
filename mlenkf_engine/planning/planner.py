"""Meets a tolerance: pilot, choose, rehearse, run, check, and add work until the check passes."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.solver import Solution, Solver
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.ladder import Ladder
from mlenkf_engine.planning.outlook import Proposal
from mlenkf_engine.planning.race import race_schemes
from mlenkf_engine.planning.sizing import AIM, SIZE_BIAS, Sizing, joint_bias, sampling_allowance
from mlenkf_engine.planning.target import Target
from mlenkf_engine.result import Accuracy, Notice

_ACCEPTED = 0.96  # of the tolerance
_REHEARSAL_SHARE = 1 / 16
_REHEARSAL_STREAMS = 1000
_MOST_ROUNDS = 10


class Outcome(NamedTuple):
    solution: Solution
    accuracy: Accuracy
    note: str | None
    notices: list[Notice]


class Planner:
    def __init__(self, solver: Solver, deadline: float) -> None:
        program = solver.program
        self._solver, self._program, self._crew = solver, program, solver.crew
        self._budget = Budget(program.problem.limits.work, deadline, solver.board)
        self._method = program.problem.job.method
        self._target, self._sizing = Target(program.problem), Sizing.of(program)
        self._most_levels = 1 if self._method.name == "enkf" else 99

    def solve(self) -> Outcome:
        self._crew.span = (self._crew.span[0], self._crew.span[0] + 0.05)
        ladder, proposal = race_schemes(self._program, self._crew, self._budget, self._most_levels)
        while True:
            try:
                rehearsal, resized = self._rehearse(proposal)
                if len(resized.design.members) > 1 and resized.work > 1.5 * proposal.work:
                    one_level = ladder.propose(1)
                    if one_level.work < resized.work and one_level.slack <= proposal.slack:
                        self._most_levels, proposal = 1, one_level
                        continue
                solution, accuracy = self._run_until_met(resized, rehearsal)
                break
            except BreakdownError as error:  # a large ensemble meets tails that the pilot did not
                ladder.retreat(proposal.design, error)
                proposal = ladder.propose(self._most_levels)
        note, notices = self._explain_levels(ladder, solution.design)
        return Outcome(solution, accuracy, note, notices if accuracy.met else [*notices, self._explain_miss(accuracy)])

    def _run(self, design: Design, so_far: Solution | None = None) -> Solution:
        work = work_of(self._program, design) * (1 - (so_far.tally.count if so_far else 0) / design.replicas)
        start = self._crew.span[1]
        self._crew.span = (start, start + (1 - start) * (0.1 if design.streams else 0.9))
        with self._budget.spending(work):
            return self._solver.solve(design, so_far, self._budget.deadline)

    def _rehearse(self, proposal: Proposal) -> tuple[Solution, Proposal]:
        """A small copy of the design shows its true variance and, beside the full run, the ensemble's bias."""
        design, sizing = proposal.design, proposal.sizing
        least = [sizing.pilot_members] + [sizing.least_pairs // 2] * len(design.members[1:])
        members = tuple(
            max(round(_REHEARSAL_SHARE * count), floor) for count, floor in zip(design.members, least, strict=True)
        )
        rehearsal = self._run(replace(design, members=members, streams=_REHEARSAL_STREAMS))

        tolerance = proposal.slack * self._target.tolerance(rehearsal.tally["mean"], rehearsal.tally.variance)
        variance = (self._sampling_error(rehearsal) / tolerance) ** 2 * rehearsal.tally.count * members[0]
        bias = joint_bias(proposal.bias, proposal.size_bias / design.members[0])
        needed = np.max(variance / np.maximum(sampling_allowance(bias / tolerance), 0.1))
        shape = np.maximum(proposal.totals / max(proposal.totals[0], design.members[0] * design.replicas), 1e-30)
        shape[0] = 1
        sizes, count = sizing.split(np.nan_to_num(max(needed, 1), nan=1, posinf=1e18) * shape)
        design = replace(design, members=tuple(map(int, sizes)), replicas=int(count))
        return rehearsal, replace(proposal, design=design, work=work_of(self._program, design))

    def _run_until_met(self, proposal: Proposal, smaller: Solution) -> tuple[Solution, Accuracy]:
        solution = self._run(self._affordable(proposal.design))
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            tally, design = solution.tally, solution.design
            size_bias, sampling = self._size_bias(smaller, solution), self._sampling_error(solution)
            accuracy = self._target.judge(tally["mean"], tally.variance, joint_bias(proposal.bias, size_bias), sampling)
            tolerance = accuracy.tolerance * proposal.slack
            if np.all(accuracy.estimated_error <= _ACCEPTED * tolerance) or not rounds_left:
                break
            if proposal.slack > 1 and not self._method.max_seconds:  # more work would not meet the tolerance either
                break
            better = self._more_work(design, (accuracy.bias, size_bias, sampling), tolerance)
            if better is None:
                break
            if better.members == design.members:
                solution = self._run(better, solution)
            else:
                smaller, solution = solution, self._run(better)
        return solution, accuracy

    def _more_work(self, design: Design, errors: tuple[Floats, Floats, Floats], tolerance: Floats) -> Design | None:
        """More replicas, which keep those that have run, or larger ones if their bias leaves too little room."""
        bias, size_bias, sampling = (error / tolerance for error in errors)
        more = float(np.max(sampling**2 / np.maximum(AIM**2 - bias**2, 1e-9)))
        larger = float(np.clip(size_bias.max() / SIZE_BIAS, 2, 8))
        if more < 1 + larger or size_bias.max() < SIZE_BIAS:
            wanted = replace(design, replicas=2 * math.ceil(design.replicas * min(more, 64) / 2))
            longer = self._affordable(wanted, done=design.replicas)
            return longer if longer.replicas > design.replicas else None
        larger = min(larger, self._sizing.most_members / design.members[0])
        members = tuple(16 * math.ceil(larger * count / 16) for count in design.members)
        replicas = max(2 * math.ceil(design.replicas / larger / 2), self._sizing.replicas)
        wider = replace(design, members=members, replicas=replicas)
        return wider if larger >= 2 and work_of(self._program, wider) <= self._budget.left else None

    def _affordable(self, design: Design, done: int = 0) -> Design:
        """The design, or what the budget allows of it. Before any replica has run, they shrink rather than thin out."""
        each = work_of(self._program, replace(design, replicas=1))
        wanted = each * (design.replicas - done)
        if (allowed := self._budget.allowance(wanted)) >= wanted:
            return design
        if done or allowed / each >= self._sizing.replicas:
            return replace(design, replicas=done + int(allowed / each))
        members, _ = self._sizing.split(np.array(design.members) * allowed / each)
        design = replace(design, members=tuple(map(int, members)), replicas=1)
        return replace(
            design, replicas=int(np.clip(allowed / work_of(self._program, design), 2, self._sizing.replicas))
        )

    def _explain_levels(self, ladder: Ladder, design: Design) -> tuple[str | None, list[Notice]]:
        if self._method.name == "enkf":
            return None, []
        if len(design.members) > 1:
            return f"The pilot found {len(design.members)} levels cheapest.", []
        last = ladder.rungs[-1]
        spread = last.variance
        if np.any((last.gap_variance > last.fine_variance) & (last.gap_variance > spread / 4) & (spread > 0)):
            note = "One level is used: fine and coarse members drift apart in this model, so levels would add error."
            return note, [Notice(code="pairs_part", message=f'{note} The result holds; "name": "enkf" does the same.')]
        return "One level is used: at this accuracy further levels would cost more than they save.", []

    def _explain_miss(self, accuracy: Accuracy) -> Notice:
        limit = "method.max_seconds" if self._method.max_seconds else "the work allowed for one job"
        return Notice(
            code="tolerance_not_met",
            message=f"The estimated error is {np.max(accuracy.estimated_error / accuracy.tolerance):.3g} times the "
            f"tolerance, which is out of reach within {limit}. Raise the tolerance or that limit.",
        )

    def _sampling_error(self, solution: Solution) -> Floats:
        errors = solution.tally.standard_error()
        assert errors is not None, "a planned run has several replicas"
        return self._target.over_rows(errors)

    def _size_bias(self, smaller: Solution, larger: Solution) -> Floats:
        """It falls as 1 / members, so two sizes reveal it. Their gap is first cleared of its sampling variance."""
        gap = self._target.over_rows(smaller.tally["mean"] - larger.tally["mean"])
        excess = np.maximum(gap**2 - self._sampling_error(smaller) ** 2 - self._sampling_error(larger) ** 2, 0)
        return np.asarray(np.sqrt(excess) / max(larger.design.members[0] / smaller.design.members[0] - 1, 1))
