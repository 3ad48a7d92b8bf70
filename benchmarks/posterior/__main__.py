"""python -m benchmarks.posterior [SEEDS]: is the default tolerance met, and are the error bars true?"""

import sys

import numpy as np

from benchmarks.posterior.cases import CASES, job_and_posterior
from benchmarks.problems import rms
from mlenkf_engine import run
from mlenkf_engine.warmup import warm_up

COLUMNS = [
    "readings",
    "met",
    "error / tolerance",
    "worst seed",
    "standard error / spread",
    "likelihood's error",
    "its bar / its spread",
    "its bar / its error",
    "time",
]

if __name__ == "__main__":
    warm_up()
    seeds = range(int(sys.argv[1]) if sys.argv[1:] else 20)
    print("|", " | ".join(COLUMNS), "|")
    for name in CASES:
        job, truth = job_and_posterior(name)
        results = [run(job | {"method": {"seed": seed}}, threads=1) for seed in seeds]
        means, likelihoods = (np.array([getattr(r, part) for r in results]) for part in ("mean", "log_likelihood"))
        errors = rms(means - truth.mean, axis=(1, 2)) / [result.accuracy.tolerance[0] for result in results]
        bars = rms([result.standard_error for result in results]) / rms(means.std(axis=0, ddof=1))
        bar, error = rms([result.log_likelihood_error for result in results]), rms(likelihoods - truth.log_likelihood)
        cells = [
            name.replace("_", " "),
            sum(result.accuracy.met for result in results),
            *(f"{ratio:.2f}" for ratio in (rms(errors), errors.max(), bars)),
            f"{error:.2g}",
            *(f"{bar / spread:.2f}" for spread in (likelihoods.std(ddof=1), error)),
            f"{np.mean([result.plan.seconds for result in results]):.2f} s",
        ]
        print("|", " | ".join(map(str, cells)), "|", flush=True)
