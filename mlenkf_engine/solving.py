"""From an admitted problem to its result: fit, filter, report. Only this module chooses between the filters."""

import math
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mlenkf_engine.admission.assembly import with_parameters
from mlenkf_engine.admission.fit import has_exact_likelihood, near_the_start, under_particles
from mlenkf_engine.admission.linear import linearise
from mlenkf_engine.admission.starting_values import guess_for_a_fit
from mlenkf_engine.blas import one_blas_thread
from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.method import EnsembleFilter
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.sharing import BatchStore, Stage
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.interface import Filter
from mlenkf_engine.filters.kalman.method import KalmanFilter
from mlenkf_engine.filters.kalman.work import kalman_work
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.fitting.fit import fit_by
from mlenkf_engine.fitting.trials import SHARE_OF_PROGRESS, Trials
from mlenkf_engine.planning.method import PlannedFilter, PlannedParticles
from mlenkf_engine.problem.impossible import expect_possible_readings
from mlenkf_engine.problem.problem import Parameters, Problem
from mlenkf_engine.reporting.report import report
from mlenkf_engine.result import BestSoFar, Notice, Result

_FIT_SHARE = 0.7  # of max_seconds
_WORK_OF_A_LONG_FIT = 5e7  # in each of its steps, even by the exact filter


def solve(
    problem: Problem,
    threads: int | None,
    progress: Callable[[float], None] | None,
    store: BatchStore | None = None,
    on_best: Callable[[BestSoFar], None] | None = None,
) -> Result:
    fit, fit_notices = None, list[Notice]()
    with _at_work(threads, progress) as pool:
        # A fit may start from a value that rules a reading out, such as no case at all, and move away from it.
        expect_possible_readings(near_the_start(problem) if problem.job.fit else problem)
        started, seconds = pool.now(), problem.job.method.max_seconds or math.inf
        if not problem.is_planned:  # only a planner can do less when time is short
            pool.deadline = started + seconds
        if problem.job.fit:
            if store and len(problem.job.fit) * kalman_work(problem) > _WORK_OF_A_LONG_FIT:
                store.expect_large_job()
            deadline, other = started + _FIT_SHARE * seconds, under_particles(problem)
            trials = _trials_for(problem, pool, deadline, on_best)
            by_particles = _trials_for(other, pool, deadline, None) if other else None
            values, fit, fit_notices = fit_by(trials, guess_for_a_fit(problem), by_particles)
            problem, pool.span = with_parameters(problem, values), (SHARE_OF_PROGRESS, 1)
        filtered = _filter_for(problem, pool, started + seconds, store).run(problem)
        return report(problem, filtered, pool.now() - started, fit, fit_notices)


def assist(
    problem: Problem,
    stage: Stage,
    batches: list[int],
    threads: int | None,
    progress: Callable[[float], None],
    store: BatchStore,
) -> None:
    """Compute some batches of another process's run, and save them in the store."""
    with _at_work(threads, progress) as pool:
        Solver(Program(with_parameters(problem, stage.fitted)), pool).assist(stage, batches, store)


def _filter_for(problem: Problem, pool: ThreadPool, deadline: float, store: BatchStore | None = None) -> Filter:
    if problem.linear_system:
        return KalmanFilter(pool)
    if problem.design:
        return EnsembleFilter(pool, store)
    return (PlannedParticles if problem.has_particles else PlannedFilter)(pool, deadline, store)


def _trials_for(
    problem: Problem, pool: ThreadPool, deadline: float, on_best: Callable[[BestSoFar], None] | None
) -> Trials:
    """A linear-Gaussian model is fitted by its exact likelihood, whichever method the job names."""

    def linear_at(values: Parameters) -> Problem:
        changed = with_parameters(problem, values)
        return replace(changed, linear_system=linearise(changed.system))

    if not problem.linear_system and has_exact_likelihood(problem):
        exact = KalmanFilter(pool)
        if not _is_too_rough(linear_at({}), exact):
            return Trials(problem, linear_at, exact, pool, deadline, on_best)
    scorer = _filter_for(problem, pool, deadline)
    return Trials(
        problem, partial(with_parameters, problem), scorer, pool, deadline, on_best, has_jumps=problem.has_particles
    )


def _is_too_rough(problem: Problem, exact: KalmanFilter) -> bool:
    """Steps can follow coefficients that change too fast to be integrated exactly."""
    [found] = exact.score_readings([problem])
    return isinstance(found, FilterError) and found.code == "too_rough"


@contextmanager
def _at_work(threads: int | None, progress: Callable[[float], None] | None) -> Iterator[ThreadPool]:
    with closing(ThreadPool(threads, progress)) as pool, one_blas_thread(), np.errstate(all="ignore"):
        yield pool
