"""The API's side of Redis: submit jobs, read them, and end them. An owner reaches only its own."""

import hashlib
import re
import secrets
from collections import Counter
from dataclasses import dataclass
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.client import PubSub
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff
from redis.exceptions import ConnectionError as RedisConnectionError

from mlenkf_engine.continuation import Ending
from mlenkf_worker.queue import LONG, QUICK, message_key
from mlenkf_worker.record import FORMAT_VERSION, Record, Status
from mlenkf_worker.scripts import lua

_TIMEOUT_SECONDS = 3
_ID_BYTES = 16
_ID = re.compile(f"[0-9a-f]{{{2 * _ID_BYTES}}}")
_SCRIPTS = ("submit", "read", "list", "cancel", "delete", "ready_workers", "census", "ending")


class QueueFullError(Exception):
    pass


class KeyReusedError(Exception):
    """The idempotency key belongs to a job with another body."""


class ParentGoneError(Exception):
    pass


@dataclass(frozen=True)
class Submission:
    request: str  # the checked job as JSON
    fingerprint: str = ""  # of the body as it was sent
    idempotency_key: str | None = None
    parent_id: str | None = None  # of the job that it continues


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
        self._scripts = {name: self._redis.register_script(lua(name)) for name in _SCRIPTS}

    async def submit(
        self, owner: str, submission: Submission, keep_seconds: float, most_queued: int
    ) -> tuple[Record, bool]:
        """The job, and whether a worker must be woken. If a message is waiting, all are busy and will come to it."""
        if submission.parent_id is not None and not _ID.fullmatch(submission.parent_id):
            raise ParentGoneError
        key = submission.idempotency_key
        digest = "" if key is None else hashlib.sha256(f"{owner} {key}".encode()).hexdigest()
        fields: dict[str, str | int] = {
            "format": FORMAT_VERSION,
            "request": submission.request,
            "keep": round(1000 * keep_seconds),
        }
        head = [
            secrets.token_hex(_ID_BYTES),
            owner,
            most_queued,
            digest,
            submission.fingerprint,
            submission.parent_id or "",
            message_key(QUICK),
        ]
        verdict, *job = await self._call("submit", *head, *(part for field in fields.items() for part in field))
        if verdict != b"stored":
            raise {b"full": QueueFullError, b"conflict": KeyReusedError, b"orphan": ParentGoneError}[verdict]
        return Record.from_reply(job[0]), not job[1]

    async def read(self, owner: str, job_id: str, with_result: bool = True) -> Record | None:
        reply = await self._call_on_job("read", job_id, owner, int(with_result))
        return Record.from_reply(reply) if reply else None

    async def ending(self, owner: str, job_id: str) -> tuple[Status, Ending | None]:
        if not (reply := await self._call_on_job("ending", job_id, owner)):
            raise ParentGoneError
        return Status(reply[0].decode()), Ending.model_validate_json(reply[1]) if reply[1] else None

    async def cancel(self, owner: str, job_id: str) -> Record | None:
        reply = await self._call_on_job("cancel", job_id, owner)
        return Record.from_reply(reply) if reply else None

    async def delete(self, owner: str, job_id: str) -> bool:
        return bool(await self._call_on_job("delete", job_id, owner))

    async def page(
        self, owner: str, status: Status | None, before: int | None, count: int
    ) -> tuple[list[Record], int | None]:
        """Jobs without their results, newest first, and the `before` of the next page."""
        place, jobs = await self._call("list", owner, status or "all", "+inf" if before is None else before, count)
        return [Record.from_reply(job) for job in jobs], int(float(place)) if place else None

    async def ready_processes(self) -> list[str]:
        """Each as host:pid:queue."""
        return [name.decode() for name in await self._call("ready_workers")]

    async def ready_workers(self) -> int:
        """A worker is a process on each queue."""
        counts = Counter(name.rpartition(":")[2] for name in await self.ready_processes())
        return min(counts[QUICK], counts[LONG])

    async def census(self) -> Counter[str]:
        reply = await self._call("census")
        return Counter({name.decode(): int(count) for name, count in zip(reply[::2], reply[1::2], strict=True)})

    def subscription(self) -> PubSub:
        return self._redis.pubsub()

    async def close(self) -> None:
        await self._redis.aclose()

    async def _call(self, script: str, *arguments: Any) -> Any:
        return await self._scripts[script](args=arguments)

    async def _call_on_job(self, script: str, job_id: str, *arguments: Any) -> Any:
        # A client's text never becomes part of a key.
        return await self._call(script, job_id, *arguments) if _ID.fullmatch(job_id) else None
