"""A worker's side of Redis: hold a job for as long as the lease on it is renewed."""

import os
import socket
from dataclasses import dataclass

from redis import Redis

from mlenkf_worker.record import Failure, Status, Success
from mlenkf_worker.scripts import lua

LEASE_SECONDS = 8.0
MAX_LOST_ATTEMPTS = 3


@dataclass(frozen=True)
class Claim:
    job_id: str
    attempt: int
    request: bytes
    parent_arrays: bytes | None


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
        self._release = redis.register_script(lua("release"))
        self._sweep = redis.register_script(lua("sweep"))
        self._presence = redis.register_script(lua("presence"))

    def claim(self) -> Claim | None:
        """Take the oldest queued job, if there is one."""
        reply = self._claim(args=[self._queue, self._lease_ms, self._name])
        return _claim(*reply) if reply else None

    def assist(self, batches: int) -> Share | None:
        if not (reply := self._assist(args=[batches])):
            return None
        job_id, numbers, stage, *claim = reply
        return Share(_claim(job_id, *claim), stage, [int(number) for number in numbers])

    def is_held(self, claim: Claim) -> bool:
        return bool(self._is_held(args=[claim.job_id, claim.attempt]))

    def renew(self, claim: Claim, progress: float) -> bool:
        """False means that the job is no longer ours."""
        return bool(self._renew(args=[claim.job_id, claim.attempt, self._lease_ms, progress]))

    def finish(self, claim: Claim, outcome: Success | Failure) -> bool:
        """Store the result or the failure. False means that the job was no longer ours."""
        ending: list[str | bytes]
        if isinstance(outcome, Failure):
            ending = [Status.FAILED, "error_code", outcome.code, "error_message", outcome.message]
        else:
            ending = [Status.SUCCEEDED, "result", outcome.result, "progress", "1"]
            if outcome.kept:
                ending += ["ending", outcome.kept.ending.model_dump_json(), "arrays", outcome.kept.arrays]
        return bool(self._finish(args=[claim.job_id, claim.attempt, *ending]))

    def release(self, claim: Claim, queue: str) -> None:
        self._release(args=[claim.job_id, claim.attempt, queue])

    def sweep(self) -> bool:
        """Requeue or fail the jobs of lost workers, and say whether work is waiting."""
        return bool(self._sweep(args=[self._queue, self._lease_ms, MAX_LOST_ATTEMPTS]))

    def report_ready(self) -> None:
        """Count this process as ready for the length of one lease."""
        self._presence(args=[self._name, self._lease_ms])

    def withdraw(self) -> None:
        self._presence(args=[self._name, 0])


def _claim(job_id: bytes, attempt: bytes | int, request: bytes, parent_arrays: bytes | None) -> Claim:
    return Claim(job_id.decode(), int(attempt), request, parent_arrays)
