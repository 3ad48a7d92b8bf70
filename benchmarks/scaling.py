"""How time and memory grow with rows, members and states; and two cores against one, through the service."""

import tempfile
import tracemalloc

import numpy as np

from benchmarks.problems import double_well, job_of_a_second
from benchmarks.timing import best_time
from mlenkf_engine import run
from mlenkf_engine.warmup import warm_up
from tests.service.harness import serve


def show(name, job, turns=2):
    seconds = best_time(lambda: run(job, threads=1), turns)[1]
    tracemalloc.start()
    run(job, threads=1)
    print(f"{name}: {seconds:.2f} s, peak {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB", flush=True)
    tracemalloc.stop()


def growth():
    for rows, members in [(500, 10_000), (5000, 10_000), (500, 100_000)]:
        job = double_well(500) | {"method": {"step": 0.125, "members": [members, members // 10], "replicas": 2}}
        job["observations"] = {"values": job["observations"]["values"] * (rows // 500)}
        show(f"{rows} rows, {members} members", job)

    generator = np.random.default_rng(0)
    job = {
        "model": {"preset": "constant_velocity", "observe": ["x"], "observation_covariance": 1},
        "prior": {"mean": 0, "covariance": 1},
        "observations": {
            "times": generator.exponential(size=100_000).cumsum(),
            "values": generator.normal(size=100_000),
        },
        "method": {"name": "kalman"},
    }
    show("kalman, 2 states, 100,000 irregular rows", job, 1)


def cores():
    job = job_of_a_second()
    with tempfile.TemporaryDirectory() as a, tempfile.TemporaryDirectory() as b:  # noqa: SIM117
        with serve(a, "--threads", "1") as one, serve(b) as default:
            turns = [[best_time(lambda s=s: s.result(job), 1)[1] for s in (one, default)] for _ in range(4)]
    seconds = np.min(turns, axis=0)
    print(f"one core {seconds[0]:.2f} s, default {seconds[1]:.2f} s: {seconds[0] / seconds[1]:.2f}x")


if __name__ == "__main__":
    warm_up()
    growth()
    cores()
