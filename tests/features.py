"""The features of a job, each as a change to one small job and a check of what it adds to the result.

A new feature gets an entry in FEATURES, and `tests/library/test_feature_pairs.py` then tries it with every other.
"""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

TIMES = [0, 0.5, 1.5, 2, 2.5, 4]
VALUES = [2.1, 1.2, None, 2.9, 1.6, 2.4]
LABELS = ["north", "south"]
TOLERANCE = 0.05  # of a deviation

_PLAIN_JOB = {
    "model": {
        "states": ["u"],
        "parameters": {"push": 0.1, "r": 0.2},
        "drift": ["push + 0.5 * (2 - u)"],
        "diffusion": [0.3],
        "observe": ["u"],
        "observation_covariance": "r",
    },
    "prior": {"time": 0, "mean": [2], "covariance": 0.1},
    "observations": {"times": TIMES, "values": VALUES},
    "method": {"relative_tolerance": TOLERANCE, "seed": 1},
}


class Feature(NamedTuple):
    add_to: Callable[[dict], None]  # a job
    shows_in: Callable[[object], bool]  # its result
    words: str  # a pattern for how a refusal names it


def job_with(*names):
    """Features are added in the order of FEATURES, where the later ones build on the earlier."""
    job = copy.deepcopy(_PLAIN_JOB)
    for name, feature in FEATURES.items():
        if name in names:
            feature.add_to(job)
    return job


def _method(name):
    return Feature(lambda job: job["method"].update(name=name), lambda result: result.plan.method == name, name)


def _add_statistics(job):
    job["statistics"] = {"quantiles": [0.1, 0.9], "histogram_bins": 3, "expectations": {"square": "u^2"}}


def _has_statistics(result):
    def has_them(part):
        low, high = part.quantiles.values.swapaxes(0, 1)  # those of an angle may lie across the cut
        in_all_bins = part.histogram.probabilities.sum(axis=2)
        return np.all(low != high) and np.allclose(in_all_bins, 1) and np.all(part.expectations["square"].value > 0)

    return all(has_them(part) for part in (result, result.forecast) if part)


def _is_smoothed(result):
    return result.smoothed.mean.shape == result.mean.shape and result.smoothed.variance.sum() < result.variance.sum()


def _is_fitted(result):
    low, high = result.fit.intervals["r"]
    return result.fit.converged and (low or 0) < result.fit.parameters["r"] < (high or np.inf)


def _add_inputs(job):
    del job["model"]["parameters"]["push"]
    job["observations"]["inputs"] = {"push": [0, 0.3, 0.3, -0.2, 0, 0.1]}


def _add_transform(job):
    model = job["model"]
    model.update(drift=["u * (push + 0.5 * (0.7 - log(u)))"], diffusion=["0.15 * u"])
    model.update(transform={"u": "log"}, observation_transform="log")
    model["parameters"]["r"] = 0.05


def _add_angles(job):
    """The period is so short that readings and members lie on both sides of the cut."""
    job["model"].update(drift=["push"], periods={"u": 2.5})
    job["model"]["parameters"]["r"] = 0.05
    job["prior"]["covariance"] = 0.05
    job["observations"]["values"] = [2.1, 2.45, None, 2.3, 0.35, 0.1]


def _add_limits(job):
    job["observations"]["values"][4] = "<1.9"


def _add_series(job):
    rows = job["observations"]
    other = [value and value * 0.9 if not isinstance(value, str) else value for value in rows["values"]]
    rows.update(times=TIMES * 2, values=rows["values"] + other, series=np.repeat(LABELS, len(TIMES)).tolist())
    rows.update({"inputs": {name: own * 2 for name, own in rows["inputs"].items()}} if "inputs" in rows else {})


def _add_space(job):
    model = job["model"]
    model["space"] = {"axes": {"x": [0, 1]}, "boundary": "periodic", "points": 4, "noise_length": 0.4}
    model.update(drift=[f"{model['drift'][0]} + 0.01 * diff(u, x, 2)"], observe=["at(u, 0.5)"])
    job["prior"]["correlation_length"] = 0.4
    if "statistics" in job:
        job["statistics"]["expectations"] = {"square": "at(u, 0.5)^2"}


FEATURES = {
    **{name: _method(name) for name in ("kalman", "enkf", "mlenkf", "particle")},
    "auto": _method("auto")._replace(shows_in=lambda result: result.plan.method != "auto"),
    "smoothing": Feature(lambda job: job.update(smooth=True), _is_smoothed, "smooth"),
    "forecasts": Feature(
        lambda job: job.update(forecast_times=[5, 6]),
        lambda result: set(result.forecast.times) == {5, 6} and np.all(result.forecast.observed.variance > 0),
        "forecast",
    ),
    "statistics": Feature(_add_statistics, _has_statistics, "statistics"),
    "fits": Feature(lambda job: job.update(fit={"r": [0.001, 5]}), _is_fitted, "fit"),
    "continuation": Feature(
        lambda job: job.update(keep_state=True), lambda result: result._kept is not None, "keep_state|continue"
    ),
    "inputs": Feature(_add_inputs, lambda result: "unused_input" not in {w.code for w in result.warnings}, "input"),
    "bounds": Feature(
        lambda job: job["model"].update(bounds={"u": [1.5, None]}), lambda result: result.mean.min() >= 1.5, "bound"
    ),
    "transforms": Feature(_add_transform, lambda result: result.mean.min() > 0, "transform"),
    "angles": Feature(_add_angles, lambda result: result.mean.min() >= 0 and result.mean.max() < 2.5, "period|angle"),
    "limits": Feature(_add_limits, lambda result: result.readings.censoring[4, 0] == "<", "limit|censor"),
    "series": Feature(_add_series, lambda result: set(result.series) == set(LABELS), "series"),
    "fields": Feature(_add_space, lambda result: result.mean.shape[1] == len(result.grid["x"]) == 4, "field|space"),
}
