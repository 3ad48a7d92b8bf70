"""Lets a large run outlive its process and spread over others, through a store that the caller provides.

The run that owns a job works through its batches from the front and saves each one's arrays in the store. Helpers
take batches from the back. The owner waits for nobody: it drops a batch of its own once a helper's copy appears.
"""

import hashlib
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib.metadata import version
from typing import Protocol

from pydantic import BaseModel, ConfigDict

from mlenkf_engine.arrays import Arrays, Flags, pack, unpack
from mlenkf_engine.filters.thread_pool import Task
from mlenkf_engine.problem.design import Design

_LOOK_EVERY = 0.2  # seconds
RELEASE = version("mlenkf")


class Stage(BaseModel):
    """Names a list of batches, given the job: a design's replicas from `first` on."""

    model_config = ConfigDict(frozen=True)

    design: Design
    first: int
    fitted: dict[str, float | list[float]] = {}
    release: str = RELEASE

    @cached_property
    def key(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()[:16]


class BatchStore(Protocol):
    """Called from several threads. It may forget, since a batch can always be computed again."""

    def expect_large_job(self) -> None:
        """The job is about to prove large."""

    def offer(self, stage: Stage, batches: int) -> None:
        """Offer helpers the batches that are not saved yet."""

    def take(self, stage: Stage, batch: int) -> bytes | None:
        """The batch's packed arrays if they are there. Either way, it is no longer on offer."""

    def save(self, stage: Stage, batch: int, packed: bytes) -> None: ...


class _DoneElsewhere(Exception):
    def __init__(self, packed: bytes) -> None:
        self.packed = packed


@dataclass(frozen=True)
class SharedBatch:
    compute: Task[Arrays]
    store: BatchStore
    stage: Stage
    index: int

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Arrays:
        next_look = 0.0

        def look(share: float) -> None:
            nonlocal next_look
            report(share)
            if time.monotonic() >= next_look:
                if saved := self.store.take(self.stage, self.index):
                    raise _DoneElsewhere(saved)
                next_look = time.monotonic() + _LOOK_EVERY

        try:
            look(0)
            arrays = self.compute(stop, look)
        except _DoneElsewhere as done:
            report(1)
            return unpack(done.packed)
        if not stop[0]:
            self.store.save(self.stage, self.index, pack(arrays))
        return arrays
