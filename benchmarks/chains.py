"""Is a chain of jobs with one row each as right as one long job? Arguments pick models by name.

The first job has only a row at the prior's time, and so has planned nothing. The reference is one long job at a fifth
of the tolerance. An error is the root-mean-square over the rows of the worst state, in units of the tolerance.
"""

import sys
import time

import numpy as np

from benchmarks.problems import rms
from benchmarks.suite.by_hand import job_of
from benchmarks.suite.models import MODELS
from mlenkf_engine import run

TOLERANCE, SEEDS = 0.02, range(3)


def chain_of(job, method):
    rows = job["observations"]
    nothing_yet = {"times": [0], "values": [[None] * len(rows["values"][0])]}
    links = [run(job | {"observations": nothing_yet, "method": method, "keep_state": True}, threads=1)]
    for when, values in zip(rows["times"], rows["values"], strict=True):
        link = {"observations": {"times": [when], "values": [values]}, "keep_state": True}
        links.append(run(link, continue_from=links[-1], threads=1))
    return links[1:]


if __name__ == "__main__":
    print("| model | error | worst seed | links met | members at the end | ms for a link |")
    for name in sys.argv[1:] or MODELS:
        job = job_of(MODELS[name])
        reference = run(job | {"method": {"relative_tolerance": TOLERANCE / 5, "seed": 100}})
        allowed = TOLERANCE * np.sqrt(reference.variance.mean(axis=0))
        started = time.process_time()
        chains = [chain_of(job, {"relative_tolerance": TOLERANCE, "seed": seed}) for seed in SEEDS]
        milliseconds = 1000 * (time.process_time() - started) / sum(map(len, chains))
        errors = [np.max(rms([link.mean[0] for link in chain] - reference.mean, axis=0) / allowed) for chain in chains]
        met = np.mean([link.accuracy.met for chain in chains for link in chain])
        members = max(chain[-1].plan.members[0] * chain[-1].plan.replicas for chain in chains)
        print(
            f"| {name} | {rms(errors):.2f} | {max(errors):.2f} | {met:.0%} | {members} | {milliseconds:.0f} |",
            flush=True,
        )
