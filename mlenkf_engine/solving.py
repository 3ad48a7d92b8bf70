"""From an admitted problem to its result, by the method that it names."""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from mlenkf_engine.checking.demands import state_too_large, too_much_work
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.continuation import KeptState
from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.batches import most_at_once
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.sharing import Board, SharedBatch, Stage
from mlenkf_engine.ensemble.solver import Solver, describe_levels
from mlenkf_engine.ensemble.work import work_of
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.errors import FilterError
from mlenkf_engine.exact.linear import LinearSystem
from mlenkf_engine.exact.solver import solve_exactly
from mlenkf_engine.fitting.fit import Fitter
from mlenkf_engine.planning.planner import Planner
from mlenkf_engine.planning.target import Target
from mlenkf_engine.reporting.estimates import Estimates
from mlenkf_engine.reporting.keeping import keep
from mlenkf_engine.reporting.report import report
from mlenkf_engine.result import Accuracy, Notice, Plan, Result

_FIT_SHARE = 0.7  # of max_seconds
_BLAS = ThreadpoolController().select(user_api="blas")  # NumPy's and SciPy's, both loaded by now


@contextmanager
def _at_work(threads: int | None, progress: Callable[[float], None] | None) -> Iterator[Crew]:
    # The engine's own threads fill the cores, and threads inside BLAS would change the order of sums.
    with closing(Crew(threads, progress)) as crew, _BLAS.limit(limits=1), np.errstate(all="ignore"):
        yield crew


class _Outcome(NamedTuple):
    found: Estimates
    plan: dict[str, Any]
    accuracy: Accuracy | None
    notices: list[Notice]
    kept: KeptState | None


def solve(
    problem: Problem, threads: int | None, progress: Callable[[float], None] | None, board: Board | None = None
) -> Result:
    started, method = time.monotonic(), problem.job.method
    seconds = method.max_seconds or math.inf
    fit, fit_notices = None, list[Notice]()
    with _at_work(threads, progress) as crew:
        if problem.linear or problem.design:
            crew.deadline = started + seconds
        if problem.job.fit:
            problem, fit, fit_notices = Fitter(problem, crew, started + _FIT_SHARE * seconds).fit()
            crew.span = (0.9, 1)
        if problem.linear:
            outcome = _exactly(problem, problem.linear, crew)
        else:
            outcome = _by_ensembles(Solver(Program(problem), crew, board), started + seconds)
        plan = Plan(method=method.name, seed=problem.seed, seconds=time.monotonic() - started, **outcome.plan)
        result = report(problem, outcome.found, plan, fit_notices + outcome.notices, accuracy=outcome.accuracy, fit=fit)
    result._kept = outcome.kept
    return result


def _exactly(problem: Problem, linear: LinearSystem, crew: Crew) -> _Outcome:
    (found, belief), method, accuracy = solve_exactly(problem, linear, crew.report), problem.job.method, None
    if method.tolerance or method.relative_tolerance:
        none = np.zeros(len(problem.system.states))
        accuracy = Target(problem).judge(found.mean, found.variance, none, none, rest_met=problem.forcing.is_resolved)
    return _Outcome(found, {}, accuracy, [], keep(problem, None, belief) if problem.job.keep_state else None)


def _by_ensembles(solver: Solver, deadline: float) -> _Outcome:
    program, problem, kept = solver.program, solver.program.problem, None
    if problem.design:
        solution, accuracy, note, notices = solver.solve(_as_given(solver, problem.design)), None, None, list[Notice]()
    else:
        solution, accuracy, note, notices = Planner(solver, deadline).solve()
    design = solution.design
    plan = {name: getattr(design, name) for name in ("scheme", "step", "first_step", "members", "replicas")}
    plan |= {"levels": describe_levels(program, solution), "note": note}
    if problem.job.keep_state and (fault := state_too_large(program, design)):
        notices.append(Notice(code="state_not_kept", message=f"No job can continue this one: keep_state {fault}."))
    elif problem.job.keep_state:
        subdivisions = int(design.steps(program.adapted)[0]) if design.scheme == ADAPTIVE and program.adapted else None
        kept = keep(problem, design, {"members": np.concatenate(solution.tally.kept)}, subdivisions)
    return _Outcome(solution.tally.estimates(solution.edges), plan, accuracy, notices, kept)


def _as_given(solver: Solver, design: Design) -> Design:
    """Admission knew only the rows. The steps inside their intervals are known from here on."""
    program, parent = solver.program, solver.program.problem.context.parent
    solver.prepare(design.scheme)
    if parent and parent.subdivisions and program.adapted:
        design = design.with_step(float(program.adapted.lengths.max()) / parent.subdivisions)
    if fault := too_much_work(program.problem, work_of(program, design), "use fewer members or a longer step"):
        raise FilterError("too_much_work", f"with the steps that the equation needs, the plan {fault}")
    return design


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
        solver = Solver(Program(problem.with_parameters(stage.fitted)), crew)
        solver.prepare(stage.design.scheme)
        tasks = solver.batches(stage, solver.edges(stage.design))
        shared = [SharedBatch(tasks[index], board, stage, index) for index in batches]
        list(crew.run(shared, most_at_once(solver.program, stage.design)))
