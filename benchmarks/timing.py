"""Timing on a machine that others share: the least of a few turns."""

import os
import time


def best_time(function, turns=3):
    """The function's last value, and its shortest time."""
    times = []
    for _ in range(turns):
        started = time.perf_counter()
        value = function()
        times.append(time.perf_counter() - started)
    return value, min(times)


def use_one_core():
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
