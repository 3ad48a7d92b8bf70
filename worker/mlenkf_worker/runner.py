"""One worker process: a thread that computes, and a thread that keeps its lease.

Every job starts on the quick queue. One that proves long moves to the long queue, so that it holds up no small one.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass

from redis import Redis, RedisError

from mlenkf_engine.filters.thread_pool import available_cores
from mlenkf_worker.batches import RedisBatchStore
from mlenkf_worker.compute import Interrupted, compute, compute_share
from mlenkf_worker.leases import Claim, Leases, Share
from mlenkf_worker.queue import LONG, QUICK, WorkQueue
from mlenkf_worker.record import Failure, Success

TICK_SECONDS = 0.5
_QUICK_SECONDS = 1.0

logger = logging.getLogger(__name__)


class _ProvedLong(Interrupted):
    pass


class _QuickBatchStore(RedisBatchStore):
    def expect_large_job(self) -> None:
        raise _ProvedLong


@dataclass
class _Attempt:
    """What the two threads share about the job in hand."""

    claim: Claim
    share: Share | None  # if the job is another worker's
    deadline: float
    progress: float = 0.0
    held: bool = True

    def report(self, progress: float) -> None:
        if not self.held:
            raise Interrupted
        if time.monotonic() > self.deadline:
            raise _ProvedLong
        self.progress = round(float(progress), 6)


class Runner:
    def __init__(self, redis: Redis, queues: dict[str, WorkQueue], queue: str, threads: int | None) -> None:
        self._redis, self._queues, self._queue = redis, queues, queue
        self._leases = Leases(redis, queue)
        self._threads = threads or available_cores()
        self._attempt: _Attempt | None = None
        self._working, self._claiming = threading.Lock(), threading.Lock()
        self._retired = False
        self._redis_was_down = False

    def work(self) -> None:
        """Compute queued jobs, oldest first, and then other workers' batches, until there are none."""
        with self._working:
            while attempt := self._claim():
                claim = attempt.claim
                kind = _QuickBatchStore if self._queue == QUICK else RedisBatchStore
                batches = kind(self._redis, self._queues[LONG], claim)
                try:
                    if attempt.share:
                        compute_share(attempt.share, self._threads, attempt.report, batches)
                    else:
                        logger.info("Job %s is running on the %s queue", claim.job_id, self._queue)
                        self._store(claim, compute(claim, self._threads, attempt.report, batches))
                except _ProvedLong:
                    self._pass_on(claim)
                except Interrupted:
                    logger.info("Job %s is no longer this worker's", claim.job_id)
                finally:
                    self._attempt = None

    def tick(self) -> None:
        """Renew the lease, say that we are alive, and sweep. Call this from another thread than `work`."""
        try:
            if (attempt := self._attempt) and attempt.share:
                attempt.held = self._leases.is_held(attempt.claim)
            elif attempt:
                attempt.held = self._leases.renew(attempt.claim, attempt.progress)
            self._leases.report_ready()
            # Its message may be lost, or a full Redis may refuse Celery while it still gives out jobs.
            if self._leases.sweep() and not self._working.locked():
                threading.Thread(target=self.work, daemon=True).start()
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
            if (attempt := self._attempt) and not attempt.share:
                self._leases.release(attempt.claim, self._queue)
            self._leases.withdraw()
        except RedisError as error:
            logger.warning("Stopping without a word to Redis: %s", error)

    def _claim(self) -> _Attempt | None:
        with self._claiming:
            try:
                if self._retired:
                    return None
                if claim := self._leases.claim():
                    patience = _QUICK_SECONDS if self._queue == QUICK else math.inf
                    self._attempt = _Attempt(claim, None, time.monotonic() + patience)
                elif self._queue == LONG and (share := self._leases.assist(self._threads)):
                    self._attempt = _Attempt(share.claim, share, math.inf)
            except RedisError as error:
                logger.warning("Could not claim a job; the next sweep will offer it again: %s", error)
            return self._attempt

    def _pass_on(self, claim: Claim) -> None:
        _insist(lambda: self._leases.release(claim, LONG))
        self._queues[LONG].announce()

    def _store(self, claim: Claim, outcome: Success | Failure) -> None:
        if not _insist(lambda: self._leases.finish(claim, outcome)):
            raise Interrupted
        ending = f"failed ({outcome.code})" if isinstance(outcome, Failure) else "succeeded"
        logger.info("Job %s %s", claim.job_id, ending)


def _insist(write: Callable[[], bool | None]) -> bool | None:
    """An outcome may have cost hours, so it waits for Redis however long that takes."""
    while True:
        try:
            return write()
        except RedisError:
            time.sleep(TICK_SECONDS)
