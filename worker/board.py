"""The engine's board in Redis: a large job's finished batches, and those on offer to other workers."""

from contextlib import suppress

from redis import Redis, RedisError

from mlenkf_engine.ensemble.sharing import Stage
from worker.leases import Claim
from worker.queue import WorkQueue
from worker.scripts import lua


class RedisBoard:
    """When Redis fails, the job goes on alone: that costs time at most."""

    def __init__(self, redis: Redis, queue: WorkQueue, claim: Claim) -> None:
        self._queue, self._claim = queue, claim
        self._offer, self._take, self._pin = (redis.register_script(lua(name)) for name in ("offer", "take", "pin"))

    def foresee(self) -> None:
        """On the long queue, a large job is where it belongs."""

    def open(self, stage: Stage, batches: int) -> None:
        with suppress(RedisError):
            claim, named = self._claim, stage.model_dump_json()
            self._queue.announce(self._offer(args=[claim.job_id, claim.attempt, named, stage.key, batches]))

    def take(self, stage: Stage, batch: int) -> bytes | None:
        with suppress(RedisError):
            tally: bytes | None = self._take(args=[self._claim.job_id, stage.model_dump_json(), stage.key, batch])
            return tally
        return None

    def pin(self, stage: Stage, batch: int, tally: bytes) -> None:
        with suppress(RedisError):
            self._pin(args=[self._claim.job_id, stage.key, batch, tally])
