"""How much counted work a job may still do. Only `max_seconds` brings the clock into it."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mlenkf_engine.errors import FilterError
from mlenkf_engine.filters.ensemble.sharing import BatchStore

_USUAL_SPEED = 1e9  # of work in a second, until a run has been timed
_CLOCK_MARGIN = 0.8  # of the time that is left: counted work is a rough guide to time
_LEAST_WORK = 1e8  # allowed under any deadline, so that a short one still gets a useful result
_PILOT_PARTS = 3  # a pilot run may take one of so many parts of what is left, so that the result gets the most
_PILOT_OF_A_LARGE_JOB = 2e8
_HOPELESS_WORK = 3e9  # what is worth spending on a tolerance that cannot be met anyway
_CONSOLING_WORK = 1e9  # the same for the other promises, when the tolerance can be met and they cannot
_UNASKED_WORK, _UNASKED_FACTOR = 1e10, 10  # what the promises that a job did not choose may cost, or add to its own
_AMPLE_WORK = 3e10  # a pilot that fails with so much left did not fail for lack of time


class Budget:
    def __init__(
        self, most_work: float, deadline: float, now: Callable[[], float], store: BatchStore | None = None
    ) -> None:
        self._now, self._store = now, store
        self.most_work, self.deadline = most_work, deadline
        self.spent, self.unasked_work = 0.0, _UNASKED_WORK
        self._speed, self._timed_work = _USUAL_SPEED, 0.0

    @contextmanager
    def spending(self, work: float, on_a_pilot: bool = False) -> Iterator[None]:
        if self._store and on_a_pilot and self.spent + work > _PILOT_OF_A_LARGE_JOB:
            self._store.expect_large_job()
        started = self._now()
        yield
        self.spent += work
        if work >= self._timed_work:  # the largest run tells the speed best
            self._speed, self._timed_work = work / max(self._now() - started, 1e-6), work

    @property
    def left(self) -> float:
        by_the_clock = _CLOCK_MARGIN * (self.deadline - self._now()) * self._speed
        by_the_clock = max(by_the_clock, _LEAST_WORK - self.spent)
        return max(min(self.most_work - self.spent, by_the_clock), 0)

    @property
    def for_a_pilot_run(self) -> float:
        return max(self.left / _PILOT_PARTS, min(_LEAST_WORK, self.most_work / _PILOT_PARTS) - self.spent)

    def out_of_time(self) -> FilterError | None:
        """The failure of a pilot that found no stable steps, if the clock is what stopped it."""
        if self.left >= min(self.most_work - self.spent, _AMPLE_WORK):
            return None
        return FilterError("out_of_time", "method.max_seconds is too short to find steps that are stable; raise it")

    def expect_to_fall_short(self) -> None:
        """Then only a job that names its time should spend it all."""
        if self.deadline == math.inf:
            self.most_work = min(self.most_work, self.spent + _HOPELESS_WORK)

    def allowance(self, wanted: float, for_the_tolerance: float) -> float:
        """What may be spent on a run that needs `wanted` for all promises, and less for the tolerance alone."""
        left, has_deadline = self.left, self.deadline < math.inf
        is_in_proportion = wanted <= max(self.unasked_work - self.spent, _UNASKED_FACTOR * for_the_tolerance)
        if wanted <= left and (has_deadline or is_in_proportion):
            return wanted
        if for_the_tolerance <= left:
            return min(left, max(for_the_tolerance, _CONSOLING_WORK))
        return left if has_deadline else min(left, _HOPELESS_WORK)
