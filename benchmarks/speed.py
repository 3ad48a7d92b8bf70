"""Time to a given error beside other libraries, each on one core. Our time includes planning.

A peer gets the scheme, step and size that reach the error soonest, and is not charged for finding them or for
compiling. Arguments pick cases by name.
"""

import gc
import sys
from functools import cache

from benchmarks.timing import best_time, use_one_core

use_one_core()  # before any library counts the cores

import numpy as np  # noqa: E402

from benchmarks import problems  # noqa: E402
from benchmarks.grid import mean_field_filter  # noqa: E402
from benchmarks.peers import PEERS, Case, lorenz96_with_dapper, with_numpy  # noqa: E402
from benchmarks.problems import rms  # noqa: E402
from benchmarks.suite import models  # noqa: E402
from mlenkf_engine import FilterError, run  # noqa: E402
from mlenkf_engine.kernels import native  # noqa: E402
from mlenkf_engine.warmup import warm_up  # noqa: E402


def lorenz63(library, u):
    return library.stack([10 * (u[1] - u[0]), u[0] * (28 - u[2]) - u[1], u[0] * u[1] - 8 / 3 * u[2]])


def exp_and_sin(u, t, out):
    out[0] = np.sin(2 * u[0]) + np.exp(-u[0] * u[0]) - u[0]


def scalar(job, functions, drift, by_hand):
    return Case(job, drift, functions[1](0), by_hand), mean_field_filter(job, *functions)[0][:, None], 0.0


def with_numpy_reference(case):
    runs = np.array([with_numpy(case, "rk4", 12, 50_000)(1000 + seed) for seed in range(24)])
    return case, runs.mean(axis=0), runs.var(axis=0, ddof=1).mean(axis=0) / len(runs)


CASES = {
    "double_well": (
        lambda: scalar(problems.double_well(), problems.DOUBLE_WELL, lambda _, x: x - x * x * x, models.double_well),
        [1e-3, 3e-4],
    ),
    "exp_and_sin": (
        lambda: scalar(
            problems.exp_and_sin(), problems.EXP_AND_SIN, lambda p, x: p.sin(2 * x) + p.exp(-x * x) - x, exp_and_sin
        ),
        [1e-3],
    ),
    "lorenz63": (
        lambda: with_numpy_reference(Case(problems.noisy_lorenz63(), lorenz63, 1.0, models.lorenz63)),
        [1e-2, 4e-3],
    ),
}


def compare(name, case, reference, reference_variance, tolerances):
    def error(runs, own_variance=0.0):
        """Of the worst state, cleared of the reference's own sampling error."""
        square = rms(np.array(runs) - reference, axis=(0, 1)) ** 2 - reference_variance - own_variance
        return np.sqrt(max(np.max(square), 0))

    def engine(**method):
        native.forget()
        return run(case.job | {"method": {"seed": 1} | method})

    biases = {}
    for scheme, counts in {
        "euler": [64, 256],
        "heun": [8, 12, 16, 24, 32, 48],
        "rk4": [4, 5, 6, 8, 10, 12, 16],
    }.items():
        for steps in counts:
            try:
                size = 20_000 if len(case.start) == 1 else 4000
                found = engine(scheme=scheme, step=case.interval / steps, members=[size], replicas=16)
            except FilterError:
                continue
            biases[scheme, steps] = error([found.mean], rms(found.standard_error, axis=0) ** 2)
    plain = engine(step=case.interval / 12, members=[4000], replicas=256, sampling="plain")
    variance = 4000 * 256 * rms(plain.standard_error, axis=0).max() ** 2

    @cache
    def member_seconds(peer, scheme, steps):
        build, size = PEERS[peer]
        filtered = build(case, scheme, steps, size)
        return best_time(lambda: filtered(0), 2)[1] / size

    def fastest_peer(target, peers):
        sizes = {key: int(variance / (target**2 - bias**2)) for key, bias in biases.items() if bias < target}
        stages = {"euler": 1, "heun": 1.4, "rk4": 2.2}
        shortlist = sorted(sizes, key=lambda key: sizes[key] * (key[1] * stages[key[0]] + 1))[:3]
        best = {p: min((sizes[key] * member_seconds(p, *key), key) for key in shortlist) for p in peers}
        print(
            "  scaled from a smaller run:", ", ".join(f"{peer} {seconds:.3g} s" for peer, (seconds, _) in best.items())
        )
        peer = min(best, key=best.get)
        key = best[peer][1]
        filtered, seeds = PEERS[peer][0](case, *key, sizes[key]), range(3 if best[peer][0] < 8 else 1)
        runs = [best_time(lambda seed=seed: filtered(seed), 1) for seed in seeds]
        seconds = min(seconds for _, seconds in runs)
        print(f"  {peer}, {key}, {sizes[key]} members: {seconds:.2f} s, error {error([x for x, _ in runs]):.2e}")
        return seconds

    for tolerance in tolerances:
        ours = [best_time(lambda s=seed, t=tolerance: engine(tolerance=t, seed=s)) for seed in range(10)]
        seconds, reached = np.mean([seconds for _, seconds in ours]), error([result.mean for result, _ in ours])
        print(f"{name}, tolerance {tolerance}: {seconds:.3f} s, error {reached:.2e}")
        for kind, peers in [("the fastest library", PEERS.keys() - {"numba"}), ("numba", ["numba"])]:
            print(f"  => {fastest_peer(tolerance, peers) / seconds:.1f}x {kind} at the tolerance", flush=True)
            print(f"  => {fastest_peer(reached, peers) / seconds:.1f}x {kind} at our error", flush=True)


def lorenz96():
    job, truth = problems.lorenz96_twin(1)
    ours, theirs = best_time(lambda: run(job).mean, 5), best_time(lambda: lorenz96_with_dapper(job, truth))
    for name, (means, seconds) in [("ours", ours), ("DAPPER", theirs)]:
        print(f"lorenz96, {name}: {seconds:.3f} s, score {rms(means - truth, axis=1)[400:].mean():.3f}")
    print(f"  => {theirs[1] / ours[1]:.1f}x", flush=True)


if __name__ == "__main__":
    warm_up()
    gc.freeze()  # as a worker does
    for name in sys.argv[1:] or ["lorenz96", *CASES]:
        if name == "lorenz96":
            lorenz96()
        else:
            compare(name, *CASES[name][0](), CASES[name][1])
