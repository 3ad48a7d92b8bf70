import numpy as np
import pytest

from mlenkf_engine import run
from mlenkf_engine.presets import PRESETS, example_job
from tests.jobs import KALMAN, changed, refusal_of
from tests.references import exact_alternating_gbm, exact_ornstein_uhlenbeck


@pytest.mark.parametrize("name", PRESETS)
def test_an_example_runs_without_a_warning(name):
    job = example_job(name)
    result = run(job | {"method": job.get("method", {}) | {"seed": 1}})
    assert result.warnings == []
    assert list(dict.fromkeys(state.partition("[")[0] for state in result.states)) == PRESETS[name].written().states
    assert result.accuracy is None or result.accuracy.met


@pytest.mark.parametrize(
    ("name", "exact"), [("ornstein_uhlenbeck", exact_ornstein_uhlenbeck), ("alternating_gbm", exact_alternating_gbm)]
)
def test_the_papers_presets_are_the_papers_models(name, exact):
    job = changed(example_job(name), method=KALMAN)
    np.testing.assert_allclose(run(job).mean[:, 0], exact(job)[0])


def test_parameters_override_and_may_be_added():
    model = {"parameters": {"sigma": 0, "r": 3}, "observation_covariance": "r"}
    result = run(changed(example_job("ornstein_uhlenbeck"), model=model, method=KALMAN))
    np.testing.assert_allclose(result.innovations.variance, 3)


@pytest.mark.parametrize(
    ("model", "field", "hint"),
    [
        ({"preset": "lorenz-63"}, "model.preset", "'lorenz63'"),
        ({"parameters": {"sigam": 1}}, "model.parameters.sigam", "'sigma'"),
        ({"drift": ["0"]}, "model.drift", "preset"),
        ({"size": 5}, "model.size", "fixed"),
        ({"preset": "lorenz96", "size": 3}, "model.size", "at least 4"),
    ],
)
def test_refusals(model, field, hint):
    error = refusal_of(changed(example_job("double_well"), model=model))
    assert error.field == field
    assert hint in error.message
