"""Sections 4.1 and 4.2 of the paper, posted over HTTP, against the exact filter."""

import json

import numpy as np
from scipy.stats import norm

from tests.references import exact_alternating_gbm, exact_ornstein_uhlenbeck
from tests.service.harness import ROOT


def example(name):
    return json.loads((ROOT / "examples" / f"{name}.json").read_text())


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def assert_within_sampling_error(estimate, standard_error, exact):
    assert rms(np.ravel(estimate) - exact) < 2 * rms(standard_error)


def assert_moments_agree(result, mean, variance):
    assert_within_sampling_error(result["mean"], result["standard_error"], mean)
    assert rms(result["standard_error"]) < 0.02 * rms(np.sqrt(variance))  # or the line above would say little
    assert rms(np.ravel(result["variance"]) / variance - 1) < 0.02


def test_ornstein_uhlenbeck(server):
    job = example("ornstein_uhlenbeck")
    mean, variance = exact_ornstein_uhlenbeck(job)
    result = server.result(job)
    assert_moments_agree(result, mean, variance)
    above = result["expectations"]["above"]
    assert_within_sampling_error(above["value"], above["standard_error"], norm.sf(0.1, mean, np.sqrt(variance)))


def test_alternating_geometric_brownian_motion(server):
    job = example("alternating_gbm")
    assert_moments_agree(server.result(job), *exact_alternating_gbm(job))
