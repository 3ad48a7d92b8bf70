"""Section 4 of the paper, with plain sampling on one thread: the level rates, and error against runtime."""

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.figures import save
from benchmarks.problems import rms
from examples.simulate import alternating_gbm, ornstein_uhlenbeck
from mlenkf_engine import run


def slope(x, y):
    return np.polyfit(np.log(x), np.log(y), 1)[0]


def level_rates():
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    for panel, (name, job) in zip(panels, [("4.1", ornstein_uhlenbeck(10)), ("4.2", alternating_gbm(10))], strict=True):
        method = job["method"] | {
            "members": [100_000] * (8 if name == "4.1" else 5),
            "replicas": 10 if name == "4.1" else 40,
        }
        levels = run(job | {"method": method}).plan.levels[1:]
        steps = 2.0 ** np.arange(1, len(levels) + 1) / method["step"]
        for rate, values in [("alpha", [x.mean for x in levels]), ("beta", [x.variance for x in levels])]:
            label = f"{rate} = {-slope(steps[-4:], values[-4:]):.2f}"
            print(name, label, flush=True)
            panel.loglog(steps, values, "o-", label=f"{'mean' if rate == 'alpha' else 'variance'}: {label}")
        panel.set(title=f"{name}: fine less coarse", xlabel="steps in a unit of time")
        panel.legend()
    save(figure, "level_rates")


def quantities(result):
    """Of u in 4.1, and of log u in 4.2."""
    found = {name: expectation.value for name, expectation in result.expectations.items()}
    if "log" in found:
        return {"mean": found["log"], "covariance": found["square"] - found["log"] ** 2}
    return {"mean": result.mean, "covariance": result.variance, "exceedance": found["above"]}


def error_against_runtime(title, job, beta, resolutions, panels):
    exact = quantities(run(job | {"method": {"name": "kalman"}}))
    for name, finest in resolutions.items():
        method = {key: job["method"][key] for key in ("scheme", "sampling", "step", "seed")}
        method |= {"name": name, "allocation": "theorem", "rates": {"alpha": 1, "beta": beta, "gamma": 1}}
        results = [run(job | {"method": method | {"tolerance": 1 / steps}}, threads=1) for steps in finest]
        seconds = [result.plan.seconds for result in results]
        for quantity, panel in panels.items():
            errors = [rms(quantities(result)[quantity] - exact[quantity]) for result in results]
            label = f"{name}: slope {slope(seconds, errors):.2f}"
            print(f"{title}, {quantity}, {label}", flush=True)
            panel.loglog(seconds, errors, "o-", label=label)
            panel.set(title=f"{title}: {quantity}", xlabel="seconds")
            panel.legend()


if __name__ == "__main__":
    level_rates()
    figure, grid = plt.subplots(4, 3, figsize=(11, 11), layout="constrained")
    for column, rows in enumerate((100, 200, 400)):
        panels = dict(zip(["mean", "covariance", "exceedance"], grid[:3, column], strict=True))
        resolutions = {"mlenkf": [128, 256, 512, 1024], "enkf": [64, 128, 256]}
        error_against_runtime(f"4.1, N = {rows}", ornstein_uhlenbeck(rows), 2, resolutions, panels)
    resolutions = {"mlenkf": [64, 128, 256], "enkf": [64, 128, 256]}
    error_against_runtime("4.1, beta = 1", ornstein_uhlenbeck(200), 1, resolutions, {"exceedance": grid[3, 2]})
    in_logs = alternating_gbm() | {"statistics": {"expectations": {"log": "log(u)", "square": "log(u)^2"}}}
    error_against_runtime("4.2", in_logs, 1, resolutions, {"mean": grid[3, 0], "covariance": grid[3, 1]})
    figure.supylabel("root-mean-square error")
    save(figure, "error_against_runtime")
