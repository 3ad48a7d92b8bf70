"""Fits a job's parameters by maximum likelihood, with whichever filter it is given."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import BreakdownError, FilterError, JobError, quoted
from mlenkf_engine.filters.interface import Filter
from mlenkf_engine.filters.thread_pool import ThreadPool
from mlenkf_engine.fitting.likelihood import log_likelihood
from mlenkf_engine.fitting.search import covariance_at, descend
from mlenkf_engine.fitting.space import Space
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Fit, Notice

SHARE_OF_PROGRESS = 0.9  # that a fit takes of its job's

_MOST_REFINEMENTS = 4
_NEARBY = 0.02  # in the search's coordinates
_USUAL_TRIALS, _MOST_TRIALS = 60, 600  # for each parameter, and for one more


class _OutOfBudget(Exception):
    pass


class Fitter:
    def __init__(
        self,
        start: Problem,
        problem_at: Callable[[Mapping[str, float]], Problem],
        scorer: Filter,
        pool: ThreadPool,
        deadline: float,
    ) -> None:
        """`problem_at` gives the problem with other values of the parameters, or refuses them."""
        self._space, self._most_work = Space(start.job.fit, start.system.parameters), start.limits.work
        self._problem_at, self._scorer, self._pool, self._deadline = problem_at, scorer, pool, deadline
        self._costs: dict[bytes, float] = {}
        self._breakdowns: set[bytes] = set()
        self._trials = 0
        self._best = (math.inf, self._space.start)

    def fit(self) -> tuple[Fit, list[Notice]]:
        space, converged, covariance = self._space, False, None
        with suppress(_OutOfBudget):
            point, converged = self._search()
            self._best = (-math.inf, point)
            covariance = covariance_at(self._cost, space, point, (space.low < point) & (point < space.high))
        _, point = self._best
        free = (space.low < point) & (point < space.high)
        errors: dict[str, float | None] = dict.fromkeys(space.names)
        if covariance is not None:
            sizes = np.sqrt(np.diag(covariance)) * space.slopes(point)[free]
            errors |= zip(np.array(space.names)[free].tolist(), sizes.tolist(), strict=True)
        fit = Fit(parameters=space.values(point), standard_errors=errors, converged=converged)
        bounded = [name for name, is_free in zip(space.names, free, strict=True) if not is_free]
        return fit, _notices(converged, bounded, covariance is None)

    def _search(self) -> tuple[Floats, bool]:
        """Descend, and go on from there for as long as the new values make the filter take shorter steps."""
        point, converged = self._space.start, False
        for turn in range(_MOST_REFINEMENTS):
            problem = self._problem_at(self._space.values(point))
            if self._scorer.refine(problem, partial(self._breaks_down_near, point)):
                self._costs, self._best = {}, (math.inf, point)
            elif turn:
                break
            self._likelihood(problem)  # a failure at the start is the job's failure
            point, converged = descend(self._cost, self._space, point)
        return point, converged

    def _breaks_down_near(self, point: Floats) -> bool:
        """Then the search may have ended at the edge of the steps' stability, and not at an optimum."""
        directions = np.vstack([np.eye(len(point)), -np.eye(len(point))])
        neighbours = np.clip(point + _NEARBY * directions, self._space.low, self._space.high)
        return any(self._cost(each) == math.inf and each.tobytes() in self._breakdowns for each in neighbours)

    def _cost(self, point: Floats) -> float:
        if (key := point.tobytes()) not in self._costs:
            self._begin_trial(len(point) + 1)
            try:
                self._costs[key] = -self._likelihood(self._problem_at(self._space.values(point)))
            except (JobError, FilterError) as error:  # these values make no valid model, or an unstable one
                if isinstance(error, FilterError) and error.code == "out_of_time":
                    raise
                if isinstance(error, BreakdownError):
                    self._breakdowns.add(key)
                self._costs[key] = math.inf
            self._best = min(self._best, (self._costs[key], point.copy()), key=lambda pair: pair[0])
        return self._costs[key]

    def _begin_trial(self, size: int) -> None:
        out_of_work = self._scorer.scoring_work > self._most_work or self._trials > _MOST_TRIALS * size
        if out_of_work or self._pool.now() > self._deadline:
            raise _OutOfBudget
        self._trials += 1
        share = SHARE_OF_PROGRESS * (1 - math.exp(-self._trials / (_USUAL_TRIALS * size)))
        self._pool.span = (share, share)

    def _likelihood(self, problem: Problem) -> float:
        scores = self._scorer.score_readings(problem)
        return log_likelihood(problem.series.values, scores, problem.job.method.outlier_sigma)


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
