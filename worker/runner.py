"""One worker: a thread that computes jobs, and a thread that keeps their leases."""

import logging
import os
import socket
import threading
import time
from dataclasses import dataclass

from redis import RedisError

from worker.compute import Abandoned, compute
from worker.leases import Claim, Leases
from worker.queue import WorkQueue
from worker.record import Failure

TICK_SECONDS = 0.5
_MAX_MESSAGES_A_TICK = 100  # a long backlog must not delay the next renewal

logger = logging.getLogger(__name__)


@dataclass
class _Attempt:
    """What the two threads share about the job in hand."""

    claim: Claim
    progress: float = 0.0
    held: bool = True

    def report(self, progress: float) -> None:
        if not self.held:
            raise Abandoned
        self.progress = float(progress)


class Runner:
    def __init__(self, leases: Leases, queue: WorkQueue, threads: int | None) -> None:
        self._name = f"{socket.gethostname()}:{os.getpid()}"
        self._leases = leases
        self._queue = queue
        self._threads = threads
        self._attempt: _Attempt | None = None
        self._claiming = threading.Lock()
        self._retired = False
        self._redis_was_down = False

    def work(self) -> None:
        """Compute the oldest queued job, if there is one."""
        attempt = self._claim()
        if attempt is None:
            return
        try:
            self._store(attempt.claim, compute(attempt.claim, self._threads, attempt.report))
        except Abandoned:
            logger.info("Job %s is no longer this worker's", attempt.claim.job_id)
        finally:
            self._attempt = None

    def tick(self) -> None:
        """Renew the lease, say that we are alive, and sweep. Call this from another thread than `work`."""
        try:
            if attempt := self._attempt:
                attempt.held = self._leases.renew(attempt.claim, attempt.progress)
            self._leases.report_ready(self._name)
            self._queue.announce(min(self._leases.sweep(), _MAX_MESSAGES_A_TICK))
        except RedisError as error:
            if not self._redis_was_down:
                logger.warning("Waiting for Redis: %s", error)
            self._redis_was_down = True
        else:
            if self._redis_was_down:
                logger.info("Redis is back")
            self._redis_was_down = False

    def retire(self) -> None:
        """Take no more jobs, and hand back the one in hand so that it need not wait out its lease."""
        with self._claiming:
            self._retired = True
        try:
            if attempt := self._attempt:
                self._leases.release(attempt.claim)
            self._leases.withdraw(self._name)
        except RedisError as error:
            logger.warning("Stopping without a word to Redis: %s", error)

    def _claim(self) -> _Attempt | None:
        with self._claiming:
            try:
                claim = None if self._retired else self._leases.claim()
            except RedisError as error:
                logger.warning("Could not claim a job; the next sweep will offer it again: %s", error)
                return None
            self._attempt = _Attempt(claim) if claim else None
            return self._attempt

    def _store(self, claim: Claim, outcome: bytes | Failure) -> None:
        """The outcome may have cost hours, so it waits for Redis however long that takes."""
        while True:
            try:
                stored = self._leases.finish(claim, outcome)
                break
            except RedisError:
                time.sleep(TICK_SECONDS)
        if not stored:
            raise Abandoned
        ending = f"failed ({outcome.code})" if isinstance(outcome, Failure) else "succeeded"
        logger.info("Job %s %s", claim.job_id, ending)
