"""python -m benchmarks.posterior.published FOLDER: jobs on the public data that docs/benchmarks.md lists."""

import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.posterior.maps import ricker, volatility
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.warmup import warm_up

SUBJECTS = {
    "series_column": "Subject",
    "time_column": "Time",
    "value_columns": ["conc"],
    "input_columns": {"dose": "Dose"},
}
RATES = {"ke": "exp(log_ke)", "ka": "exp(log_ka)"}
JOBS = {
    "theophylline, each subject": (
        "Theoph.csv",
        {
            "model": {
                "states": ["gut", "blood"],
                "parameters": {"log_ke": -2.5, "log_ka": 0.5, "log_cl": -3, "s": 1},
                "definitions": RATES,
                "drift": ["-ka * gut", "ka * gut * ke / exp(log_cl) - ke * blood"],
                "observe": ["blood"],
                "observation_covariance": "s^2",
            },
            "prior": {"mean": ["dose", 0], "covariance": 0},
            "observations": SUBJECTS,
            "fit": {"log_ke": [-6, 0], "log_ka": [-2, 4], "log_cl": [-6, 0], "s": [0.01, 5]},
            "fit_each": ["log_ke", "log_ka", "log_cl"],
        },
    ),
    "theophylline, the population": (
        "Theoph.csv",
        {
            "model": {
                "states": ["log_ka", "log_cl"],
                "parameters": {"log_ke": -2.5, "mean_ka": 0.5, "mean_cl": -3, "sd_ka": 0.5, "sd_cl": 0.3, "s": 1},
                "definitions": RATES,
                "drift": [0, 0],
                "observe": ["dose * ke * ka * (exp(-ke * t) - exp(-ka * t)) / (exp(log_cl) * (ka - ke))"],
                "observation_noise": {"distribution": "normal", "sd": "s"},
            },
            "prior": {"mean": ["mean_ka", "mean_cl"], "covariance": ["sd_ka^2", "sd_cl^2"]},
            "observations": SUBJECTS,
            "fit": {"log_ke": [-6, 0], "mean_ka": [-2, 4], "mean_cl": [-6, 0]}
            | {name: [0.01, 5] for name in ("sd_ka", "sd_cl", "s")},
        },
    ),
    "phenobarbital": (
        "pheno.dta",
        {
            "model": {
                "states": ["amount", "log_cl", "log_v"],
                "drift": ["-exp(log_cl - log_v) * amount", 0, 0],
                "after_row": {"amount": "amount + dose"},
                "observe": ["amount / exp(log_v)"],
                "observation_noise": {"distribution": "normal", "sd": 3},
            },
            "prior": {"mean": [0, "log(0.0047 * weight)", "log(weight)"], "covariance": [0, 0.04, 0.04]},
            "observations": {"series_column": "ID", "value_columns": ["DV"], "missing": [0]}
            | {"input_columns": {"dose": "AMT", "weight": "WGT"}},
        },
    ),
    "influenza-like illness": (
        "ILINet.csv",
        {
            "model": {
                "states": ["log_share"],
                "drift": [0],
                "diffusion": 0.25,
                "observe": ["exp(log_share)"],
                "observation_noise": {"distribution": "binomial", "trials": "patients"},
            },
            "prior": {"mean": [-4.3], "covariance": 1},
            "observations": {"series_column": "REGION", "value_columns": ["ILITOTAL"], "time_unit": "week"}
            | {"input_columns": {"patients": "TOTAL PATIENTS"}},
        },
    ),
    "nitrate": (
        "ChoptankRiverNitrate.csv",
        {
            "model": {"states": ["x"], "drift": ["(1.3 - x) / 30"], "diffusion": 0.05, "observation_covariance": 0.01},
            "prior": {"mean": [1.3], "covariance": 0.1},
            "observations": {"value_columns": ["Nitrate"], "censoring_columns": ["remarkCode"]},
        },
    ),
    "boarding school": (
        "influenza_england_1978_school.csv",
        {
            "model": {"preset": "sir", "parameters": {"size": 10}, "observe": ["I"]}
            | {"observation_noise": {"distribution": "negative_binomial", "size": "size"}},
            "prior": {"time": "1978-01-21", "mean": [762, 1, 0], "covariance": 0},
            "observations": {"value_columns": ["in_bed"]},
            "fit": {"beta": [0.1, 10], "gamma": [0.01, 5], "size": [0.5, 1000]},
        },
    ),
}


def show(name, job, table=None, seed=1):
    started = time.perf_counter()
    result = solve(take_in(job | {"method": {"seed": seed}}, table, Context()), 1, None)
    likelihood = f"{result.log_likelihood:.3f} ± {result.log_likelihood_error or 0:.3f}"
    print(
        f"{name}: {result.plan.method}, {time.perf_counter() - started:.2f} s, met {result.accuracy.met}, {likelihood}"
    )
    for fit in [result.fit, *(result.fit.series[label] for label in "19" if result.fit.series)] if result.fit else []:
        print(
            "   ", ", ".join(f"{n} {value:.4f} ({fit.standard_errors[n]:.4f})" for n, value in fit.parameters.items())
        )
    for warning in result.warnings:
        print("   ", warning.message)


if __name__ == "__main__":
    warm_up()
    folder = Path(sys.argv[1])
    returns, job = np.loadtxt(folder / "pound_dollar.csv", skiprows=1), volatility(rows=1)[0]
    job["model"]["parameters"] = {"s": 1, "q": 0.3, "phi": 0.9}
    job |= {"observations": {"values": (returns - returns.mean()).tolist()}}
    for seed in range(5):
        show("pound and dollar", job | {"fit": {"s": [0.1, 3], "q": [0.01, 1], "phi": [0, 0.999]}}, seed=seed)
    show("Ricker", ricker(rows=1)[0] | {"observations": {}}, (folder / "ricker.csv").read_bytes())
    for name, (file, job) in JOBS.items():
        show(name, job, (folder / file).read_bytes())
