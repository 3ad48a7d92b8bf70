"""The mean-field filter of each model, by the EnKF written by hand. All of them take up to half an hour, once."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.suite.by_hand import enkf, job_of
from benchmarks.suite.models import Model

_REPLICAS, _MEMBERS = 24, 2**16
_KEPT_IN = Path.home() / ".cache" / "mlenkf-benchmarks"


class Reference(NamedTuple):
    """Each is (N, d)."""

    mean: np.ndarray
    variance: np.ndarray
    own_variance: np.ndarray  # of `mean`, from sampling
    extrapolation: np.ndarray  # what was added to `mean` for the bias of its steps


def reference_of(model: Model) -> Reference:
    job = job_of(model)
    path = _KEPT_IN / f"{hashlib.sha256(repr((job, model.fine_steps)).encode()).hexdigest()[:16]}.npy"
    if not path.exists():
        _KEPT_IN.mkdir(parents=True, exist_ok=True)
        np.save(path, _extrapolated(model, job["observations"]["values"]))
    return Reference(*np.load(path))


def _extrapolated(model: Model, readings) -> Reference:
    """By Richardson's rule, from two filters on the same Brownian paths."""
    order, steps = 1 if model.noise and not model.is_diagonal else 2, model.fine_steps
    fine, coarse = (
        np.array([enkf(model, readings, "rk4", steps // k, _MEMBERS, seed, joined=k) for seed in range(_REPLICAS)])
        for k in (1, 2)
    )
    found = fine + (fine - coarse) / (2**order - 1)
    mean, variance = found.mean(axis=0)
    return Reference(mean, variance, found[:, 0].var(axis=0, ddof=1) / _REPLICAS, mean - fine[:, 0].mean(axis=0))
