"""The engine's store of batches in Redis: a large job's finished batches, and those on offer to other workers."""

from contextlib import suppress

from redis import Redis, RedisError

from mlenkf_engine.filters.ensemble.sharing import Stage
from mlenkf_worker.leases import Claim
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.scripts import lua


class RedisBatchStore:
    """When Redis fails, the job goes on alone: that costs time at most."""

    def __init__(self, redis: Redis, queue: WorkQueue, claim: Claim) -> None:
        self._queue, self._claim = queue, claim
        self._offer, self._take, self._save = (redis.register_script(lua(name)) for name in ("offer", "take", "save"))

    def expect_large_job(self) -> None:
        """On the long queue, a large job is where it belongs."""

    def offer(self, stage: Stage, batches: int) -> None:
        with suppress(RedisError):
            claim, named = self._claim, stage.model_dump_json()
            self._queue.announce(self._offer(args=[claim.job_id, claim.attempt, named, stage.key, batches]))

    def take(self, stage: Stage, batch: int) -> bytes | None:
        with suppress(RedisError):
            packed: bytes | None = self._take(args=[self._claim.job_id, stage.model_dump_json(), stage.key, batch])
            return packed
        return None

    def save(self, stage: Stage, batch: int, packed: bytes) -> None:
        with suppress(RedisError):
            self._save(args=[self._claim.job_id, stage.key, batch, packed])
