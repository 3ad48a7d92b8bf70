"""The jobs that one worker process holds, and whose turn it is. Only one computes at a time; the others pause.

Time is shared equally between owners, and then between an owner's jobs, so a wait is in proportion to a job's own size.
Paused jobs keep their memory, so a process holds only a few. A further one replaces the job that has least to lose.
"""

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from mlenkf_engine.result import BestSoFar
from mlenkf_worker.compute import Interrupted
from mlenkf_worker.leases import Claim, Share
from mlenkf_worker.pace import Pace

JOBS_OF_AN_OWNER, MOST_JOBS = 4, 16

_TRIAL_SECONDS = 2.0  # for so long a new job goes before its owner's others, and cannot be replaced
_LEVEL_RATIO = 8  # a job that was replaced gets so many times as long at its next try
_MOST_PROGRESS = 0.99  # the result has still to be stored


class ProvedLong(Interrupted):
    """Of a job on the quick queue."""


@dataclass(eq=False)
class Attempt:
    """What a job's own thread shares with the one that keeps its lease."""

    claim: Claim
    share: Share | None = None  # if the job is another worker's
    deadline: float = math.inf
    progress: float = 0.0
    pace: Pace = field(default_factory=Pace)
    best: BestSoFar | None = None
    served: float = 0.0  # the seconds for which it has had the turn
    last_turn: int = 0
    is_held: bool = True
    is_computing: bool = True  # and not yet storing its outcome
    may_go_on: threading.Event = field(default_factory=threading.Event)

    def report(self, progress: float) -> None:
        """The engine's callback. The engine stands still for as long as this takes."""
        self.may_go_on.wait()
        if not self.is_held:
            raise Interrupted
        if time.monotonic() > self.deadline:
            raise ProvedLong
        self.progress = min(round(float(progress), 6), _MOST_PROGRESS)

    def note_best(self, best: BestSoFar) -> None:
        self.best = best

    @property
    def level(self) -> int:
        """How long it has proved to be: 0 within its trial, and one more for each further factor."""
        if self.served < _TRIAL_SECONDS:
            return 0
        return 1 + math.floor(math.log(self.served / _TRIAL_SECONDS, _LEVEL_RATIO))


class Turns:
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._lock = clock, threading.RLock()
        self._attempts: list[Attempt] = []
        self._current: Attempt | None = None
        self._since, self._turns = 0.0, 0

    @property
    def attempts(self) -> list[Attempt]:
        return list(self._attempts)

    def add(self, attempt: Attempt) -> None:
        with self._lock:
            self._attempts.append(attempt)
            if not self._current:
                self.pass_on()

    def stop_computing(self, attempt: Attempt) -> None:
        with self._lock:
            attempt.is_computing = False
            if attempt is self._current:
                self.pass_on()
            attempt.may_go_on.set()

    def give_up(self, attempt: Attempt) -> None:
        """Its thread wakes, if it was paused, and finds that the job is no longer ours."""
        attempt.is_held = False
        self.stop_computing(attempt)

    def remove(self, attempt: Attempt) -> None:
        with self._lock:
            self.stop_computing(attempt)
            self._attempts.remove(attempt)

    def pass_on(self) -> None:
        """To the owner that has waited longest, and to the one of its jobs that is new or has waited longest."""
        with self._lock:
            previous, now = self._current, self._clock()
            if previous:
                previous.served += now - self._since
            jobs: list[Attempt] = min(self._by_owner().values(), key=_last_turn, default=[])
            self._current = min(jobs, key=lambda job: (job.level > 0, job.last_turn), default=None)
            self._since, self._turns = now, self._turns + 1
            if previous and previous.is_computing and previous is not self._current:
                previous.may_go_on.clear()
            if self._current:
                self._current.last_turn = self._turns
                self._current.may_go_on.set()

    def level_limits(self) -> dict[str, int]:
        """For each owner that has its fill of jobs here, the level below which a waiting one may replace one."""
        full = {owner: jobs for owner, jobs in self._by_owner().items() if len(jobs) >= JOBS_OF_AN_OWNER}
        return {owner: min(job.level for job in jobs) for owner, jobs in full.items()}

    def to_make_room_for(self, owner: str) -> Attempt | None:
        jobs = self._by_owner().get(owner, [])
        return min(jobs, key=lambda job: job.served) if len(jobs) >= JOBS_OF_AN_OWNER else None

    def _by_owner(self) -> dict[str, list[Attempt]]:
        found: dict[str, list[Attempt]] = {}
        for attempt in self.attempts:
            if attempt.is_computing:  # help with another worker's job counts as an owner of its own
                found.setdefault("" if attempt.share else attempt.claim.owner, []).append(attempt)
        return found


def _last_turn(jobs: list[Attempt]) -> int:
    return max(job.last_turn for job in jobs)
