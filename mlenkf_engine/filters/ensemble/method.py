"""The ensemble filter behind the interface of all filters, for a job that gives its own design."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.averages import ReplicaAverages
from mlenkf_engine.filters.ensemble.batches import Batch, cut, run_batches
from mlenkf_engine.filters.ensemble.compiling import compile_if_repaid
from mlenkf_engine.filters.ensemble.outcome import outcome_of
from mlenkf_engine.filters.ensemble.particle.averages import pooled_likelihood
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.sharing import BatchStore
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.twists import LookAhead
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.interface import Filtered
from mlenkf_engine.filters.thread_pool import ThreadPool, caught
from mlenkf_engine.problem.design import Design, Purpose
from mlenkf_engine.problem.problem import Problem


class EnsembleFilter:
    def __init__(self, pool: ThreadPool, store: BatchStore | None = None) -> None:
        self._pool, self._store = pool, store
        self._adapted: Mesh | None = None  # the adaptive scheme's steps, which must not move from score to score
        self._look_ahead = LookAhead({})
        self.scoring_work, self.has_rough_scores = 0.0, False

    def run(self, problem: Problem) -> Filtered:
        solver = Solver(Program(problem), self._pool, self._store)
        return outcome_of(solver.program, solver.solve(_with_all_steps_known(solver, _given(problem))))

    def score_readings(self, problems: Sequence[Problem], roughly: bool = False) -> list[ReadingScores | FilterError]:
        return self._score_by(_given(problems[0]), problems)

    def refine(self, problem: Problem, breaks_down_nearby: Callable[[], bool], afresh: bool) -> bool:
        return problem.has_particles and not afresh and self._takes_new_twists(Program(problem), _given(problem))

    def _takes_new_twists(self, program: Program, design: Design) -> bool:
        """A fit's trials share the twists that were found near its optimum, since any twists leave them unbiased."""
        solver = Solver(program, self._pool)
        solver.prepare(design.scheme)
        solver.scout.look_ahead(design)
        is_new = bool(program.look_ahead.twists.keys() - self._look_ahead.twists.keys())
        self._look_ahead = program.look_ahead if is_new else self._look_ahead
        return is_new

    def sharpen(self, factor: float) -> bool:
        return False

    def _score_by(self, design: Design, problems: Sequence[Problem]) -> list[ReadingScores | FilterError]:
        """The batches of all problems share the threads."""
        design = replace(design, purpose=Purpose.FIT, with_statistics=False)
        prepared = list(self._pool.run_here([caught(partial(self._prepared, design, each)) for each in problems]))
        cuts = {program: cut(program, design) for program in prepared if isinstance(program, Program)}
        batches = [caught(Batch(program, design, part, {})) for program, parts in cuts.items() for part in parts]
        finished = iter(list(run_batches(self._pool, next(iter(cuts)), design, batches, len(cuts))) if cuts else [])
        return [
            _averaged(each.problem, list(islice(finished, len(cuts[each])))) if isinstance(each, Program) else each
            for each in prepared
        ]

    def _prepared(self, design: Design, problem: Problem, stop: Flags, report: Callable[[float], None]) -> Program:
        program = Program(problem)
        program.look_ahead = self._look_ahead
        if self._adapted and design.scheme == ADAPTIVE:
            jumps = problem.forcing.between_jumps  # which may move with the parameters
            program.adapted = self._adapted.cut_at(jumps.rows, jumps.begins)
        Solver(program, self._pool).prepare(design.scheme)
        compile_if_repaid(program, design)
        self._adapted = self._adapted or program.adapted
        self.scoring_work += work_of(program, design)
        return program


def _averaged(problem: Problem, outcomes: list[Arrays | FilterError]) -> ReadingScores | FilterError:
    if failures := [each for each in outcomes if isinstance(each, FilterError)]:
        return failures[0]
    batches = [each for each in outcomes if not isinstance(each, FilterError)]
    if problem.has_particles:
        return pooled_likelihood(problem, np.concatenate([batch["scores"] for batch in batches], axis=1))
    averages = ReplicaAverages(problem)
    for batch in batches:
        averages.add(batch)
    return ReadingScores(averages["scores"])


def _given(problem: Problem) -> Design:
    assert problem.design, "a job without one goes to the planner"
    return problem.design


def _with_all_steps_known(solver: Solver, design: Design) -> Design:
    """Admission knew only the rows. The steps inside their intervals are known from here on."""
    program, problem = solver.program, solver.program.problem
    solver.prepare(design.scheme)
    if (parent := problem.context.parent) and parent.subdivisions and program.adapted:
        design = design.with_step(program.adapted.longest / parent.subdivisions)
    if fault := problem.limits.too_much_work(work_of(program, design), "use fewer members or a longer step"):
        raise FilterError("too_much_work", f"with the steps that the equation needs, the plan {fault}")
    return design
