"""A worker's side of Redis: hold a job for as long as the lease on it is renewed."""

import os
import socket
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from redis import Redis

from mlenkf_engine.result import BestSoFar
from mlenkf_worker.parts import PART_BYTES, join, split
from mlenkf_worker.record import Failure, Status, Success
from mlenkf_worker.scripts import lua

LEASE_SECONDS = 8.0
MAX_LOST_ATTEMPTS = 3


@dataclass(frozen=True)
class Claim:
    job_id: str
    attempt: int
    owner: str
    request: bytes
    parent_arrays: bytes | None
    in_parts: dict[str, int]  # the number of parts of each of those two that `Leases.fetch` has still to bring


@dataclass(frozen=True)
class Share:
    """Some batches of a job that another worker holds."""

    claim: Claim
    stage: bytes
    batches: list[int]


class Leases:
    def __init__(self, redis: Redis, queue: str, lease_seconds: float = LEASE_SECONDS) -> None:
        self._queue, self._name = queue, f"{socket.gethostname()}:{os.getpid()}:{queue}"
        self._lease_ms = round(lease_seconds * 1000)
        self._claim = redis.register_script(lua("claim"))
        self._assist = redis.register_script(lua("assist"))
        self._is_held = redis.register_script(lua("is_held"))
        self._renew = redis.register_script(lua("renew"))
        self._finish = redis.register_script(lua("finish"))
        self._get_part = redis.register_script(lua("get_part"))
        self._put_part = redis.register_script(lua("put_part"))
        self._release = redis.register_script(lua("release"))
        self._sweep = redis.register_script(lua("sweep"))
        self._presence = redis.register_script(lua("presence"))

    def claim(self, patience: float = 0, level_limits: Mapping[str, int] | None = None) -> Claim | None:
        """Take the queued job whose turn it is, if there is one.

        Other workers get `patience` seconds to take it first. Of an owner in `level_limits`, only a job below that
        level is taken.
        """
        limits = [part for limit in (level_limits or {}).items() for part in limit]
        reply = self._claim(args=[self._queue, self._lease_ms, self._name, round(1000 * patience), *limits])
        return _claim(*reply) if reply else None

    def assist(self, batches: int) -> Share | None:
        if not (reply := self._assist(args=[batches])):
            return None
        numbers, stage, *assignment = reply
        return Share(_claim(*assignment), stage, [int(number) for number in numbers])

    def fetch(self, claim: Claim) -> Claim:
        """With what is stored in parts. If any is missing, the request is empty."""
        whole: dict[str, Any] = {}
        for name, count in claim.in_parts.items():
            whole[name] = join([self._get_part(args=[claim.job_id, name, number]) or b"" for number in range(count)])
        return replace(claim, in_parts={}, **whole) if all(whole.values()) else replace(claim, request=b"")

    def is_held(self, claim: Claim) -> bool:
        return bool(self._is_held(args=[claim.job_id, claim.attempt]))

    def renew(
        self,
        claim: Claim,
        progress: float,
        is_paused: bool = False,
        remaining_seconds: float | None = None,
        best: BestSoFar | None = None,
    ) -> bool:
        """False means that the job is no longer ours."""
        news = [progress, int(is_paused), remaining_seconds or "", best.model_dump_json() if best else ""]
        return bool(self._renew(args=[claim.job_id, claim.attempt, self._lease_ms, *news]))

    def finish(self, claim: Claim, outcome: Success | Failure) -> bool:
        """Store the result or the failure. False means that the job was no longer ours."""
        ending: list[str | bytes | int]
        if isinstance(outcome, Failure):
            ending = [Status.FAILED, "error_code", outcome.code, "error_message", outcome.message]
        else:
            ending = [Status.SUCCEEDED, "progress", "1", *self._put(claim, "result", outcome.result)]
            if outcome.kept:
                ending += [
                    "ending",
                    outcome.kept.ending.model_dump_json(),
                    *self._put(claim, "arrays", outcome.kept.arrays),
                ]
        return bool(self._finish(args=[claim.job_id, claim.attempt, *ending]))

    def _put(self, claim: Claim, name: str, value: bytes) -> tuple[str, bytes | int]:
        """The record's field for this value, and what it is to hold."""
        if len(value) <= PART_BYTES:
            return name, value
        parts = split(value)
        for number, part in enumerate(parts):
            if not self._put_part(args=[claim.job_id, claim.attempt, name, number, part]):
                break
        return f"{name}_parts", len(parts)

    def release(self, claim: Claim, queue: str, level: int = 0) -> None:
        """`level` says how long the job has proved to be."""
        self._release(args=[claim.job_id, claim.attempt, queue, level])

    def sweep(self) -> bool:
        """Requeue or fail the jobs of lost workers, and say whether work is waiting."""
        return bool(self._sweep(args=[self._queue, self._lease_ms, MAX_LOST_ATTEMPTS]))

    def report_ready(self) -> None:
        """Count this process as ready for the length of one lease."""
        self._presence(args=[self._name, self._lease_ms])

    def withdraw(self) -> None:
        self._presence(args=[self._name, 0])


def _claim(
    job_id: bytes,
    attempt: bytes,
    owner: bytes,
    request: bytes | None,
    request_parts: bytes | None,
    parent_arrays: bytes | None,
    parent_arrays_parts: bytes | None,
) -> Claim:
    counts = {"request": request_parts, "parent_arrays": parent_arrays_parts}
    in_parts = {name: int(count) for name, count in counts.items() if count}
    return Claim(job_id.decode(), int(attempt), owner.decode(), request or b"", parent_arrays, in_parts)
