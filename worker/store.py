"""The API's side of Redis: submit jobs and read them."""

import re
import secrets

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError

from worker.record import FORMAT_VERSION, Record
from worker.scripts import lua

_TIMEOUT_SECONDS = 3
_ID_BYTES = 16
_ID = re.compile(f"[0-9a-f]{{{2 * _ID_BYTES}}}")


class JobStore:
    """Connects on first use. Every method raises `RedisError` within seconds if Redis cannot serve it."""

    def __init__(self, redis_url: str) -> None:
        pool = BlockingConnectionPool.from_url(
            redis_url,
            timeout=_TIMEOUT_SECONDS,
            socket_timeout=_TIMEOUT_SECONDS,
            socket_connect_timeout=_TIMEOUT_SECONDS,
            # A pooled connection may date from before a restart of Redis.
            retry=Retry(NoBackoff(), retries=1, supported_errors=(RedisConnectionError,)),
        )
        self._redis = Redis.from_pool(pool)
        self._submit = self._redis.register_script(lua("submit"))
        self._read = self._redis.register_script(lua("read"))
        self._ready_workers = self._redis.register_script(lua("ready_workers"))

    async def submit(self, request: str, queue: str) -> Record:
        job_id = secrets.token_hex(_ID_BYTES)
        return _record(job_id, await self._submit(args=[job_id, FORMAT_VERSION, queue, request]))

    async def read(self, job_id: str) -> Record | None:
        if not _ID.fullmatch(job_id):  # a client's text never becomes part of a key
            return None
        reply = await self._read(args=[job_id])
        return _record(job_id, reply) if reply else None

    async def ready_workers(self) -> list[str]:
        return [name.decode() for name in await self._ready_workers()]

    async def close(self) -> None:
        await self._redis.aclose()


def _record(job_id: str, reply: list[bytes]) -> Record:
    fields = {name.decode(): value for name, value in zip(reply[::2], reply[1::2], strict=True)}
    return Record.from_fields(job_id, fields)
