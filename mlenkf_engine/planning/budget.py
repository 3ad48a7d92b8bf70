"""How much work a job may still do. Only `max_seconds` brings the clock into it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mlenkf_engine.ensemble.sharing import Board
from mlenkf_engine.errors import FilterError

_PILOT_OF_A_LARGE_JOB = 2e8
_LEAST_WORK = 1e8  # allowed under any deadline, so that a short one still gets a useful result
_HOPELESS_WORK = 3e9  # what is worth spending on a promise that cannot be kept anyway
_UNASKED_WORK, _UNASKED_FACTOR = 1e10, 10  # what the promises that a job did not choose may cost, or add to its own
_CLOCK_MARGIN = 0.8


class Budget:
    def __init__(self, most_work: float, deadline: float, board: Board | None) -> None:
        self._board = board
        self.most_work, self.deadline = most_work, deadline
        self.spent = 0.0
        self._speed, self._timed_work = 1e9, 0.0

    @contextmanager
    def spending(self, work: float, on_a_pilot: bool = False) -> Iterator[None]:
        if self._board and on_a_pilot and self.spent + work > _PILOT_OF_A_LARGE_JOB:
            self._board.foresee()
        started = time.monotonic()
        yield
        self.spent += work
        if work >= self._timed_work:  # the largest run tells the speed best
            self._speed, self._timed_work = work / max(time.monotonic() - started, 1e-6), work

    @property
    def left(self) -> float:
        by_the_clock = _CLOCK_MARGIN * (self.deadline - time.monotonic()) * self._speed
        return max(min(self.most_work - self.spent, max(by_the_clock, _LEAST_WORK - self.spent)), 0)

    @property
    def for_a_trial(self) -> float:
        return max(self.left / 3, min(_LEAST_WORK, self.most_work / 3) - self.spent)

    def excuse(self) -> FilterError | None:
        """For a pilot that found no stable steps, if the clock is what stopped it."""
        if self.left >= min(self.most_work - self.spent, _HOPELESS_WORK * _UNASKED_FACTOR):
            return None
        return FilterError("out_of_time", "method.max_seconds is too short to find steps that are stable; raise it")

    def allowance(self, wanted: float, for_the_tolerance: float) -> float:
        """What may be spent on a run that needs `wanted` for all promises, and less for the tolerance alone."""
        left, has_deadline = self.left, self.deadline < math.inf
        if wanted <= left and (
            has_deadline or wanted <= max(_UNASKED_WORK - self.spent, _UNASKED_FACTOR * for_the_tolerance)
        ):
            return wanted
        if for_the_tolerance <= left:
            return min(left, max(for_the_tolerance, _HOPELESS_WORK / 3))
        return left if has_deadline else min(left, _HOPELESS_WORK)
