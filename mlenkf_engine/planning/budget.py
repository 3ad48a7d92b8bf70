"""How much work a job may still do. Only `max_seconds` brings the clock into it."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager

from mlenkf_engine.ensemble.sharing import Board

_PILOT_OF_A_LARGE_JOB = 2e8
_HOPELESS_WORK = 3e9  # what is worth spending on a tolerance that cannot be met anyway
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
        return max(min(self.most_work - self.spent, by_the_clock), 0)

    def allowance(self, wanted: float) -> float:
        """What may be spent on a run that would need `wanted` to meet the tolerance."""
        if wanted <= self.left or self.deadline < math.inf:
            return min(wanted, self.left)
        return min(self.left, _HOPELESS_WORK)
