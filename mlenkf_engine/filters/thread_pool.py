"""Runs tasks on threads while the calling thread reports progress, and stops them all if either side fails."""

import math
import os
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Protocol, TypeVar

import numpy as np

from mlenkf_engine.arrays import Flags
from mlenkf_engine.errors import FilterError

Outcome = TypeVar("Outcome", covariant=True)

_REPORT_EVERY = 0.05  # seconds
_ALL_BUT_DONE = 0.99  # the result is still to be written


class Task(Protocol[Outcome]):
    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Outcome:
        """Reports the share that is done, and may return or raise anything once stop[0] is set."""


def stoppable(stop: Flags, report: Callable[[float], None]) -> Callable[[float], None]:
    """Reports, and ends the task if it is to stop."""

    def heartbeat(share: float) -> None:
        report(share)
        if stop[0]:
            raise CancelledError

    return heartbeat


def caught(task: Task[Outcome]) -> Task[Outcome | FilterError]:
    """A task whose failure does not stop the others, unless it is that time has run out."""

    def attempt(stop: Flags, report: Callable[[float], None]) -> Outcome | FilterError:
        try:
            return task(stop, report)
        except FilterError as error:
            if error.code == "out_of_time":
                raise
            return error

    return attempt


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ThreadPool:
    """It also keeps the job's progress, its clock and its deadline. All stand still while `progress` is called."""

    def __init__(self, threads: int | None, progress: Callable[[float], None] | None) -> None:
        self.threads = threads or available_cores()
        self._executor = ThreadPoolExecutor(self.threads, thread_name_prefix="mlenkf")
        self._progress = progress
        self._reported, self._reported_at = 0.0, time.monotonic()
        self._paused_seconds, self._may_run = 0.0, threading.Event()
        self._may_run.set()
        self.deadline = math.inf  # for a job that cannot shrink to fit
        self.span = (0.0, 1.0)  # the part of the whole job that the present work stands for

    def close(self) -> None:
        self._executor.shutdown()

    def now(self) -> float:
        return time.monotonic() - self._paused_seconds

    def report(self, share: float) -> None:
        if self.now() > self.deadline:
            raise FilterError(
                "out_of_time", "the job did not fit in method.max_seconds; raise it, or ask for less work"
            )
        self._reported = max(self._reported, self.span[0] + share * (self.span[1] - self.span[0]))
        if self._progress and time.monotonic() - self._reported_at >= _REPORT_EVERY / 2:
            paused_at = time.monotonic()
            self._may_run.clear()
            try:
                self._progress(min(float(self._reported), _ALL_BUT_DONE))
            finally:
                self._may_run.set()
            self._reported_at = time.monotonic()
            self._paused_seconds += self._reported_at - paused_at

    def _report_part(self, done: int, count: int, share: float) -> None:
        self.report((done + share) / count)

    def run_here(self, tasks: Sequence[Task[Outcome]]) -> Generator[Outcome, None, None]:
        """On the calling thread, which suits tasks that report often and are soon done."""
        never_stop = np.zeros(1, dtype=bool)
        for done, task in enumerate(tasks):
            yield task(never_stop, partial(self._report_part, done, len(tasks)))

    def run(self, tasks: Sequence[Task[Outcome]], at_once: int = 1) -> Generator[Outcome, None, None]:
        """The outcomes in the order of the tasks, whichever thread ran them. Only a few wait in memory."""
        stop, shares = np.zeros(1, dtype=bool), np.zeros(len(tasks))

        def note(index: int, share: float) -> None:
            shares[index] = share
            if not self._may_run.is_set():
                self._may_run.wait()

        def work(index: int) -> Outcome:
            with np.errstate(all="ignore"):
                return tasks[index](stop, partial(note, index))

        waiting = iter(range(len(tasks)))
        running: deque[Future[Outcome]] = deque()
        window = at_once if at_once <= self.threads else 2 * self.threads
        try:
            for _ in tasks:
                running.extend(self._executor.submit(work, index) for index in islice(waiting, window - len(running)))
                while wait([running[0]], _REPORT_EVERY).not_done:
                    self.report(float(shares.mean()))
                self.report(float(shares.mean()))
                yield running.popleft().result()
        finally:
            stop[0] = True
            wait([future for future in running if not future.cancel()])
