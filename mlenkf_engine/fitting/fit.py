"""Fits a job's parameters. An ensemble's likelihood is smooth in them, as every trial uses the same random numbers."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.demands import exact_work
from mlenkf_engine.checking.problem import Problem
from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.failures import BreakdownError
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.solver import Solver
from mlenkf_engine.ensemble.work import total_steps, work_of
from mlenkf_engine.equations.mesh import Mesh
from mlenkf_engine.equations.schemes import ADAPTIVE
from mlenkf_engine.errors import FilterError, JobError, quoted
from mlenkf_engine.exact.kalman import filter_exactly
from mlenkf_engine.exact.linear import linearise
from mlenkf_engine.fitting.checks import nearby_values
from mlenkf_engine.fitting.search import covariance_at, descend
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.job import Statistics
from mlenkf_engine.planning.budget import Budget
from mlenkf_engine.planning.race import Race
from mlenkf_engine.result import Fit, Notice

_STREAMS = 2000
_REPLICAS, _LEAST_MEMBERS = 2, 1024  # few and large: a likelihood needs no error bar, and its bias falls with the size
_MOST_PLANS = 4
_BESIDE = 0.02  # in the search's coordinates
_TRIALS_FOR_A_PARAMETER = 600


class _OutOfBudget(Exception):
    pass


class Fitter:
    def __init__(self, problem: Problem, crew: Crew, deadline: float) -> None:
        self._problem, self._crew, self._deadline = problem, crew, deadline
        self._space = Space(problem.job.fit, problem.system.parameters)
        self._design = problem.design and replace(problem.design, streams=_STREAMS, statistics=False)
        self._adapted: Mesh | None = None  # the adaptive scheme's steps, which must not move between trials
        self._steps, self._is_linear = 0.0, _is_linear(problem)
        self._costs: dict[bytes, float] = {}
        self._breakdowns: set[bytes] = set()
        self._trials, self._work = 0, 0.0
        self._best = (math.inf, self._space.start)

    def fit(self) -> tuple[Problem, Fit, list[Notice]]:
        space, converged, covariance = self._space, False, None
        with suppress(_OutOfBudget):
            point, converged = self._search()
            self._best = (-math.inf, point)
            covariance = covariance_at(self._cost, space, point, (space.low < point) & (point < space.high))
        point = self._best[1]
        free = (space.low < point) & (point < space.high)
        errors: dict[str, float | None] = dict.fromkeys(space.names)
        if covariance is not None:
            sizes = np.sqrt(np.diag(covariance)) * space.slopes(point)[free]
            errors |= zip(np.array(space.names)[free].tolist(), sizes.tolist(), strict=True)
        fit = Fit(parameters=space.values(point), standard_errors=errors, converged=converged)
        bounded = [name for name, is_free in zip(space.names, free, strict=True) if not is_free]
        return self._problem.with_parameters(fit.parameters), fit, _notices(converged, bounded, covariance is None)

    def _search(self) -> tuple[Floats, bool]:
        """Without a given plan: plan, descend, and go on from there if the new values need shorter steps."""
        point, converged = self._space.start, False
        if self._is_linear and not self._problem.linear:
            try:
                self._likelihood(point)
            except FilterError as error:
                self._is_linear = error.code != "too_rough"
        is_planned = not (self._is_linear or self._problem.design)
        for _ in range(_MOST_PLANS if is_planned else 1):
            if is_planned and not self._plan(point):
                break
            self._likelihood(point)  # a failure at the start is the job's failure
            point, converged = descend(self._cost, self._space, point)
        return point, converged

    def _breaks_down_beside(self, point: Floats) -> bool:
        """Then the search may have ended at the edge of the steps' stability, and not at an optimum."""
        neighbours = np.clip(
            point + _BESIDE * np.vstack([np.eye(len(point)), -np.eye(len(point))]), self._space.low, self._space.high
        )
        return any(self._cost(each) == math.inf and each.tobytes() in self._breakdowns for each in neighbours)

    def _plan(self, point: Floats) -> bool:
        """One level at the default accuracy, whatever the final run's. Returns whether the steps got shorter."""
        problem = self._problem.with_parameters(self._space.values(point))
        method = problem.job.method.model_copy(update={"tolerance": None, "relative_tolerance": None})
        job = problem.job.model_copy(update={"method": method, "smooth": False, "statistics": Statistics()})
        program = Program(replace(problem, job=job, expectations={}))
        span, self._crew.span = self._crew.span, (0, 0)
        budget = Budget(problem.limits.work, self._deadline, None)
        design = Race(Solver(program, self._crew), budget, most_levels=1).propose().design
        self._crew.span = span
        if not self._design or total_steps(program, design) > self._steps:
            members = max(_LEAST_MEMBERS, min(design.members[0], 4 * _LEAST_MEMBERS))
            self._design = replace(design, members=(members,), replicas=_REPLICAS, streams=_STREAMS, statistics=False)
            self._steps, self._adapted = total_steps(program, design), program.adapted
        elif self._breaks_down_beside(point):
            self._design, self._steps = self._design.with_step(self._design.step / 2), 2 * self._steps
        else:
            return False
        self._costs, self._best = {}, (math.inf, point)
        return True

    def _cost(self, point: Floats) -> float:
        if (key := point.tobytes()) not in self._costs:
            size = len(point) + 1
            out_of_work = self._work > self._problem.limits.work or self._trials > _TRIALS_FOR_A_PARAMETER * size
            if out_of_work or time.monotonic() > self._deadline:
                raise _OutOfBudget
            self._trials += 1
            share = 0.9 * (1 - math.exp(-self._trials / (60 * size)))
            self._crew.span = (share, share)
            try:
                self._costs[key] = -self._likelihood(point)
            except (JobError, FilterError) as error:  # these values make no valid model, or an unstable one
                if isinstance(error, FilterError) and error.code == "out_of_time":
                    raise
                if isinstance(error, BreakdownError):
                    self._breakdowns.add(key)
                self._costs[key] = math.inf
            self._best = min(self._best, (self._costs[key], point.copy()), key=lambda pair: pair[0])
        return self._costs[key]

    def _likelihood(self, point: Floats) -> float:
        problem = self._problem.with_parameters(self._space.values(point))
        readings = self._exactly(problem) if self._is_linear else self._by_ensemble(problem)
        _, variance, rejected, terms = readings.swapaxes(0, 1)
        # An outlier counts as if it lay on the threshold, or the likeliest model would be one that rejects everything.
        threshold = problem.job.method.outlier_sigma or 0
        penalties = np.where(rejected > 0, rejected * (np.log(2 * np.pi * variance) + threshold**2) / 2, 0)
        # A reading that is predicted with no variance, and wrongly, is impossible.
        impossible = (variance == 0) & (np.abs(problem.series.values - readings[:, 0]) > 1e-9 * np.abs(readings[:, 0]))
        total = float(terms.sum() - penalties.sum())
        return total if math.isfinite(total) and not impossible.any() else -math.inf

    def _exactly(self, problem: Problem) -> Floats:
        self._work += exact_work(problem)
        blocks = filter_exactly(problem, problem.linear or linearise(problem.system), self._crew.report)
        return np.concatenate([block.readings for block in blocks])

    def _by_ensemble(self, problem: Problem) -> Floats:
        assert self._design, "an ensemble's design is given, or planned before the search"
        program = Program(problem)
        if self._adapted and self._design.scheme == ADAPTIVE:
            jumps = problem.forcing.between_jumps
            program.adapted = self._adapted.cut_at(jumps.rows, jumps.begins)
        solver = Solver(program, self._crew)
        solver.prepare(self._design.scheme)
        self._adapted = self._adapted or program.adapted
        self._work += work_of(program, self._design)
        return solver.solve(self._design).tally["readings"]


def _is_linear(problem: Problem) -> bool:
    """Whether the exact filter gives the likelihood that ever more members would."""
    with suppress(JobError):
        linearise(problem.with_parameters(nearby_values(problem.job, problem.system)).system)
        return problem.taper is None
    return problem.linear is not None


def _notices(converged: bool, bounded: list[str], flat: bool) -> list[Notice]:
    messages = {}
    if not converged:
        messages["fit_not_converged"] = (
            "The fit did not converge, and these are the best values that it found. Start from them, "
            "narrow the bounds, or allow more time."
        )
    elif flat:
        messages["fit_not_identified"] = (
            "The readings do not tell the parameters apart, so there are no standard errors. Fit fewer of them."
        )
    if bounded:
        messages["fit_on_bound"] = (
            f"The fit ended on a bound of {', '.join(map(quoted, bounded))}, where no standard error applies. "
            "Widen the bounds, unless the value is what you expect."
        )
    return [Notice(code=code, message=message) for code, message in messages.items()]
