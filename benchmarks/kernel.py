"""A whole Euler EnKF run on the double well, on one thread, beside the same run in vectorised NumPy."""

import tracemalloc
from functools import partial

import numpy as np

from benchmarks.problems import double_well
from benchmarks.timing import best_time
from mlenkf_engine import run

JOB, STEPS = double_well(), 32


def in_numpy(members):
    generator, h, means = np.random.default_rng(1), 1 / STEPS, []
    x = generator.normal(1, 0.1**0.5, members)
    for (reading,) in JOB["observations"]["values"]:
        for _ in range(STEPS):
            x += h * (x - x * x * x) + 0.5 * h**0.5 * generator.standard_normal(members)
        variance = x.var(ddof=1)
        x += variance / (variance + 0.1) * (reading + 0.1**0.5 * generator.standard_normal(members) - x)
        means.append(x.mean())
    return np.array(means)


def in_engine(members, steps=STEPS):
    method = {"name": "enkf", "scheme": "euler", "sampling": "plain", "step": 1 / steps, "members": [members]}
    return run(JOB | {"method": method}, threads=1).mean[:, 0]


if __name__ == "__main__":
    in_engine(100)
    for members in (10_000, 100_000):
        turns = [[best_time(partial(f, members), 1) for f in (in_numpy, in_engine)] for _ in range(3)]
        theirs, ours = (min(turn[side][1] for turn in turns) * 1e9 / (members * STEPS * 50) for side in (0, 1))
        gap = np.sqrt(np.mean((turns[0][0][0] - turns[0][1][0]) ** 2))
        print(f"{members} members, ns a member and step: NumPy {theirs:.2f}, ours {ours:.2f}", end=": ")
        print(f"{theirs / ours:.1f}x (means differ by {gap:.1e})")
    for members, steps in [(10_000, 4), (10_000, 400), (100_000, 4)]:
        tracemalloc.start()
        in_engine(members, steps)
        print(f"{members} members, {steps} steps a row: peak {tracemalloc.get_traced_memory()[1] / 1e6:.2f} MB")
        tracemalloc.stop()
