"""The ensemble filter behind the interface of all filters, for a job that names a tolerance in place of a design."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mlenkf_engine.continuation import KeptEnsemble
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES
from mlenkf_engine.filters.ensemble.method import EnsembleFilter
from mlenkf_engine.filters.ensemble.outcome import outcome_of
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.sharing import BatchStore
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.twists import LookAhead
from mlenkf_engine.filters.ensemble.work import total_steps, work_of
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.interface import Filtered, FinalState
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.continued import ContinuedPlanner
from mlenkf_engine.planning.last_bias import bias_to_hand_on
from mlenkf_engine.planning.planner import Planned, Planner, selection_for
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.verdict import explain_levels
from mlenkf_engine.problem.design import Design, in_whole_vectors
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.schema.statistics import Statistics

# Few and large replicas: a likelihood needs no error bar, and its bias falls with a replica's size.
_SCORING_REPLICAS = 2
_LEAST_SCORING_MEMBERS, _MOST_SCORING_MEMBERS = 1024, 4096
_ROUGHNESS = 4  # rough scores take one replica, with so many times fewer members if the default accuracy allows
_WORK_WORTH_SAVING = 1e7  # of a trial: with less, its Python costs as much
_WORK_OF_A_FRESH_PILOT = 2e9  # starting values may be so far off that no design would do
_FIRST_PARTICLES, _MOST_WORK_OF_A_TRIAL = 500, 6e8
_LEAST_SHARPENING, _MOST_SHARPENING, _MARGIN = 1.3, 8, 1.1  # factors on the members, and on the one that is asked for


class PlannedFilter(EnsembleFilter):
    _work_of_a_pilot = 6e10  # at most, for a fit that has come to an optimum

    def __init__(self, pool: ThreadPool, deadline: float, store: BatchStore | None = None) -> None:
        super().__init__(pool, store)
        self._deadline = deadline
        self._scoring_design: Design | None = None
        self._rough_members = 0
        self._scoring_steps = 0.0  # that a member of it takes over all rows, and in all cells

    def run(self, problem: Problem) -> Filtered:
        program = Program(problem)
        planner = ContinuedPlanner if problem.context.parent else Planner
        planned = planner(Solver(program, self._pool, self._store), self._deadline).solve()
        solution, verdict = planned.solution, planned.verdict
        accuracy, outcome = verdict.accuracy(), outcome_of(program, solution)
        outcome.plan["note"], about_levels = explain_levels(problem, planned.proposal.pilot, solution.design)
        return replace(
            outcome,
            final_state=outcome.final_state and _to_be_planned_again(outcome.final_state, problem, planned),
            accuracy=accuracy,
            notices=[*about_levels, *verdict.notices(), *outcome.notices],
            log_likelihood_error=verdict.with_likelihood_bias(outcome.log_likelihood_error),
        )

    def score_readings(self, problems: Sequence[Problem], roughly: bool = False) -> list[ReadingScores | FilterError]:
        assert self._scoring_design, "`refine` comes first"
        rough = replace(self._scoring_design, members=(self._rough_members,), replicas=1)
        return self._score_by(rough if roughly else self._scoring_design, problems)

    def refine(self, problem: Problem, breaks_down_nearby: Callable[[], bool], afresh: bool) -> bool:
        """Scores come from one level at the default accuracy, whatever the job's. Unless afresh, steps only shrink."""
        program = Program(_at_default_accuracy(problem))
        design = self._cheapest_on_one_level(program, _WORK_OF_A_FRESH_PILOT if afresh else self._work_of_a_pilot)
        steps = total_steps(program, design) * math.prod(design.grid)
        if afresh or not self._scoring_design or steps > self._scoring_steps or self._prefers(design):
            self._scoring_design = self._sized(program, design)
            self._scoring_steps, self._adapted = steps, program.adapted
            self._look_ahead = LookAhead({})  # its twists suit only the scheme that they were found for
            return True
        if program.look_ahead.twists and self._takes_new_twists(program, self._scoring_design):
            return True
        if breaks_down_nearby():
            self._scoring_design = self._scoring_design.with_step(self._scoring_design.step / 2)
            self._scoring_steps *= 2
            return True
        return False

    def _prefers(self, design: Design) -> bool:
        """To the one that scores so far, although its steps are no shorter."""
        return False

    def _sized(self, program: Program, design: Design) -> Design:
        needed = min(in_whole_vectors(design.members[0]), _MOST_SCORING_MEMBERS)
        members = max(_LEAST_SCORING_MEMBERS, needed)
        design = replace(design, members=(members,), replicas=_SCORING_REPLICAS)
        self._rough_members = max(members // _ROUGHNESS, needed)
        self.has_rough_scores = work_of(program, design) > _WORK_WORTH_SAVING
        return design

    def _cheapest_on_one_level(self, program: Program, most: float) -> Design:
        span, self._pool.span = self._pool.span, (0, 0)  # a pilot's progress is not the fit's
        budget = Budget(min(program.problem.limits.work, most), self._deadline, self._pool.now)
        design = selection_for(Solver(program, self._pool), budget, most_levels=1).propose().design
        self._pool.span = span
        return design


class PlannedParticles(PlannedFilter):
    """Their scores begin with few members, and gain more as a fit asks for them."""

    _work_of_a_pilot = 3e9
    _is_sharpened = False

    def _prefers(self, design: Design) -> bool:
        return bool(self._scoring_design and design.guided != self._scoring_design.guided and not self._is_sharpened)

    def _sized(self, program: Program, design: Design) -> Design:
        self._program, earlier = program, self._scoring_design
        if earlier and self._is_sharpened:
            return replace(design, members=earlier.members, replicas=earlier.replicas, guided=earlier.guided)
        return replace(design, members=(_lattice_near(_FIRST_PARTICLES),), replicas=_SCORING_REPLICAS)

    def sharpen(self, factor: float) -> bool:
        design = self._scoring_design
        assert design, "`refine` comes first"
        exponent = 2 / (1 + Sizing.of(self._program).foreseen_sorting)
        more = min(
            (_MARGIN * factor) ** exponent, _MOST_SHARPENING, _MOST_WORK_OF_A_TRIAL / work_of(self._program, design)
        )
        if more < _LEAST_SHARPENING:
            return False
        members = _lattice_near(more * design.members[0])
        replicas = max(round(more * design.total_members / members), design.replicas)
        self._scoring_design = replace(design, members=(members,), replicas=replicas)
        self._is_sharpened = True
        return self._scoring_design != design


def _to_be_planned_again(state: FinalState, problem: Problem, planned: Planned) -> FinalState:
    """The next job gets what this one was asked for, and not the plan that suited this one's rows."""
    design = planned.solution.design
    bias = planned.inherited_bias + bias_to_hand_on(planned.proposal, planned.verdict)
    ensemble = KeptEnsemble(members=design.members, replicas=design.replicas, grid=design.grid, bias=bias)
    arrays = state.arrays
    if planned.verdict.has_lost_particles:  # Uneven weights would leave the next jobs one replica, and no error bars.
        arrays = arrays | {"terms": np.broadcast_to(arrays["terms"].mean(axis=0), arrays["terms"].shape)}
    return FinalState(arrays, problem.job.method.model_dump(exclude_defaults=True), ensemble)


def _lattice_near(members: float) -> int:
    return int(PLANNED_SIZES[np.abs(np.log(PLANNED_SIZES / members)).argmin()])


def _at_default_accuracy(problem: Problem) -> Problem:
    """And with nothing to report but moments."""
    method = problem.job.method.model_copy(update={"tolerance": None, "relative_tolerance": None})
    job = problem.job.model_copy(update={"method": method, "smooth": False, "statistics": Statistics()})
    return replace(problem, job=job, expectations={})
