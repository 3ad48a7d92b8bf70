"""Does a fit recover the double well's drift and noise within its own standard errors? 500 rows, ten series."""

import numpy as np

from benchmarks.problems import double_well_to_fit
from mlenkf_engine import run

TRUTH = {"a": 1.0, "s": 0.5}

if __name__ == "__main__":
    scores = []
    for seed in range(10):
        result = run(double_well_to_fit(500, seed))
        values, errors = result.fit.parameters, result.fit.standard_errors
        scores.append([(values[name] - truth) / errors[name] for name, truth in TRUTH.items()])
        found = ", ".join(f"{name} = {values[name]:.3f} +- {errors[name]:.3f}" for name in TRUTH)
        print(f"{found}, converged {result.fit.converged}, {result.plan.seconds:.1f} s", flush=True)
    print(
        "in standard errors: mean",
        np.mean(scores, axis=0),
        "root-mean-square",
        np.sqrt(np.mean(np.square(scores), axis=0)),
    )
