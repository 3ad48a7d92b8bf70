"""DAPPER's published scores on its twin experiments, and two harder cases."""

import numpy as np

from benchmarks.problems import lorenz63_twin, lorenz96_twin, noisy_lorenz63, tracking_score
from mlenkf_engine import run

ROOT = {"update": "square_root"}
LOCAL = {"localization": {"radius": 7.28, "period": 40}}
EXPERIMENTS = [
    (lorenz63_twin, {}, 0.56),
    (lorenz63_twin, {"sampling": "plain"}, 0.56),
    (lorenz63_twin, ROOT | {"members": [10], "inflation": 1.02}, 0.60),
    (lorenz96_twin, {}, 0.22),
    (lorenz96_twin, {"sampling": "plain"}, 0.22),
    (lorenz96_twin, ROOT | {"members": [24], "inflation": 1.013}, 0.18),
    (lorenz96_twin, ROOT | LOCAL | {"members": [7], "inflation": 1.04}, 0.22),
    (lorenz96_twin, ROOT | {"members": [24], "inflation": "adaptive"}, 0.21),  # its EnKF-N, which needs no tuning
]

if __name__ == "__main__":
    for twin, method, published in EXPERIMENTS:
        after, scores = 16 if twin is lorenz63_twin else 20, []
        for job, truth in map(twin, range(10)):
            scores.append(tracking_score(run(job | {"method": job["method"] | method}), truth, after))
        print(f"{twin.__name__}, {method}: {np.mean(scores):.3f} +- {np.std(scores, ddof=1) / 10**0.5:.3f}", end="")
        print(f", median {np.median(scores):.3f}, worst {max(scores):.3f} (published {published})")

    result = run(noisy_lorenz63(read="z") | {"method": {"seed": 1}})
    print(f"Lorenz-63, z alone: met {result.accuracy.met} in {result.plan.seconds:.1f} s. {result.plan.note}")

    job, truth = lorenz96_twin(1, rows=500, size=400)
    for localization in (None, {"radius": 7, "period": 400}):
        result = run(job | {"method": job["method"] | {"localization": localization}})
        score = tracking_score(result, truth, 10)
        print(f"Lorenz-96, 400 states, localization {localization}: {score:.2f} in {result.plan.seconds:.1f} s")
