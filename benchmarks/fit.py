"""Does a fit recover its parameters within its own standard errors, and find the best optimum from far away?"""

import time

import numpy as np

from benchmarks.problems import cycle_to_fit, double_well_to_fit
from mlenkf_engine import run
from mlenkf_engine.presets import PRESETS, example_job
from mlenkf_engine.warmup import warm_up

RATES = ["alpha", "beta", "gamma", "delta"]


def timed(job):
    started = time.process_time()
    return run(job, threads=1), time.process_time() - started


def double_wells():
    truth, scores, seconds = {"a": 1.0, "s": 0.5}, [], []
    for seed in range(10):
        result, taken = timed(double_well_to_fit(500, seed))
        scores.append([(result.fit.parameters[k] - x) / result.fit.standard_errors[k] for k, x in truth.items()])
        seconds.append(taken)
    print(
        "double wells, in standard errors:",
        np.sqrt(np.mean(np.square(scores), axis=0)),
        np.quantile(seconds, [0, 0.5, 1]),
    )


def far_starts(name, pairs):
    """Each pair is a job that starts at the truth, and the same from far away."""
    found, seconds = 0, []
    for near, far in pairs:
        result, taken = timed(far)
        found += result.log_likelihood > run(near).log_likelihood - 0.5
        seconds.append(taken)
    print(f"{name}: the best optimum in {found} of {len(seconds)};", np.quantile(seconds, [0, 0.5, 1]), flush=True)


def cycles(generator):
    for seed in range(20):
        period, start = np.exp(generator.uniform(np.log(3), np.log(60), 2))
        yield [cycle_to_fit(period, 300, first, [2, None], seed) for first in (period, start)]


def predators(generator, both_are_read):
    job = example_job("lotka_volterra") | {"fit": {name: [0, None] for name in RATES}, "method": {"seed": 1}}
    if not both_are_read:
        job["model"]["observe"], job["observations"]["values"] = (
            ["prey"],
            [row[0] for row in job["observations"]["values"]],
        )
    truth = np.array([PRESETS["lotka_volterra"].parameters[name] for name in RATES])
    for _ in range(8):
        start = dict(zip(RATES, truth * 30 ** generator.uniform(-1, 1, 4), strict=True))
        yield job, job | {"model": job["model"] | {"parameters": start}}


if __name__ == "__main__":
    warm_up()
    np.set_printoptions(precision=2)
    double_wells()
    far_starts("cycles", cycles(np.random.default_rng(0)))
    far_starts("Lotka-Volterra", predators(np.random.default_rng(0), both_are_read=True))
    far_starts("Lotka-Volterra, prey alone", predators(np.random.default_rng(0), both_are_read=False))
