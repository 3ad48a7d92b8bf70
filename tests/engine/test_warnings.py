import numpy as np
import pytest

from benchmarks.problems import noisy_lorenz63
from mlenkf_engine import run
from tests.jobs import KALMAN, changed, example, nile, plan


def warnings_of(job):
    return {warning.code: warning.message for warning in run(job).warnings}


def test_a_right_model_gets_none():
    assert warnings_of(nile()) == warnings_of(changed(example("alternating_gbm"), method=KALMAN)) == {}


@pytest.mark.parametrize(
    ("parameters", "words"), [({"q": 15, "r": 150}, "raise the diffusion"), ({"q": 1e5, "r": 1e6}, "Lower the")]
)
def test_noise_of_the_wrong_size(parameters, words):
    assert words in warnings_of(nile(model={"parameters": parameters}))["model_mismatch"]


def test_a_pattern_that_the_model_misses():
    job = nile(model={"parameters": {"q": 0, "r": 1}}, observations={"values": np.sin(np.arange(100) / 5)})
    assert "correlation" in warnings_of(job)["model_mismatch"]


def test_levels_that_are_too_small_and_pairs_that_part():
    assert "pairs_part" in warnings_of(
        noisy_lorenz63(read="z") | {"method": plan(1 / 64, [4000, 4000], 2, scheme="heun")}
    )
    assert "covariance_repaired" in warnings_of(
        noisy_lorenz63() | {"method": plan(1 / 128, [20, 5, 3], scheme="euler")}
    )
