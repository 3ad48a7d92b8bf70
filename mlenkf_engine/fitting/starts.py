"""Looks for a better optimum than the nearest one, by descents from further starts.

They come from scans along each axis, which find a period or a variance that had no slope to follow, and from points
spread over the whole box. The search goes on for as long as it keeps meeting other optima, within a budget of work.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError, JobError
from mlenkf_engine.fitting.likelihood import are_persistent
from mlenkf_engine.fitting.scoring import Descent, descend
from mlenkf_engine.fitting.trials import Stage, Trials

BETTER = 0.05

_REACH = 4.6  # of the box about the starting values, in coordinates: a factor of 100
_FAR = 1.5  # in coordinates
_MOST_FAILED_STARTS = 12
_RIVAL = 10  # in the log-likelihood, as is BETTER
_COARSE_SCAN, _FINEST_SCAN = 8, 2048  # points
_SPREAD_POINTS = 6  # for each parameter, of which the best is a start
_FEWEST_STARTS, _STARTS_FOR_AN_OPTIMUM = 2, 4
_WORK_IF_ALL_IS_WELL, _WORK_IF_IN_DOUBT = 7e8, 6e9  # counted, in about nanoseconds


def _workable_start(trials: Trials) -> Floats:
    """The starting values or, if the filter fails there, some that are smaller and so make slower equations."""
    space, size, failures = trials.space, len(trials.space.names), []
    for shares in [np.zeros(size), *np.random.default_rng(0).uniform(0.2, 1, (_MOST_FAILED_STARTS, size))]:
        point = space.inside(space.start - _REACH * space.in_all_series(shares))
        try:
            trials.refine(point, afresh=True)
        except (FilterError, JobError) as error:
            failures.append(error)
        else:
            return point
        if not trials.has_time_to_spare:
            break
    raise failures[0]


def best_start(trials: Trials, guess: Floats | None, descends: bool) -> Descent:
    """Of the starting values and a guess, or of where they lead. The filter is left with steps that suit it.

    A guess that is far from the starting values goes first and has steps of its own, since those may be absurd.
    """

    def tried(point: Floats, rival: Descent | None) -> Descent:
        return descend(trials, point, True, rival) if descends else Descent(point, trials(point[None])[0], False)

    of_guess = None
    with suppress(FilterError, JobError):
        if guess is not None and np.abs(guess - trials.space.start).max() > _FAR:
            trials.refine(guess, afresh=True)
            of_guess = tried(guess, None)
    try:
        own = tried(start := _workable_start(trials), of_guess)
    except (FilterError, JobError):
        if not of_guess:
            raise
    else:
        if not of_guess or own.cost <= of_guess.cost:
            return _with_its_own_steps(trials, own, start) if descends else own
    trials.refine(of_guess.point, afresh=True)
    return tried(of_guess.point, None)


def best_of_several(trials: Trials, guess: Floats | None) -> Floats:
    """By rough costs."""
    best = best_start(trials, guess, descends=True)
    trials.enter(Stage.STARTS)
    return _with_its_own_steps(trials, _Search(trials, best).run(), best.point).point


def _with_its_own_steps(trials: Trials, found: Descent, planned_at: Floats) -> Descent:
    with suppress(FilterError):  # the next steps of the fit will then report it
        if np.abs(found.point - planned_at).max() > _FAR and trials.refine(found.point, afresh=True):
            return descend(trials, found.point, roughly=True)
    return found


class _Search:
    def __init__(self, trials: Trials, first: Descent) -> None:
        self._trials, self._best, space = trials, first, trials.space
        self._low, self._high = space.inside(space.start - _REACH), space.inside(space.start + _REACH)
        self._work_before, self._optima = trials.work, 1
        [scores] = trials.scores(first.point[None], roughly=True)
        self._in_doubt = not (first.converged and scores) or are_persistent(trials.problem, scores)

    def run(self) -> Descent:
        rugged = [axis for axis in range(len(self._low)) if self._has_room and self._scan(axis, _COARSE_SCAN)]
        self._in_doubt |= bool(rugged)
        for axis in rugged:
            self._scan_finely(axis, self._trials.work + (self._budget - self._trials.work) / 2)
        for count, start in enumerate(self._spread_starts()):
            wanted = _FEWEST_STARTS + _STARTS_FOR_AN_OPTIMUM * (self._optima - 1 + self._in_doubt)
            if count >= wanted or not self._has_room:
                break
            self._descend_from(start)
        return self._best

    @property
    def _budget(self) -> float:
        return self._work_before + (_WORK_IF_IN_DOUBT if self._in_doubt else _WORK_IF_ALL_IS_WELL)

    @property
    def _has_room(self) -> bool:
        return self._trials.work < self._budget and self._trials.has_time_to_spare

    def _descend_from(self, start: Floats) -> None:
        found = descend(self._trials, start, roughly=True, rival=self._best)
        if found.cost < self._best.cost - BETTER:
            self._in_doubt |= found.cost < self._best.cost - 1
            self._best, self._optima = found, self._optima + 1

    def _scan(self, axis: int, count: int, through: Floats | None = None) -> bool:
        """Descends from its best point, if that is another valley's. Returns whether a finer scan is worth while."""
        through = self._best.point if through is None else through
        low, high = min(self._low[axis], through[axis]), max(self._high[axis], through[axis])
        places = np.unique([*np.linspace(low, high, count + 1), through[axis]])
        points = np.where(np.arange(len(through)) == axis, places[:, None], through)
        costs = self._trials(points, roughly=True)
        rises = np.array([np.append(np.inf, costs[:-1]), np.append(costs[1:], np.inf)]) - costs
        is_valley = (rises.min(axis=0) > 0) & (rises.max(axis=0) > BETTER)
        if not (is_other := is_valley & (points != self._best.point).any(axis=1)).any():
            return False
        least = costs[is_other].min()
        self._descend_from(points[is_other][costs[is_other].argmin()])
        return bool(is_valley.sum() > 1 and (self._in_doubt or least < self._best.cost + _RIVAL))

    def _scan_finely(self, axis: int, budget: float) -> None:
        """Through the starting values, as a wrong optimum may have switched off what this parameter acts on."""
        count, stalls = 4 * _COARSE_SCAN, 0
        while count <= _FINEST_SCAN and stalls < 3 and self._trials.work < budget and self._has_room:
            before = self._best
            self._scan(axis, count, self._trials.space.start)
            count, stalls = 2 * count, stalls + 1 if self._best is before else 0

    def _spread_starts(self) -> Iterator[Floats]:
        size, generator = len(self._low), np.random.default_rng(0)
        while self._has_room:
            points = generator.uniform(self._low, self._high, (_SPREAD_POINTS * size, size))
            yield points[self._trials(points, roughly=True).argmin()]
