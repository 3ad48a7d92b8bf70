"""One worker process: a thread for each job that it holds, and a thread that keeps their leases.

Every job starts on the quick queue. One that proves long moves to the long queue, so that it holds up no small one.
The process for the long queue holds several jobs, which take turns.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

from redis import Redis, RedisError

from mlenkf_engine.filters.thread_pool import available_cores
from mlenkf_worker.batches import RedisBatchStore
from mlenkf_worker.compute import Interrupted, compute, compute_share
from mlenkf_worker.leases import Leases
from mlenkf_worker.names import LONG, QUICK
from mlenkf_worker.outages import Answer, insist
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.record import Failure, Success
from mlenkf_worker.turns import MOST_JOBS, Attempt, ProvedLong, Turns

TICK_SECONDS = 0.5  # and the length of a turn

_QUICK_SECONDS = 1.0
_PATIENCE_FOR_A_JOB, _MOST_PATIENCE = 0.6, 1.5  # seconds for which a busy worker leaves a job to less busy ones

logger = logging.getLogger(__name__)


class _QuickBatchStore(RedisBatchStore):
    def expect_large_job(self) -> None:
        raise ProvedLong


class Runner:
    def __init__(self, redis: Redis, queues: dict[str, WorkQueue], queue: str, threads: int | None) -> None:
        self._redis, self._queues, self._queue = redis, queues, queue
        self._leases, self._turns = Leases(redis, queue), Turns()
        self._threads = threads or available_cores()
        self._working, self._claiming = threading.Lock(), threading.Lock()
        self._retired = False
        self._redis_was_down = False

    def work(self) -> None:
        """Compute queued jobs, and then other workers' batches, until there are none.

        It does not return while the process holds a job, so that Celery's messages go to idle workers.
        """
        with self._working:
            while (attempt := self._claim()) or self._turns.attempts:
                if attempt:
                    self._compute(attempt)
                else:
                    time.sleep(TICK_SECONDS / 2)

    def tick(self) -> None:
        """Pass on the turn, renew the leases, say that we are alive, and sweep. Call this beside `work`."""
        self._turns.pass_on()
        try:
            for attempt in self._turns.attempts:
                if attempt.is_held and not self._renew(attempt):
                    self._turns.give_up(attempt)
            self._leases.report_ready()
            if self._leases.sweep():
                self._take_up_waiting_work()
        except RedisError as error:
            if not self._redis_was_down:
                logger.warning("Waiting for Redis: %s", error)
            self._redis_was_down = True
        else:
            if self._redis_was_down:
                logger.info("Redis is back")
            self._redis_was_down = False

    def retire(self) -> None:
        """Take no more jobs, and hand back those in hand so that they need not wait out their leases."""
        with self._claiming:
            self._retired = True
        try:
            for attempt in self._turns.attempts:
                if not attempt.share:
                    self._leases.release(attempt.claim, self._queue)
            self._leases.withdraw()
        except RedisError as error:
            logger.warning("Stopping without a word to Redis: %s", error)

    def _renew(self, attempt: Attempt) -> bool:
        if attempt.share:
            return self._leases.is_held(attempt.claim)
        progress, is_paused = attempt.progress, not attempt.may_go_on.is_set()
        remaining = attempt.pace.remaining_seconds(progress, time.monotonic())
        return self._leases.renew(attempt.claim, progress, is_paused, remaining, attempt.best)

    def _take_up_waiting_work(self) -> None:
        if not self._working.locked():  # its message may be lost, or a full Redis may refuse Celery
            threading.Thread(target=self.work, daemon=True).start()
        elif self._queue == LONG:
            while attempt := self._claim():
                threading.Thread(target=self._compute, args=[attempt], daemon=True).start()

    def _claim(self) -> Attempt | None:
        with self._claiming:
            held = len(self._turns.attempts)
            if self._retired or held >= MOST_JOBS:
                return None
            try:
                attempt = self._next_job(held) or (self._next_share() if self._queue == LONG and not held else None)
            except RedisError as error:
                if not self._redis_was_down:
                    logger.warning("Could not claim a job; the next sweep will offer it again: %s", error)
                return None
            if attempt:
                self._turns.add(attempt)
            return attempt

    def _next_job(self, held: int) -> Attempt | None:
        claim = self._leases.claim(min(_PATIENCE_FOR_A_JOB * held, _MOST_PATIENCE), self._turns.level_limits())
        if not claim:
            return None
        if replaced := self._turns.to_make_room_for(claim.owner):
            logger.info("Job %s makes room for a shorter one", replaced.claim.job_id)
            self._turns.give_up(replaced)
            with suppress(RedisError):  # its lease then runs out
                self._leases.release(replaced.claim, LONG, replaced.level)
        return Attempt(claim, deadline=time.monotonic() + _QUICK_SECONDS if self._queue == QUICK else math.inf)

    def _next_share(self) -> Attempt | None:
        share = self._leases.assist(self._threads)
        return Attempt(share.claim, share) if share else None

    def _compute(self, attempt: Attempt) -> None:
        job_id = attempt.claim.job_id
        try:
            try:
                self._compute_and_store(attempt)
            except ProvedLong:
                self._insist(attempt, lambda: self._leases.release(attempt.claim, LONG))
                self._queues[LONG].announce()
        except Interrupted:
            logger.info("Job %s is no longer this worker's", job_id)
        except RedisError as error:
            logger.warning("Job %s is given up, as Redis refuses it: %s", job_id, error)
        finally:
            self._turns.remove(attempt)

    def _compute_and_store(self, attempt: Attempt) -> None:
        claim = self._insist(attempt, lambda: self._leases.fetch(attempt.claim))
        kind = _QuickBatchStore if self._queue == QUICK else RedisBatchStore
        batches = kind(self._redis, self._queues[LONG], claim)
        if attempt.share:
            compute_share(replace(attempt.share, claim=claim), self._threads, attempt.report, batches)
            return
        logger.info("Job %s is running on the %s queue", claim.job_id, self._queue)
        attempt.report(0)  # wait for the first turn
        outcome = compute(claim, self._threads, attempt.report, batches, attempt.note_best)
        self._turns.stop_computing(attempt)
        try:
            self._store(attempt, outcome)
        except RedisError as error:
            logger.error("Redis refuses the outcome of job %s: %s", claim.job_id, error)
            remedy = "The worker's log has the reason under the job's id. Ask for fewer statistics or rows."
            self._store(attempt, Failure("result_not_stored", f"The job store refused the result. {remedy}"))

    def _store(self, attempt: Attempt, outcome: Success | Failure) -> None:
        if not self._insist(attempt, lambda: self._leases.finish(attempt.claim, outcome)):
            raise Interrupted
        ending = f"failed ({outcome.code})" if isinstance(outcome, Failure) else "succeeded"
        logger.info("Job %s %s", attempt.claim.job_id, ending)

    def _insist(self, attempt: Attempt, call: Callable[[], Answer]) -> Answer:
        try:
            return insist(self._redis, call, lambda: attempt.is_held, attempt.claim.job_id)
        except RedisError:
            if attempt.is_held:
                raise
            raise Interrupted from None
