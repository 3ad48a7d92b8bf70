"""The cost of points in a fit's search: minus the log-likelihood there, or infinity where the filter fails."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from enum import Enum

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import BreakdownError, FilterError, JobError
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.filters.interface import Filter
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.fitting.likelihood import log_likelihood
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.problem.problem import Parameters, Problem
from mlenkf_engine.result import BestSoFar

SHARE_OF_PROGRESS = 0.94  # that a fit takes of its job's
LEAST_RISE = 2.5e-3  # of the cost's second difference across a stencil

_MOST_TRIALS = 1500  # for each parameter, and for one more
_MOST_TRIES_AT_STEPS, _NEARBY = 4, 0.02  # the second in coordinates
_MOST_AT_ONCE, _NUMBERS_AT_ONCE = 16, 2**21  # trials side by side, and the numbers that they hold
_RISE_OVER_NOISE = 30
_ROUNDING = 1e-14  # of a prediction
_VANISHING = 0.01  # of a variance: no change of an ensemble's draws leaves so little
_ROUGHNESS = 5  # by which two kinds of cost may differ at one point
_WORK_OF_ASSEMBLING = 1e6  # a trial's problem, for each state and for two more


class Stage(Enum):
    """Where each begins and ends in a fit's progress, and the trials for each parameter that it usually takes."""

    DESCENT = 0, 0.25, 7
    STARTS = 0.25, 0.55, 25
    FINISH = 0.55, 0.65, 4
    CURVATURE = 0.65, 0.72, 3
    INTERVALS = 0.72, 1, 3
    NEWTON = 0, 0.72, 50
    CHECK = 1, 1, 2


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
        on_best: Callable[[BestSoFar], None] | None = None,
        has_jumps: bool = False,
    ) -> None:
        """`problem_at` gives the problem with other values of the parameters, or refuses them.

        `has_jumps` says that the scores are those of particles.
        """
        job, series, self.problem = start.job, start.series, start
        self.space = Space(job.fit, start.system.parameters, job.fit_each, len(series.firsts))
        self._gaussian_readings = np.where(series.censoring, np.nan, series.values)
        self.needs_newton, self.noise = bool(job.fit_each) or has_jumps, 0.0  # the second as the last trial had it
        self.has_jumps = has_jumps
        self.adjustment: Callable[[Floats], Floats] | None = None  # gives terms (n, S) to add to the series' costs
        self._by_series: dict[bytes, Floats] = {}
        self._problem_at, self._scorer, self._pool, self._deadline = problem_at, scorer, pool, deadline
        self._costs: dict[tuple[bool, bytes], float] = {}
        self._tried: list[tuple[float, Floats]] = []  # with their costs, of whichever kind and accuracy
        self.breakdowns: list[Floats] = []  # the points at which the steps proved unstable, in their order
        self._count, self._on_best, self._halfway = 0, on_best, (pool.now() + deadline) / 2
        self._latest: dict[tuple[bool, bytes], ReadingScores] = {}  # those of the last few trials
        pool.span = (0, 0)
        self.enter(Stage.NEWTON if self.needs_newton else Stage.DESCENT)
        self._best = (True, math.inf, self.space.start)  # whether its cost is rough, that cost, and the point
        self._least_ever = math.inf  # by any kind of cost, so that a worse start cannot pass for the best
        in_a_row = (len(start.system.states) + len(start.system.observe)) ** 2
        self._at_once = min(max(_NUMBERS_AT_ONCE // (len(start.series) * in_a_row), 1), _MOST_AT_ONCE)

    @property
    def best(self) -> Floats:
        return self._best[-1]

    @property
    def least_cost(self) -> float:
        return math.inf if self._best[0] else self._best[1]

    @property
    def clear_rise(self) -> float:
        """A second difference of the cost that stands clear of its noise."""
        return max(_RISE_OVER_NOISE * self.noise, LEAST_RISE)

    @property
    def work(self) -> float:
        return self._scorer.scoring_work + _WORK_OF_ASSEMBLING * self._count * (2 + len(self.problem.system.states))

    @property
    def has_time_to_spare(self) -> bool:
        """Whether half of what the fit may take is left."""
        has_work = self._scorer.scoring_work < self.problem.limits.work / 2 and self._count < self._most_trials / 2
        return has_work and self._pool.now() < self._halfway

    @property
    def _most_trials(self) -> int:
        return _MOST_TRIALS * (len(self.space.names) + 1)

    def enter(self, stage: Stage, part: int = 0, parts: int = 1) -> None:
        """The progress goes on through that part of the stage, ever more slowly."""
        begin, end, usual = stage.value
        self._span = np.interp([part, part + 1], [0, parts], [begin, end])
        self._entered_at, self._usual = self._count, usual * (len(self.space.names) + 1)

    def refine(self, point: Floats, afresh: bool = False) -> bool:
        """Whether the filter takes other steps from now on: shorter ones, unless afresh. It fails where that does."""
        problem, is_refined = self.problem_of(point), False
        for _ in range(_MOST_TRIES_AT_STEPS):  # among a trial's many members, one may stray further than any of a pilot
            if not self._scorer.refine(problem, lambda: self.breaks_down_near(point), afresh and not is_refined):
                break
            self._costs, self._latest, self._best, is_refined = {}, {}, (True, math.inf, self.best), True
            self._least_ever = self._least_ever if afresh else math.inf
            if not self._breaks_down(point[None]):
                break
        if self._costs.get((False, point.tobytes()), math.inf) == math.inf:
            [scores] = self._scorer.score_readings([problem])
            if isinstance(scores, FilterError):
                raise scores
            self._note(point, scores, roughly=False)
        return is_refined

    def breaks_down_near(self, point: Floats) -> bool:
        """Then the search may have ended at the edge of the steps' stability, and not at an optimum."""
        offsets = _NEARBY * np.array([self.space.in_all_series(axis) for axis in np.eye(len(self.space.names))])
        neighbours = self.space.inside(point + np.vstack([offsets, -offsets]))
        return self._breaks_down(point[None]) or self._breaks_down(neighbours)

    def reproduces_readings(self, point: Floats) -> bool:
        """Whether some reading's only noise is rounding, or the tiny noise that the trials take in place of 0."""
        if not (own := self.scores(point[None], roughly=False)[0]):
            return False
        counts = own.log_likelihood != 0
        if np.any(counts & (np.sqrt(own.variance) < _ROUNDING * np.abs(own.prediction))):
            return True
        if np.array_equal(self.space.beside_zero(point), point):
            return False
        try:
            [at_zero] = self._scorer.score_readings([self._problem_at(self.space.values(point))])
        except JobError:
            return True
        return isinstance(at_zero, FilterError) or bool(np.any(counts & (at_zero.variance < _VANISHING * own.variance)))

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

    def adjusted(self, points: Floats) -> Floats:
        """Their costs by series, with the `adjustment` if there is one."""
        return self.by_series(points) + (self.adjustment(points) if self.adjustment else 0)

    def mean_path(self, point: Floats) -> Floats:
        """(N, m): what the model predicts if it is shown no readings. NaN if the filter fails."""
        problem = self.problem_of(point)
        blank = np.full(problem.series.values.shape, np.nan)
        [scores] = self._scorer.score_readings([replace(problem, series=replace(problem.series, values=blank))])
        return blank if isinstance(scores, FilterError) else scores.prediction

    def tried_below(self, cost: float) -> list[Floats]:
        """The points that ever had a lower cost, the best first."""
        return [point for own, point in sorted(self._tried, key=lambda each: each[0]) if own < cost]

    def sharpen(self, factor: float) -> bool:
        """Whether the filter lessens its noise from now on, by up to that factor."""
        if is_sharper := self._scorer.sharpen(factor):
            self._costs, self._latest, self._best, self._least_ever = {}, {}, (True, math.inf, self.best), math.inf
        return is_sharper

    def scores(self, points: Floats, roughly: bool) -> list[ReadingScores | None]:
        """None where the filter fails. Only those of the last few trials need no run of their own."""
        roughly &= self._scorer.has_rough_scores
        keys = [(roughly, point.tobytes()) for point in points]
        found = {key: self._latest[key] for key in keys if key in self._latest}
        new = [
            point
            for key, point in zip(keys, points, strict=True)
            if key not in found and self._costs.get(key) != math.inf
        ]
        for first in range(0, len(new), self._at_once):
            self._try(new[first : first + self._at_once], roughly)
            found |= self._latest
        return [found.get(key) for key in keys]

    def problem_of(self, point: Floats) -> Problem:
        return self._problem_at(self.space.values(self.space.beside_zero(point)))

    def _breaks_down(self, points: Floats) -> bool:
        failed = points[self(points) == math.inf]
        return any(np.array_equal(each, known) for each in failed for known in self.breakdowns)

    def _try(self, points: list[Floats], roughly: bool) -> None:
        self._begin(len(points))
        valid, problems, self._latest = [], [], {}
        for point in points:
            self._costs[roughly, point.tobytes()] = math.inf
            with suppress(JobError):  # these values make no valid model
                problems.append(self.problem_of(point))
                valid.append(point)
        for point, scores in zip(valid, self._scorer.score_readings(problems, roughly) if valid else [], strict=True):
            if isinstance(scores, BreakdownError):
                self.breakdowns.append(point)
            elif not isinstance(scores, FilterError):
                self._note(point, scores, roughly)

    def _note(self, point: Floats, scores: ReadingScores, roughly: bool) -> None:
        terms = -log_likelihood(self._gaussian_readings, scores, self.problem.job.method.outlier_sigma)
        self._costs[roughly, point.tobytes()] = cost = float(terms.sum())
        self._tried.append((cost, point.copy()))
        if self.needs_newton:
            firsts = self.problem.series.firsts[: self.space.series]
            self._by_series[point.tobytes()], self.noise = np.add.reduceat(terms, firsts), scores.error
        if cost < math.inf:
            self._latest[roughly, point.tobytes()] = scores
        if cost < self._least_ever + _ROUGHNESS and (roughly != self._best[0] or cost < self._best[1]):
            self._best, self._least_ever = (roughly, cost, point.copy()), min(self._least_ever, cost)
            if self._on_best:
                shared = dict(zip(self.space.shared, self.space.table(point)[0].tolist(), strict=False))
                self._on_best(BestSoFar(parameters=shared, log_likelihood=-cost))

    def _begin(self, count: int) -> None:
        out_of_work = self._scorer.scoring_work > self.problem.limits.work or self._count > self._most_trials
        if out_of_work or self._pool.now() > self._deadline:
            raise OutOfBudget
        done = (self._count - self._entered_at + np.array([0, count])) / self._usual
        begin, end = SHARE_OF_PROGRESS * np.interp(done / np.hypot(done, 1), [0, 1], self._span)
        self._pool.span, self._count = (begin, end), self._count + count
