"""What levels save on a field: `mlenkf` with its planning, beside one-level filters that are tuned for free.

Errors are in deviations. A bias is found from runs that share their random numbers with finer ones. For the error that
`mlenkf` reached, each one-level filter gets the grid and step that cost it least. Its time is that of a sample of its
members, scaled to as many as it needs. The arguments are the numbers of axes to run.
"""

import itertools
import sys
from contextlib import closing
from dataclasses import replace

from benchmarks.timing import best_time, use_one_core

use_one_core()

import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402

from benchmarks.figures import save  # noqa: E402
from benchmarks.problems import rms  # noqa: E402
from benchmarks.spectral import INTERVAL, allen_cahn, spectral_enkf  # noqa: E402
from mlenkf_engine import run  # noqa: E402
from mlenkf_engine.admission.admit import prepare  # noqa: E402
from mlenkf_engine.filters.ensemble.program import Program  # noqa: E402
from mlenkf_engine.filters.ensemble.solver import Solver  # noqa: E402
from mlenkf_engine.filters.thread_pool import ThreadPool  # noqa: E402
from mlenkf_engine.planning.pilot import judged_replicas  # noqa: E402
from mlenkf_engine.problem.design import Twin  # noqa: E402
from mlenkf_engine.warmup import warm_up  # noqa: E402

TOLERANCES, REPLICAS = (0.02, 0.01, 0.005), 8
TWINNED_CELLS, TWINNED_STEPS, TWINNED_MEMBERS = 48, 6, {1: 4096, 2: 256}
GRIDS, STEPS = (32, 40, 48, 56, 64, 80, 96, 112, 128), (3, 4, 5, 6, 8, 10, 12, 16)
SPECTRAL, SPECTRAL_LIMIT, SPECTRAL_MEMBERS = (
    list(itertools.product((24, 30, 36), (4, 6, 8, 12))),
    (48, 24),
    {1: 500, 2: 64},
)


def size_of(gaps):
    """Of the expected gap, from replicas (replicas, ...). Products between two of them hold no sampling variance."""
    square = (np.mean(gaps.sum(axis=0) ** 2) - np.mean(gaps**2) * len(gaps)) / (len(gaps) * (len(gaps) - 1))
    return max(square, 0) ** 0.5


def one_level(job, cells, steps, members, replicas=1):
    method = {"name": "enkf", "scheme": "crank_nicolson", "grid": cells, "step": INTERVAL / steps, "seed": 1}
    return job | {"method": method | {"members": [members], "replicas": replicas}}


def our_bias(axes):
    """As a function of cells and steps, by their order 2. Where the two biases cancel, it counts."""
    problem = prepare(one_level(allen_cahn(axes), TWINNED_CELLS, TWINNED_STEPS, TWINNED_MEMBERS[axes], REPLICAS))
    with closing(ThreadPool(1, None)) as pool:
        solver = Solver(Program(problem), pool)
        coarse, *finer = (judged_replicas(solver, replace(problem.design, twin=each), {})[0]["mean"] for each in Twin)
    of_grid, of_step = (4 / 3 * (each - coarse) for each in finer)
    return lambda cells, steps: size_of(of_grid * (TWINNED_CELLS / cells) ** 2 + of_step * (TWINNED_STEPS / steps) ** 2)


def spectral_biases(axes, readings):
    def replicas(cells, steps):
        members = SPECTRAL_MEMBERS[axes]
        return np.array([spectral_enkf(axes, cells, steps, members, k, readings, SPECTRAL_LIMIT) for k in range(4)])

    limit = replicas(*SPECTRAL_LIMIT)
    with np.errstate(all="ignore"):  # the longest steps may be unstable
        return {each: np.nan_to_num(size_of(replicas(*each) - limit), nan=np.inf) for each in SPECTRAL}


def tuned(biases, variance, error, axes, seconds_of):
    """The time, cells and steps of the cheapest filter with that error. `variance` is its sampling's for one member."""
    needed = {each: variance / (error**2 - bias**2) for each, bias in biases.items() if bias < error}
    likeliest = sorted(needed, key=lambda each: needed[each] * each[0] ** axes * (each[1] + 1))[:3]
    sample = {1: 8000, 2: 400}[axes]
    times = [
        (best_time(lambda each=each: seconds_of(*each, sample))[1] * needed[each] / sample, *each) for each in likeliest
    ]
    return min(times, default=(np.nan, 0, 0))


def study(axes, panel):
    job, lines = allen_cahn(axes), []
    readings, bias = np.array(job["observations"]["values"]), our_bias(axes)
    ours, spectral = {each: bias(*each) for each in itertools.product(GRIDS, STEPS)}, spectral_biases(axes, readings)
    variance = 64 * 512 * rms(run(one_level(job, 32, 4, 512, 64)).standard_error) ** 2
    for tolerance in TOLERANCES:
        method = {"relative_tolerance": tolerance, "seed": 1}
        result, seconds = best_time(lambda method=method: run(job | {"method": method}), turns=3 if axes == 1 else 1)
        plan, finer, deviation = result.plan, 2 ** (len(result.plan.members) - 1), rms(result.variance**0.5)
        error = np.hypot(bias(plan.grid * finer, round(INTERVAL / plan.step) * finer), rms(result.standard_error))
        alone = tuned(ours, variance, error, axes, lambda *design: run(one_level(job, *design)))
        peer = tuned(spectral, variance, error, axes, lambda *design: spectral_enkf(axes, *design, 1, readings))
        others = " | ".join(
            f"{time:.3g} s, {cells} x {steps}: {time / seconds:.1f}" for time, cells, steps in (alone, peer)
        )
        design = f"{plan.grid} x {round(INTERVAL / plan.step)}, {plan.replicas} x {plan.members}"
        print(f"| {axes} | {tolerance} | {error / deviation:.4f} | {seconds:.3g} s | {design} | {others} |", flush=True)
        lines.append([error / deviation, seconds, alone[0], peer[0]])
        if axes == 1:
            planned = run(job | {"method": method | {"name": "enkf"}})
            print(
                f"  planned as enkf: {planned.plan.seconds:.3g} s, {planned.plan.seconds / seconds:.1f} times as long"
            )
    members = {1: 400_000, 2: 8000}[axes]
    apart = rms(spectral_enkf(axes, 36, 12, members, 9, readings) - result.mean)
    expected = (error**2 + variance / members + spectral[36, 12] ** 2) ** 0.5
    print(f"  NumPy's means lie {apart / expected:.2f} times as far from ours as both errors foretell")

    errors, *times = np.transpose(lines)
    for label, seconds in zip(["mlenkf, with planning", "one level, tuned", "NumPy, tuned"], times, strict=True):
        panel.loglog(seconds, 100 * errors, "o-", label=label)
    panel.set(title=["one axis", "two axes"][axes - 1], xlabel="seconds on one core")
    panel.set_yticks([0.5, 1, 2], ["0.5", "1", "2"])
    panel.set_yticks([], minor=True)


if __name__ == "__main__":
    warm_up()
    print("| axes | tolerance | error | mlenkf | cells x steps, members | one level: times as long | NumPy: the same |")
    chosen = [*map(int, sys.argv[1:])] or [1, 2]
    figure, [panels] = plt.subplots(1, len(chosen), figsize=(9, 3.4), sharey=True, squeeze=False, layout="constrained")
    for axes, panel in zip(chosen, panels, strict=True):
        study(axes, panel)
    panels[0].set_ylabel("error, in % of a deviation")
    panels[0].legend()
    if not sys.argv[1:]:
        save(figure, "fields")
