"""Twenty models at the default accuracy and a tenth of it, on one core. Arguments pick models by name.

Our time includes planning and every compilation. A peer gets the scheme, steps and size that reach the tolerance
soonest, and is not charged for finding them or for compiling.
"""

import gc
import sys

from benchmarks.timing import best_time, use_one_core

use_one_core()  # before any library counts the cores

import numpy as np  # noqa: E402

from benchmarks.suite.by_hand import job_of  # noqa: E402
from benchmarks.suite.models import MODELS  # noqa: E402
from benchmarks.suite.references import reference_of  # noqa: E402
from benchmarks.suite.tuning import TunedPeer  # noqa: E402
from mlenkf_engine import run  # noqa: E402
from mlenkf_engine.kernels import native  # noqa: E402
from mlenkf_engine.warmup import warm_up  # noqa: E402

SEEDS = {0.02: 12, 0.002: 4}  # for each relative tolerance


def as_a_new_model(job):
    native.forget()
    return run(job, threads=1)


def ours(job, reference, share):
    """Mean seconds, and the error over the tolerance in the worst state, cleared of the reference's own."""
    jobs = [job | {"method": {"relative_tolerance": share, "seed": seed}} for seed in range(SEEDS[share])]
    runs = [best_time(lambda job=job: as_a_new_model(job), 2) for job in jobs]
    assert all(result.accuracy.met for result, _ in runs)
    squares = np.mean([(result.mean - reference.mean) ** 2 - reference.own_variance for result, _ in runs], axis=(0, 1))
    worst = np.max(squares / (share**2 * reference.variance.mean(axis=0)))
    return np.mean([seconds for _, seconds in runs]), max(worst, 0) ** 0.5


def line(name, cells):
    formats = ["{:.0f} ms", "{:.2f}", "{:.1f}", "{:.1f}"] * len(SEEDS)
    return "| " + " | ".join([name, *(form.format(cell) for form, cell in zip(formats, cells, strict=True))]) + " |"


if __name__ == "__main__":
    warm_up()
    table = []
    print("| model |" + " time | error | NumPy | numba |" * len(SEEDS))
    for name in sys.argv[1:] or MODELS:
        job, reference, cells = job_of(MODELS[name]), reference_of(MODELS[name]), []
        peer = TunedPeer(MODELS[name], job["observations"]["values"], np.sqrt(reference.variance.mean(axis=0)))
        gc.freeze()  # as a worker does
        for share in SEEDS:
            seconds, error = ours(job, reference, share)
            cells += [1000 * seconds, error, *(peer.seconds(share, in_numpy) / seconds for in_numpy in (True, False))]
        table.append(cells)
        print(line(name, cells), flush=True)
    print(line("geometric mean", np.exp(np.log(np.maximum(table, 0.01)).mean(axis=0))))
