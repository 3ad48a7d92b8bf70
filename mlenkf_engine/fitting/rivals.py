"""Looks for a second optimum that belongs in the 95% intervals but lies outside them.

An interval follows the likelihood outwards from one optimum, and so cannot see another beyond a ridge. The candidates
are the points that the search has passed, the optimum's `mirrors`, and points with other `time_scales`.
"""

from collections.abc import Iterator, Mapping
from itertools import islice

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fitting.mirrors import mirrors_of
from mlenkf_engine.fitting.newton import Newton, Optimum
from mlenkf_engine.fitting.scoring import DEVIATIONS, RISE, Descent, descend
from mlenkf_engine.fitting.time_scales import with_other_time_scales
from mlenkf_engine.fitting.trials import Trials
from mlenkf_engine.result import Interval

_CLEARLY = 0.3  # of the way from an estimate to an end: a point must lie so far beyond to count as outside
_MOST_DESCENTS = 2  # from each of the two kinds of start


class Rivals:
    def __init__(self, trials: Trials, found: Optimum, intervals: Mapping[str, Interval]) -> None:
        self._trials, self._point, space = trials, found.point, trials.space
        ends = space.ends(found.point, DEVIATIONS * found.errors)
        for place, name in enumerate(space.shared):
            ends[:, :, place] = np.array(intervals.get(name, [None, None]), dtype=float)[:, None]
        self._low, self._high = ends + _CLEARLY * (ends - space.table(found.point))  # NaN where an end is open

    def second_optimum(self) -> Floats | None:
        """With `fit_each`, only the series that have a second optimum differ from the first."""
        for start in self._starts():
            if (rival := self._rival_near(start)) is not None:
                return rival
        return None

    def _is_outside(self, point: Floats) -> Flags:
        """(S, P + K), for each parameter."""
        table = self._trials.space.table(point)
        return np.asarray((table < self._low) | (table > self._high))

    def _starts(self) -> Iterator[Floats]:
        trials = self._trials
        mirrors = mirrors_of(trials.space, self._point, trials.problem.noise_levels)
        mirrors = mirrors[[self._is_outside(each).any() for each in mirrors]]
        if trials.space.own:
            promising = [each for each in mirrors if self._where_as_good(each) is not None]
        else:
            trials(mirrors, roughly=True)  # which adds them to the points that have been tried
            level = trials(self._point[None], roughly=True)[0] + RISE
            promising = [each for each in trials.tried_below(level) if self._is_outside(each).any()]
        yield from promising[:_MOST_DESCENTS]
        yield from islice(with_other_time_scales(trials, self._point), _MOST_DESCENTS)

    def _rival_near(self, start: Floats) -> Floats | None:
        trials = self._trials
        if trials.space.own:
            return self._where_as_good(Newton(trials).search(start, roughly=True).point)
        first = Descent(self._point, trials(self._point[None])[0], True)
        return self._where_as_good(descend(trials, start, rival=first).point)

    def _where_as_good(self, point: Floats) -> Floats | None:
        """The point, or as many of its series as fit as well outside their intervals. None if there are none."""
        trials, space = self._trials, self._trials.space
        if self._is_outside(point)[0, : len(space.shared)].any():
            both = np.array([self._point, point])
            first, other = trials.adjusted(both).sum(axis=1) if space.own else trials(both)
            return point if other < first + RISE else None
        if not space.own:
            return None
        point = np.concatenate([self._point[: len(space.shared)], point[len(space.shared) :]])
        first, other = trials.by_series(np.array([self._point, point]))
        is_rival = self._is_outside(point).any(axis=1) & (other < first + RISE)
        by_series = np.where(is_rival[:, None], point[space.places], self._point[space.places])
        return space.point_of(by_series) if is_rival.any() else None
