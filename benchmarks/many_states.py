"""A local analysis of Lorenz-96 with 40 members and every state read: its growth with the states, and beside DAPPER's.

It needs the environment that `make speed` sets up.
"""

import time
import tracemalloc

from benchmarks.timing import use_one_core

use_one_core()

import numpy as np  # noqa: E402

from benchmarks.problems import lorenz96_drift, runge_kutta, tracking_score, twin_experiment  # noqa: E402
from mlenkf_engine import run  # noqa: E402
from mlenkf_engine.warmup import warm_up  # noqa: E402

MEMBERS, RADIUS, INFLATION, ROWS = 40, 7.28, 1.02, 100
DAPPERS_RADIUS = RADIUS / 1.82


def on_the_attractor(size, rows):
    start = np.random.default_rng(0).normal(2, 1, size)
    for _ in range(400):
        start = runge_kutta(lorenz96_drift, start, 0.05)
    return twin_experiment({"preset": "lorenz96", "size": size}, lorenz96_drift, start, 0.1, 0.05, 1, rows, 1, seed=1)


def ours(size, rows, update):
    job, truth = on_the_attractor(size, rows)
    tuning = {"members": [MEMBERS], "inflation": INFLATION, "localization": {"radius": RADIUS, "period": size}}
    started = time.perf_counter()
    result = run(job | {"method": job["method"] | tuning | {"update": update}})
    return time.perf_counter() - started, tracking_score(result, truth, 0)


def dappers_row(size, rows=3):
    """Its localiser and its analysis alone, with its own batches of two states, and without the setup of its noise."""
    from dapper.da_methods.ensemble import local_analyses, post_process
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.matrices import CovMat

    job, _ = on_the_attractor(size, rows)
    members = np.random.default_rng(1).normal(job["prior"]["mean"], 0.1**0.5, (MEMBERS, size))
    noise, localiser, times = CovMat(np.ones(size), "diag"), nd_Id_localization((size,), (2,)), []
    for reading in job["observations"]["values"]:
        members, started = runge_kutta(lorenz96_drift, members.T, 0.05).T.copy(), time.perf_counter()
        members, _ = local_analyses(members, members, noise, np.array(reading), *localiser(DAPPERS_RADIUS, "x2y", "GC"))
        members = post_process(members, INFLATION, True)
        times.append(time.perf_counter() - started)
    return min(times)


if __name__ == "__main__":
    warm_up()
    print(f"| update | states | a job of {ROWS} rows | a further row | peak memory | score |")
    for update in ("square_root", "perturbed"):
        for size in (1000, 10_000):
            short, (whole, score) = (min(ours(size, rows, update) for _ in range(2)) for rows in (1, ROWS))
            tracemalloc.start()
            ours(size, 10, update)
            memory = tracemalloc.get_traced_memory()[1] / 2**20
            tracemalloc.stop()
            row = (whole - short[0]) / (ROWS - 1)
            print(f"| {update} | {size} | {whole:.3g} s | {row:.3g} s | {memory:.0f} MiB | {score:.3f} |", flush=True)
    for size in (1000, 10_000):
        print(f"DAPPER's LETKF, {size} states: {dappers_row(size):.3g} s a row", flush=True)
