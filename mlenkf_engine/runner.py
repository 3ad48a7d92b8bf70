"""From a job to its result."""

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
from mlenkf_engine.result import Plan, Result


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
    started = time.perf_counter()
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
    from mlenkf_engine.ensemble.design import Design
    from mlenkf_engine.ensemble.program import Program
    from mlenkf_engine.ensemble.solver import describe_levels, solve
    from mlenkf_engine.exact.solver import solve_exactly

    method = problem.job.method
    plan: dict[str, Any] = {"method": method.name, "seed": problem.seed}
    if problem.linear:
        found = solve_exactly(problem, problem.linear, crew.report)
    else:
        assert method.step
        assert method.members
        program = Program(problem)
        design = Design(
            problem.schemes[0].name,
            method.step,
            tuple(method.members),
            method.replicas or 1,
            method.sampling == "auto",
        )
        solution = solve(program, design, crew)
        found = solution.tally.estimates(solution.edges)
        plan |= {
            "scheme": design.scheme,
            "step": design.step,
            "members": design.members,
            "replicas": design.replicas,
            "levels": describe_levels(program, solution),
        }
    return report(problem, found, Plan(**plan, seconds=time.perf_counter() - started))
