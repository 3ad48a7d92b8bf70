"""From a job to its result."""

import math
import time
from collections.abc import Callable, Mapping
from contextlib import closing
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from mlenkf_engine.crew import Crew
from mlenkf_engine.job import Job
from mlenkf_engine.problem import Problem, prepare
from mlenkf_engine.report import report
from mlenkf_engine.result import Notice, Plan, Result


def run(
    job: Job | Mapping[str, Any],
    *,
    threads: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Result:
    """Filter a job's readings.

    `threads` defaults to one for each core, and does not change the numbers. `progress` is called on the calling
    thread with the share that is done; an exception from it stops the run. Raises JobError for a job that
    cannot be run, and FilterError when the filter fails on the way.
    """
    started = time.monotonic()
    problem = prepare(job)
    # The engine's own threads fill the cores, and threads inside BLAS would change the order of sums.
    with closing(Crew(threads, progress)) as crew, _blas().limit(limits=1), np.errstate(all="ignore"):
        return _solve(problem, crew, started)


@cache
def _blas() -> Any:
    import scipy.linalg  # noqa: F401  # it brings a BLAS of its own, which must be loaded to be found

    return ThreadpoolController().select(user_api="blas")


def _solve(problem: Problem, crew: Crew, started: float) -> Result:
    # The solvers are imported late, so that checking a job loads neither numba nor SciPy.
    from mlenkf_engine.ensemble.program import Program
    from mlenkf_engine.ensemble.solver import describe_levels, solve
    from mlenkf_engine.exact.solver import solve_exactly
    from mlenkf_engine.planning.planner import Planner
    from mlenkf_engine.planning.target import Target

    method = problem.job.method
    deadline = started + (method.max_seconds or math.inf)
    plan: dict[str, Any] = {"method": method.name, "seed": problem.seed}
    accuracy = None
    notices: list[Notice] = []
    if problem.linear:
        crew.deadline = deadline
        found = solve_exactly(problem, problem.linear, crew.report)
        if method.tolerance or method.relative_tolerance:
            none = np.zeros(len(problem.system.states))
            accuracy = Target(method).judge(found.mean, found.variance, bias=none, sampling=none)
    else:
        program = Program(problem)
        if problem.design:
            crew.deadline = deadline
            solution = solve(program, problem.design, crew)
        else:
            solution, accuracy, plan["note"], notices = Planner(program, crew, deadline).solve()
        found = solution.tally.estimates(solution.edges)
        plan |= {
            name: getattr(solution.design, name) for name in ("scheme", "step", "first_step", "members", "replicas")
        }
        plan["levels"] = describe_levels(program, solution)
    return report(problem, found, Plan(**plan, seconds=time.monotonic() - started), accuracy, notices)
