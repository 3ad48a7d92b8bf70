"""python -m benchmarks.posterior.speed PEERS_PYTHON: time to an error in the likelihood, on one core.

Each way of running is timed at several sizes. Its error is fitted as a power of the size, and its time is interpolated,
or beyond the largest size taken at the lowest cost of a particle. The peers' step bias is not held against them.
"""

import json
import subprocess
import sys
from pathlib import Path

from benchmarks.timing import best_time, use_one_core

use_one_core()  # which the peers' process inherits

import numpy as np  # noqa: E402
from scipy import stats  # noqa: E402

from benchmarks.grid import spectral_transition  # noqa: E402
from benchmarks.posterior.grid import normal_masses, posterior  # noqa: E402
from benchmarks.posterior.maps import ricker, volatility  # noqa: E402
from benchmarks.problems import DOUBLE_WELL, rms, simulate  # noqa: E402
from mlenkf_engine import run  # noqa: E402
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES  # noqa: E402
from mlenkf_engine.warmup import warm_up  # noqa: E402

SEEDS, ERRORS = range(40), (0.1, 0.03, 0.01)


def counted_wells():
    path = simulate(*DOUBLE_WELL, [0.3], np.arange(1.0, 101), seed=5)[:, 0]
    counts, x = stats.poisson.rvs(5 * np.exp(path), random_state=5), np.linspace(-4.5, 4.5, 384, endpoint=False)
    steps = [None, *[spectral_transition(x, *DOUBLE_WELL, 1)] * (len(counts) - 1)]
    truth = posterior(x, normal_masses(x, 0.3, 0.5), steps, [stats.poisson.pmf(y, 5 * np.exp(x)) for y in counts])
    model = {"preset": "double_well", "observe": ["5 * exp(x)"], "observation_noise": {"distribution": "poisson"}}
    job = {"model": model, "prior": {"mean": [0.3], "covariance": 0.25}, "observations": {"values": counts.tolist()}}
    return job, truth.log_likelihood


def ours(job, truth, **method):
    runs = [best_time(lambda seed=seed: run(job | {"method": method | {"seed": seed}}), 1) for seed in SEEDS]
    seconds = [seconds for _, seconds in runs]
    return rms([result.log_likelihood - truth for result, _ in runs]), min(seconds) if method else np.mean(seconds)


def seconds_for(error, sizes, errors, seconds):
    slope, offset = np.polyfit(np.log(sizes), np.log(errors), 1)
    size = np.exp((np.log(error) - offset) / min(slope, -0.5))
    if size > sizes[-1]:
        return size * np.min(np.divide(seconds, sizes))
    return np.exp(np.interp(np.log(size), np.log(sizes), np.log(seconds)))


def fastest(ways, library, error):
    def seconds_of(lines):
        errors = [np.std(line["likelihoods"], ddof=1) for line in lines]
        return seconds_for(error, [line["members"] for line in lines], errors, [line["seconds"] for line in lines])

    return min((seconds_of(lines), way.split(", ")[1]) for way, lines in ways.items() if way.startswith(library))


if __name__ == "__main__":
    warm_up()
    cases = {"volatility": volatility(), "ricker": ricker(), "double_well": counted_wells()}
    readings = json.dumps({name: job["observations"]["values"] for name, (job, _) in cases.items()})
    command = [sys.argv[1], "-P", str(Path(__file__).with_name("peers.py"))]
    peers = json.loads(subprocess.run(command, input=readings, stdout=subprocess.PIPE, text=True, check=True).stdout)
    print("| model | our job | error | our time | times as fast as particles | as pypomp |")
    for name, (job, truth) in cases.items():
        for way, lines in peers[name].items():
            assert abs(np.mean(lines[-1]["likelihoods"]) - truth) < 0.2, f"{way} filters another model"
        plan = {"step": 0.2, "scheme": "rk4"} if name == "double_well" else {"step": 1, "scheme": "exact"}
        sizes = PLANNED_SIZES[:14:2].tolist()
        errors, seconds = np.transpose([ours(job, truth, members=[size], **plan) for size in sizes])
        lines = [("one replica", error, seconds_for(error, sizes, errors, seconds)) for error in ERRORS]
        for kind, error, own in [*lines, ("default", *ours(job, truth))]:
            theirs = (fastest(peers[name], library, error) for library in ("particles", "pypomp"))
            ratios = " | ".join(f"{time / own:.3g} ({way})" for time, way in theirs)
            print(f"| {name.replace('_', ' ')} | {kind} | {error:.2g} | {own * 1000:.3g} ms | {ratios} |", flush=True)
