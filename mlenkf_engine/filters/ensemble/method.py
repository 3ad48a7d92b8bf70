"""The ensemble filter behind the interface of all filters, for a job that gives its own design."""

from collections.abc import Callable
from dataclasses import replace

from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.outcome import outcome_of
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.sharing import BatchStore
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.ensemble.work import work_of
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.interface import Filtered
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.problem.design import Design, Purpose
from mlenkf_engine.problem.problem import Problem


class EnsembleFilter:
    def __init__(self, pool: ThreadPool, store: BatchStore | None = None) -> None:
        self._pool, self._store = pool, store
        self._adapted: Mesh | None = None  # the adaptive scheme's steps, which must not move from score to score
        self.scoring_work = 0.0

    def run(self, problem: Problem) -> Filtered:
        solver = Solver(Program(problem), self._pool, self._store)
        return outcome_of(solver.program, solver.solve(_with_all_steps_known(solver, _given(problem))))

    def score_readings(self, problem: Problem) -> ReadingScores:
        return self._score_by(_given(problem), problem)

    def refine(self, problem: Problem, breaks_down_nearby: Callable[[], bool]) -> bool:
        return False

    def _score_by(self, design: Design, problem: Problem) -> ReadingScores:
        design, program = replace(design, purpose=Purpose.FIT, with_statistics=False), Program(problem)
        if self._adapted and design.scheme == ADAPTIVE:
            jumps = problem.forcing.between_jumps  # which may move with the parameters
            program.adapted = self._adapted.cut_at(jumps.rows, jumps.begins)
        solver = Solver(program, self._pool)
        solver.prepare(design.scheme)
        self._adapted = self._adapted or program.adapted
        self.scoring_work += work_of(program, design)
        return ReadingScores(solver.solve(design).averages["scores"])


def _given(problem: Problem) -> Design:
    assert problem.design, "a job without one goes to the planner"
    return problem.design


def _with_all_steps_known(solver: Solver, design: Design) -> Design:
    """Admission knew only the rows. The steps inside their intervals are known from here on."""
    program, problem = solver.program, solver.program.problem
    solver.prepare(design.scheme)
    if (parent := problem.context.parent) and parent.subdivisions and program.adapted:
        design = design.with_step(float(program.adapted.lengths.max()) / parent.subdivisions)
    if fault := problem.limits.too_much_work(work_of(program, design), "use fewer members or a longer step"):
        raise FilterError("too_much_work", f"with the steps that the equation needs, the plan {fault}")
    return design
