"""Is a tolerance met, and are the error bars true? Against the mean-field filter on a grid, over 20 seeds."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.figures import save
from benchmarks.grid import mean_field_filter
from benchmarks.problems import DOUBLE_WELL, VARYING_NOISE, double_well, rms, varying_noise
from mlenkf_engine import run

TOLERANCES, SEEDS = (2e-3, 1e-3, 5e-4), range(20)

if __name__ == "__main__":
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), sharey=True, layout="constrained")
    print("| model | tolerance | error / tolerance | worst seed | estimate / tolerance | standard error / spread |")
    for panel, (problem, functions) in zip(
        panels, [(double_well, DOUBLE_WELL), (varying_noise, VARYING_NOISE)], strict=True
    ):
        job = problem()
        exact = mean_field_filter(job, *functions)[0]
        assert np.abs(exact - mean_field_filter(job, *functions, reach=5.5, points=600)[0]).max() < 1e-8
        for tolerance in TOLERANCES:
            results = [run(job | {"method": {"tolerance": tolerance, "seed": seed}}) for seed in SEEDS]
            means = np.array([result.mean[:, 0] for result in results])
            errors = rms(means - exact, axis=1)
            estimate = rms([result.accuracy.estimated_error for result in results])
            bars = rms([result.standard_error for result in results]) / rms(means.std(axis=0, ddof=1))
            ratios = np.array([rms(errors), errors.max(), estimate]) / tolerance
            print(
                f"| {problem.__name__} | {tolerance} |",
                " | ".join(f"{r:.2f}" for r in [*ratios, bars]),
                "|",
                flush=True,
            )
            panel.loglog(np.full(len(errors), tolerance), errors, "o", color="C0", alpha=0.4)
        panel.loglog(TOLERANCES, TOLERANCES, "k-", label="tolerance")
        panel.loglog(TOLERANCES, np.array(TOLERANCES) / 3, "k:", label="a third of it")
        panel.set(title=problem.__name__.replace("_", " "), xlabel="tolerance")
        panel.set_xticks(TOLERANCES, map(str, TOLERANCES))
        panel.set_xticks([], minor=True)
    panels[0].set_ylabel("true error of each seed")
    panels[0].legend()
    save(figure, "accuracy")
