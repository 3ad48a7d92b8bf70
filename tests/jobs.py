"""Jobs that several tests start from, and a statistical comparison."""

import copy
import json
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from mlenkf_engine import JobError
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context

KALMAN = {"name": "kalman"}


def example(name):
    return json.loads((Path(__file__).parents[1] / "examples" / f"{name}.json").read_text())


def changed(job, **sections):
    """A copy of the job with fields of its sections replaced; `method` is replaced whole."""
    job = copy.deepcopy(job)
    for name, fields in sections.items():
        job[name] = job.get(name, {}) | fields if isinstance(fields, dict) and name != "method" else fields
    return job


def random_walk(**sections):
    job = {
        "model": {"states": ["x"], "drift": [0], "diffusion": 1, "observation_covariance": 1},
        "prior": {"time": 0, "mean": [0], "covariance": 1},
        "observations": {"times": [0, 1, 2], "values": [1, 2, 3]},
        "method": KALMAN,
    }
    return changed(job, **sections)


def oscillator(**sections):
    """Two states with correlated noise, read at irregular and repeated times with gaps."""
    job = {
        "model": {
            "states": ["x", "v"],
            "drift": ["v", "-x - 0.5 * v + 0.3"],
            "diffusion": [[0.2, 0, 0.1], [0.1, 0.4, 0]],
            "observe": ["x", [0.5, 1]],
            "observation_covariance": [[0.1, 0.03], [0.03, 0.2]],
        },
        "prior": {"time": 0, "mean": [1, 0], "covariance": [[0.5, 0.1], [0.1, 0.3]]},
        "observations": {
            "times": [0, 0.3, 0.3, 1, 2.5, 2.6, 4],
            "values": [[0.8, 0.5], [1, None], [0.9, 0.2], [None, None], [None, -0.6], [0, -0.4], [-0.2, 0.1]],
        },
        "method": KALMAN,
    }
    return changed(job, **sections)


def nile(**sections):
    from statsmodels.datasets import nile

    table = nile.load().data
    job = {
        "model": {
            "states": ["level"],
            "parameters": {"q": 1469.1, "r": 15099},
            "drift": [0],
            "diffusion": ["sqrt(q)"],
            "observation_covariance": "r",
        },
        "prior": {"mean": [0], "covariance": 1e7},
        "observations": {"times": table.year.tolist(), "values": table.volume.tolist()},
        "method": KALMAN,
    }
    return changed(job, **sections)


def plan(step, members, replicas=16, **fields):
    return {"step": step, "members": members, "replicas": replicas, "sampling": "plain", "seed": 3, **fields}


def assert_within_sampling_error(value, expected, standard_error, replicas=16, bias=0.0):
    """Student's bound for the largest of all entries, which chance breaks once in a thousand seeds."""
    limit = stats.t.isf(0.0005 / np.size(value), replicas - 1)
    excess = np.abs(np.asarray(value) - expected) - limit * standard_error - bias
    assert excess.max() <= 1e-12, f"entry {np.unravel_index(excess.argmax(), excess.shape)} is off by {excess.max()}"


def refusal_of(job, **limits):
    with pytest.raises(JobError) as refused:
        admit(job, Context(limits=limits))
    return refused.value.errors[0]


def unread(drift, diffusion=0, mean=0, covariance=0, times=(1,), method=None, **model):
    """States x, y, z, ... from time 0, of which x would be read."""
    drift = [drift] if isinstance(drift, str) else drift
    return {
        "model": {"states": [*"xyzuvwpq"][: len(drift)], "drift": drift, "diffusion": diffusion, "observe": ["x"]}
        | {"observation_covariance": 1, **model},
        "prior": {"time": 0, "mean": mean, "covariance": covariance},
        "observations": {"times": list(times), "values": [None] * len(times)},
        "method": {"seed": 1} | (method or {}),
    }


def robertson(**sections):
    drift = ["-0.04*x + 1e4*y*z", "0.04*x - 1e4*y*z - 3e7*y^2", "3e7*y^2"]
    job = unread(drift, 0, [1, 0, 0], [1e-6, 0, 0], [0.4, 4, 40], observation_covariance=1e-4)
    return changed(changed(job, observations={"values": [0.985, 0.906, 0.716]}), **sections)


def infusions(**sections):
    """100 units over five minutes, once a day."""
    job = unread("1200 * (mod(t - 0.7, 24) < 1 / 12) - 0.1 * x", 0.1, times=[23, 47, 71, 95])
    return changed(job, **sections)


def assert_met(result, mean, deviation=None):
    """Of the last row. The factor 2 is the promise; these jobs have so few rows that the mean square says little."""
    assert result.accuracy.met, result.warnings
    assert np.all(np.abs(result.mean[-1] - mean) <= 2 * len(result.mean) ** 0.5 * result.accuracy.tolerance)
    if deviation is not None:
        np.testing.assert_allclose(result.variance[-1] ** 0.5, deviation, rtol=0.05)


def why_not_met(result):
    assert not result.accuracy.met
    [message] = [warning.message for warning in result.warnings if warning.code == "tolerance_not_met"]
    return message


def field(drift="0.01 * diff(u, x, 2)", boundary="periodic", mean=0, times=(1,), method=None, space=None, **model):
    """A known field u on the unit interval from time 0, whose middle would be read."""
    drift = [drift] if isinstance(drift, str) else drift
    box = {"axes": {"x": [0, 1]}, "boundary": boundary, "points": 17, "noise_length": 0.15} | (space or {})
    observe = [f"at(u, {', '.join(['0.5'] * len(box['axes'] or 'x'))})"]
    model = {"states": [*"uvw"][: len(drift)], "space": box, "drift": drift, "observe": observe} | model
    return {
        "model": {"observation_covariance": 0.1} | model,
        "prior": {"time": 0, "mean": mean, "covariance": 0, "correlation_length": 0.2},
        "observations": {"times": list(times), "values": [None] * len(times)},
        "method": {"seed": 1} | (method or {}),
    }
