"""DAPPER's published scores for the perturbed-observation EnKF, and two harder cases."""

import numpy as np

from benchmarks.problems import lorenz63_twin, lorenz96_twin, noisy_lorenz63, tracking_score
from mlenkf_engine import run

if __name__ == "__main__":
    for twin, after, published in [(lorenz63_twin, 16, 0.56), (lorenz96_twin, 20, 0.22)]:
        cases = [twin(seed) for seed in range(10)]
        for sampling in ("auto", "plain"):
            results = [run(job | {"method": job["method"] | {"sampling": sampling}}) for job, _ in cases]
            scores = [tracking_score(result, truth, after) for result, (_, truth) in zip(results, cases, strict=True)]
            print(
                f"{twin.__name__}, {sampling}: {np.mean(scores):.3f} +- {np.std(scores, ddof=1) / 10**0.5:.3f}", end=""
            )
            print(f", median {np.median(scores):.3f} (published {published})")

    result = run(noisy_lorenz63(read="z") | {"method": {"seed": 1}})
    print(f"Lorenz-63, z alone: met {result.accuracy.met} in {result.plan.seconds:.1f} s. {result.plan.note}")

    job, truth = lorenz96_twin(1, rows=500, size=400)
    for localization in (None, {"radius": 7, "period": 400}):
        result = run(job | {"method": job["method"] | {"localization": localization}})
        score = tracking_score(result, truth, 10)
        print(f"Lorenz-96, 400 states, localization {localization}: {score:.2f} in {result.plan.seconds:.1f} s")
