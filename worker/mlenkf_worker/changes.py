"""Lets any number of clients wait for their jobs to change, on one connection to Redis."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import AsyncGenerator
from contextlib import suppress

from redis import RedisError

from mlenkf_worker.record import Record
from mlenkf_worker.store import JobStore

_CHANNEL = "mlenkf:changes"
_LOOK_ANYWAY_SECONDS = 4  # a message can be lost, and a frozen Redis sends none
_SUSPECT_SILENCE_SECONDS = 10  # the connection may lead to a server that is no longer the primary


class Changes:
    def __init__(self, store: JobStore) -> None:
        self._store = store
        self._waiting: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self.is_stopping = False

    async def listen(self) -> None:
        """Runs for as long as the API does."""
        while True:
            try:
                async with self._store.subscription() as subscription:
                    await subscription.subscribe(_CHANNEL)
                    while message := await subscription.get_message(timeout=_SUSPECT_SILENCE_SECONDS):
                        self._wake(message["data"].decode() if message["type"] == "message" else None)
            except (RedisError, OSError):
                await asyncio.sleep(0.5)

    def end_waits(self) -> None:
        """The API is stopping, so every client gets its job as it stands."""
        self.is_stopping = True
        self._wake(None)

    def _wake(self, job_id: str | None) -> None:
        """Everyone, when the subscription is new and may have missed something."""
        for events in self._waiting.values() if job_id is None else [self._waiting.get(job_id, set())]:
            for event in events:
                event.set()

    async def follow(
        self, owner: str, job_id: str, with_result: bool, seconds: float = math.inf
    ) -> AsyncGenerator[Record | None, None]:
        """The job now and after each change, until it has ended or the time is up. None if it is gone."""
        changed, deadline = asyncio.Event(), time.monotonic() + seconds
        self._waiting[job_id].add(changed)
        try:
            while True:
                changed.clear()
                record = await self._store.read(owner, job_id, with_result)
                yield record
                if record is None or record.finished_at or self.is_stopping or time.monotonic() >= deadline:
                    return
                with suppress(TimeoutError):
                    async with asyncio.timeout(min(_LOOK_ANYWAY_SECONDS, deadline - time.monotonic())):
                        await changed.wait()
        finally:
            self._waiting[job_id].discard(changed)
            if not self._waiting[job_id]:
                del self._waiting[job_id]
