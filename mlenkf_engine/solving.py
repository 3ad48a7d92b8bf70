"""From an admitted problem to its result, by the method that it names."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.batches import most_at_once
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.sharing import Board, SharedBatch, Stage
from mlenkf_engine.ensemble.solver import Solver, describe_levels
from mlenkf_engine.exact.solver import solve_exactly
from mlenkf_engine.planning.planner import Planner
from mlenkf_engine.planning.target import Target
from mlenkf_engine.problem import Problem
from mlenkf_engine.report import report
from mlenkf_engine.result import Notice, Plan, Result

_BLAS = ThreadpoolController().select(user_api="blas")  # NumPy's and SciPy's, both loaded by now


@contextmanager
def _at_work(threads: int | None, progress: Callable[[float], None] | None) -> Iterator[Crew]:
    # The engine's own threads fill the cores, and threads inside BLAS would change the order of sums.
    with closing(Crew(threads, progress)) as crew, _BLAS.limit(limits=1), np.errstate(all="ignore"):
        yield crew


def solve(
    problem: Problem, threads: int | None, progress: Callable[[float], None] | None, board: Board | None = None
) -> Result:
    started, method = time.monotonic(), problem.job.method
    deadline = started + (method.max_seconds or math.inf)
    plan: dict[str, Any] = {"method": method.name, "seed": problem.seed}
    accuracy = None
    notices: list[Notice] = []
    with _at_work(threads, progress) as crew:
        if problem.linear or problem.design:
            crew.deadline = deadline
        if problem.linear:
            found = solve_exactly(problem, problem.linear, crew.report)
            if method.tolerance or method.relative_tolerance:
                none = np.zeros(len(problem.system.states))
                accuracy = Target(method).judge(found.mean, found.variance, bias=none, sampling=none)
        else:
            solver = Solver(Program(problem), crew, board)
            if problem.design:
                solution = solver.solve(problem.design)
            else:
                solution, accuracy, plan["note"], notices = Planner(solver, deadline).solve()
            found = solution.tally.estimates(solution.edges)
            plan |= {
                name: getattr(solution.design, name) for name in ("scheme", "step", "first_step", "members", "replicas")
            }
            plan["levels"] = describe_levels(solver.program, solution)
        return report(problem, found, Plan(**plan, seconds=time.monotonic() - started), accuracy, notices)


def assist(
    problem: Problem,
    stage: Stage,
    batches: list[int],
    threads: int | None,
    progress: Callable[[float], None],
    board: Board,
) -> None:
    """Compute some batches of another process's run, and pin their tallies to the board."""
    with _at_work(threads, progress) as crew:
        solver = Solver(Program(problem), crew)
        tasks = solver.batches(stage, solver.edges(stage.design))
        shared = [SharedBatch(tasks[index], board, stage, index) for index in batches]
        list(crew.run(shared, most_at_once(solver.program, stage.design)))
