"""The API's side of Redis: submit jobs, read them, and end them. An owner reaches only its own."""

import asyncio
import re
import secrets
from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

from redis.asyncio import BlockingConnectionPool, Redis
from redis.asyncio.client import PubSub
from redis.asyncio.retry import Retry
from redis.backoff import NoBackoff

from mlenkf_worker.idempotency import key_digests
from mlenkf_worker.names import LONG, QUICK, message_key
from mlenkf_worker.outages import CURED_BY_RECONNECTING
from mlenkf_worker.parts import PART_BYTES, join, split
from mlenkf_worker.record import Record, Status
from mlenkf_worker.scripts import lua

_TIMEOUT_SECONDS = 3
_ID_BYTES = 16
_ID = re.compile(f"[0-9a-f]{{{2 * _ID_BYTES}}}")
_SCRIPTS = (
    "submit",
    "read",
    "request",
    "list",
    "cancel",
    "delete",
    "ready_workers",
    "census",
    "ending",
    "stage_part",
    "get_part",
    "split_result",
)


class QueueFullError(Exception):
    pass


class KeyReusedError(Exception):
    """The idempotency key belongs to a job with another body."""


class ParentGoneError(Exception):
    pass


@dataclass(frozen=True)
class Submission:
    request: bytes  # the checked job as JSON
    fingerprint: str = ""  # of the body as it was sent
    idempotency_key: str | None = None
    parent_id: str | None = None  # of the job that it continues
    description: str = ""


class JobStore:
    """Connects on first use. Every method raises `RedisError` within seconds once Redis stops serving it."""

    def __init__(self, redis_url: str) -> None:
        pool = BlockingConnectionPool.from_url(
            redis_url,
            timeout=_TIMEOUT_SECONDS,
            socket_timeout=_TIMEOUT_SECONDS,
            socket_connect_timeout=_TIMEOUT_SECONDS,
            retry=Retry(NoBackoff(), retries=1, supported_errors=CURED_BY_RECONNECTING),
        )
        self._redis = Redis.from_pool(pool)
        self._scripts = {name: self._redis.register_script(lua(name)) for name in _SCRIPTS}

    async def submit(
        self, owner: str, submission: Submission, keep_seconds: float, most_queued: int
    ) -> tuple[Record, bool]:
        """The job, and whether a worker must be woken. If a message is waiting, all are busy and will come to it."""
        if submission.parent_id is not None and not _ID.fullmatch(submission.parent_id):
            raise ParentGoneError
        digests = " ".join(key_digests(owner, submission.idempotency_key))
        job_id, parent_id = secrets.token_hex(_ID_BYTES), submission.parent_id or ""
        head = [job_id, owner, most_queued, digests, submission.fingerprint, parent_id, message_key(QUICK)]
        request = await self._stage(job_id, submission.request)
        fields = ["keep", round(1000 * keep_seconds), "description", submission.description, *request]
        verdict, *job = await self._call("submit", *head, *fields)
        if verdict != b"stored":
            raise {b"full": QueueFullError, b"conflict": KeyReusedError, b"orphan": ParentGoneError}[verdict]
        record = await self._with_result(owner, job[0])
        return record or Record.of(_fields(job[0])), not job[1]

    async def _stage(self, job_id: str, request: bytes) -> tuple[str, bytes | int]:
        """The record's field for the request, and its value."""
        if len(request) <= PART_BYTES:
            return "request", request
        parts = await asyncio.to_thread(split, request)
        for number, part in enumerate(parts):
            await self._call("stage_part", job_id, number, part)
        return "request_parts", len(parts)

    async def _with_result(self, owner: str, reply: list[bytes] | None) -> Record | None:
        """The job, with its result fetched if that is stored in parts. None if the job is gone."""
        if not reply:
            return None
        fields = _fields(reply)
        record = Record.of(fields)  # which refuses a later format, before anything is done to it
        if "result_must_be_split" in fields and record.status is Status.SUCCEEDED:
            return await self._with_result(owner, await self._call("split_result", record.id, owner))
        if not fields.get("result_parts", b"").isdigit():
            return record
        if (result := await self._joined(owner, record.id, "result", int(fields["result_parts"]))) is None:
            return None
        return replace(record, result=result) if result else record.as_damaged()

    async def _joined(self, owner: str, job_id: str, field: str, count: int) -> bytes | None:
        """A value that is stored in parts. It is empty if they are damaged, and None if the job has gone meanwhile."""
        parts = []
        for number in range(count):
            if (part := await self._call("get_part", job_id, field, number)) is None:
                return b"" if await self.read(owner, job_id, with_result=False) else None
            parts.append(part)
        return await asyncio.to_thread(join, parts) or b""

    async def read(self, owner: str, job_id: str, with_result: bool = True) -> Record | None:
        return await self._with_result(owner, await self._call_on_job("read", job_id, owner, int(with_result)))

    async def request(self, owner: str, job_id: str) -> bytes | None:
        """As it is stored, for as long as the job is. It is empty if it is damaged, and None if there is no job."""
        if not (reply := await self._call_on_job("request", job_id, owner)):
            return None
        job, whole, count = reply
        Record.of(_fields(job))  # which refuses a later format
        if count and count.isdigit():
            return await self._joined(owner, job_id, "request", int(count))
        return whole or b""

    async def ending(self, owner: str, job_id: str) -> tuple[Status, bytes | None]:
        """The ending is given as it is stored, since one with a large model takes long to parse."""
        if not (reply := await self._call_on_job("ending", job_id, owner)):
            raise ParentGoneError
        try:
            return Status((reply[0] or b"").decode()), reply[1]
        except ValueError:  # a damaged record
            return Status.FAILED, None

    async def cancel(self, owner: str, job_id: str) -> Record | None:
        return await self._with_result(owner, await self._call_on_job("cancel", job_id, owner))

    async def delete(self, owner: str, job_id: str) -> bool:
        return bool(await self._call_on_job("delete", job_id, owner))

    async def page(
        self, owner: str, status: Status | None, before: int | None, count: int
    ) -> tuple[list[Record], int | None]:
        """Jobs without their results, newest first, and the `before` of the next page."""
        place, jobs = await self._call("list", owner, status or "all", "+inf" if before is None else before, count)
        return [Record.of(_fields(job)) for job in jobs], int(float(place)) if place else None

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


def _fields(reply: list[bytes]) -> dict[str, bytes]:
    return {name.decode(): value for name, value in zip(reply[::2], reply[1::2], strict=True)}
