"""The cost of points in a fit's search: minus the log-likelihood there, or infinity where the filter fails."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import BreakdownError, FilterError, JobError
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.interface import Filter
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.fitting.likelihood import log_likelihood
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.problem.problem import Parameters, Problem

SHARE_OF_PROGRESS = 0.9  # that a fit takes of its job's

_USUAL_TRIALS, _MOST_TRIALS = 60, 600  # for each parameter, and for one more
_MOST_TRIES_AT_STEPS = 4
_MOST_AT_ONCE, _NUMBERS_AT_ONCE = 16, 2**21  # trials side by side, and the numbers that they hold


class OutOfBudget(Exception):
    pass


class Trials:
    """Points are (n, parameters). None is tried twice."""

    def __init__(
        self,
        start: Problem,
        problem_at: Callable[[Parameters], Problem],
        scorer: Filter,
        pool: ThreadPool,
        deadline: float,
        has_jumps: bool = False,
    ) -> None:
        """`problem_at` gives the problem with other values of the parameters, or refuses them.

        `has_jumps` says that the scores are those of particles.
        """
        job, series, self._start = start.job, start.series, start
        self.space = Space(job.fit, start.system.parameters, job.fit_each, len(series.firsts))
        self._gaussian_readings = np.where(series.censoring, np.nan, series.values)
        self.needs_newton, self.noise = bool(job.fit_each) or has_jumps, 0.0  # the second as the last trial had it
        self.has_jumps = has_jumps
        self._by_series: dict[bytes, Floats] = {}
        self._problem_at, self._scorer, self._pool, self._deadline = problem_at, scorer, pool, deadline
        self._costs: dict[tuple[bool, bytes], float] = {}
        self._breakdowns: set[bytes] = set()
        self._count, self._has_changes = 0, True
        self._best = (True, math.inf, self.space.start)  # whether its cost is rough, that cost, and the point
        in_a_row = (len(start.system.states) + len(start.system.observe)) ** 2
        self._at_once = min(max(_NUMBERS_AT_ONCE // (len(start.series) * in_a_row), 1), _MOST_AT_ONCE)

    @property
    def best(self) -> Floats:
        return self._best[-1]

    def refine(self, point: Floats, neighbours: Floats) -> bool:
        """Whether the filter takes shorter steps from now on. A failure at this point is the job's failure."""

        def breaks_down_nearby() -> bool:
            """Then the search may have ended at the edge of the steps' stability, and not at an optimum."""
            return self._breaks_down(point[None]) or self._breaks_down(neighbours)

        problem, is_refined = self._problem_at(self.space.values(point)), False
        for _ in range(_MOST_TRIES_AT_STEPS):  # among a trial's many members, one may stray further than any of a pilot
            if not self._scorer.refine(problem, breaks_down_nearby):
                break
            self._costs, self._best, is_refined = {}, (True, math.inf, point), True
            if not self._breaks_down(point[None]):
                break
        if self._costs.get((False, point.tobytes()), math.inf) == math.inf:
            [scores] = self._scorer.score_readings([problem])
            if isinstance(scores, FilterError):
                raise scores
            self._note(point, scores, roughly=False)
        return is_refined

    def __call__(self, points: Floats, roughly: bool = False) -> Floats:
        roughly &= self._scorer.has_rough_scores
        new = list({key: point for point in points if (roughly, key := point.tobytes()) not in self._costs}.values())
        for first in range(0, len(new), self._at_once):
            self._try(new[first : first + self._at_once], roughly)
        return np.array([self._costs[roughly, point.tobytes()] for point in points])

    def by_series(self, points: Floats) -> Floats:
        """Their costs (n, S) in each series that has parameters of its own, or (n, 1) in all together."""
        failed = np.full(self.space.series, math.inf)
        found = [
            self._by_series[p.tobytes()] if c < math.inf else failed for p, c in zip(points, self(points), strict=True)
        ]
        return np.array(found)

    def sharpen(self, factor: float) -> bool:
        """Whether the filter lessens its noise from now on, by up to that factor."""
        if is_sharper := self._scorer.sharpen(factor):
            self._costs, self._best = {}, (True, math.inf, self.best)
        return is_sharper

    def around(self, point: Floats, nearby: Floats, roughly: bool) -> tuple[float, Floats]:
        """Its cost, and by how much that of each nearby point is larger. Roughly, first order is enough for those."""
        if roughly and self._has_changes:
            self._begin(1)
            with suppress(JobError, FilterError):  # a run for each point then tells which of them fails
                problem, *others = (self._problem_at(self.space.values(each)) for each in (point, *nearby))
                found = self._scorer.score_with_changes(problem, others)
                self._has_changes = found is not None
                if found and math.isfinite((cost := self._note(point, found[0], roughly=False)) + found[1].sum()):
                    return cost, -found[1]
        costs = self(np.vstack([point, nearby]), roughly)
        return costs[0], costs[1:] - costs[0]

    def _breaks_down(self, points: Floats) -> bool:
        return any(each.tobytes() in self._breakdowns for each in points[self(points) == math.inf])

    def _try(self, points: list[Floats], roughly: bool) -> None:
        self._begin(len(points))
        valid, problems = [], []
        for point in points:
            self._costs[roughly, point.tobytes()] = math.inf
            with suppress(JobError):  # these values make no valid model
                problems.append(self._problem_at(self.space.values(point)))
                valid.append(point)
        for point, scores in zip(valid, self._scorer.score_readings(problems, roughly) if valid else [], strict=True):
            if isinstance(scores, BreakdownError):
                self._breakdowns.add(point.tobytes())
            elif not isinstance(scores, FilterError):
                self._note(point, scores, roughly)

    def _note(self, point: Floats, scores: ReadingScores, roughly: bool) -> float:
        terms = -log_likelihood(self._gaussian_readings, scores, self._start.job.method.outlier_sigma)
        self._costs[roughly, point.tobytes()] = cost = float(terms.sum())
        if self.needs_newton:
            firsts = self._start.series.firsts[: self.space.series]
            self._by_series[point.tobytes()], self.noise = np.add.reduceat(terms, firsts), scores.error
        if cost < math.inf and (roughly != self._best[0] or cost < self._best[1]):  # the two kinds do not compare
            self._best = (roughly, cost, point.copy())
        return cost

    def _begin(self, count: int) -> None:
        size = len(self.space.names) + 1
        out_of_work = self._scorer.scoring_work > self._start.limits.work or self._count > _MOST_TRIALS * size
        if out_of_work or self._pool.now() > self._deadline:
            raise OutOfBudget
        self._count += count
        share = SHARE_OF_PROGRESS * (1 - math.exp(-self._count / (_USUAL_TRIALS * size)))
        self._pool.span = (share, share)
