"""From a job to its result."""

from collections.abc import Callable, Mapping
from typing import Any

from mlenkf_engine.demands import check_demands
from mlenkf_engine.job import Job
from mlenkf_engine.limits import Limits
from mlenkf_engine.problem import Problem, prepare
from mlenkf_engine.result import Result, Source


def run(
    job: Job | Mapping[str, Any], *, threads: int | None = None, progress: Callable[[float], None] | None = None
) -> Result:
    """Filter a job's readings.

    `threads` defaults to one for each core, and does not change the numbers. `progress` is called on the calling
    thread with the share that is done; an exception from it stops the run. Raises JobError for a job that
    cannot be run, and FilterError when the filter fails on the way.
    """
    from mlenkf_engine.solving import solve  # late, so that importing the package loads neither numba nor SciPy

    return solve(admit(job), threads, progress)


def admit(job: object, limits: Limits | None = None, source: Source | None = None) -> Problem:
    """Refuses all that can be refused without running the job, and gives it a seed if it has none."""
    problem = prepare(job, limits, source)
    check_demands(problem)
    return problem
