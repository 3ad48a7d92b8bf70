"""The square-root update, the sparse localised one, and inflation that adapts."""

import tracemalloc

import numpy as np
import pytest
from scipy import linalg

from benchmarks.problems import lorenz63_twin, lorenz96_twin, tracking_score
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.kernels.local import transform_locally
from mlenkf_engine.problem.problem import Problem
from tests.jobs import KALMAN, changed, oscillator, plan, random_walk, refusal_of

SQUARE_ROOT = {"update": "square_root"}
LOCAL = {"localization": {"radius": 7.28, "period": 40}}


@pytest.mark.parametrize("members", [40, 300])
@pytest.mark.parametrize("noise", [[0.3, 0.1], [[0.3, 0.1], [0.1, 0.2]]])
def test_on_a_linear_model_the_square_root_update_is_the_kalman_filter(members, noise):
    """Matched draws give the prior and the noise their exact moments."""
    values = [[1, 0.5], [None, 0.2], [None, None], [0.3, 90], [0.1, -0.4]]
    job = oscillator(model={"observation_covariance": noise}, smooth=True)
    job["observations"] = {"times": [0, 1, 2, 3, 4], "values": values}
    tuning = {"inflation": 1.1, "outlier_sigma": 6}
    exact = run(changed(job, method=KALMAN | tuning))
    result = run(changed(job, method=plan(1, [members], 2, sampling="auto", scheme="exact", **SQUARE_ROOT, **tuning)))
    assert result.innovations.rejected[3, 1]
    np.testing.assert_allclose(result.mean, exact.mean, atol=1e-9)
    np.testing.assert_allclose(result.smoothed.covariance, exact.smoothed.covariance, atol=1e-9)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood)


@pytest.mark.parametrize(("members", "readings", "scale"), [(7, 30, 1), (40, 12, 1e-3), (40, 30, 1e4), (5, 1, 1)])
def test_the_local_transform_is_the_symmetric_root(members, readings, scale):
    generator, columns = np.random.default_rng(members), 48
    x, y = np.zeros((1, columns)), np.zeros((readings, columns))
    x[:, :members], y[:, :members] = generator.normal(size=members), scale * generator.normal(size=(readings, members))
    taper, innovation = generator.uniform(size=readings), generator.normal(size=readings)
    total = np.eye(columns) + y.T * taper @ y
    root, move = linalg.solve(linalg.sqrtm(total), x[0]), x[0] @ linalg.solve(total, y.T @ (taper * innovation))
    [found] = transform_locally(x, y, innovation, np.array([0, readings]), np.arange(readings), taper)
    np.testing.assert_allclose(x[0], root, atol=1e-6)
    assert found == pytest.approx(move, rel=1e-4)


def ring(size=200, rows=4, **method):
    job, _ = lorenz96_twin(1, rows=rows, size=size)
    values = np.array(job["observations"]["values"])
    values[1, ::3], values[2, 5] = np.nan, 60
    method = (
        job["method"] | {"localization": {"radius": 3, "period": size}, "outlier_sigma": 5, "name": "mlenkf"} | method
    )
    return changed(job, method=method, observations={"values": values}, prior={"covariance": 0.5})


def test_a_taper_that_reaches_everywhere_gives_the_global_transform():
    local, whole = (run(ring(20, localization=taper, **SQUARE_ROOT)) for taper in ({"radius": 1e9}, None))
    np.testing.assert_allclose(local.mean, whole.mean, atol=1e-6)
    assert local.log_likelihood == pytest.approx(whole.log_likelihood)


@pytest.mark.parametrize("members", [[20], [30, 10]])
def test_the_sparse_gain_is_the_dense_one(members, monkeypatch):
    job = ring(members=members, replicas=2)
    assert admit(job).has_sparse_gain
    sparse = run(job)
    monkeypatch.setattr(Problem, "has_sparse_gain", False)
    dense = run(job)
    np.testing.assert_allclose(sparse.mean, dense.mean, atol=1e-9)
    np.testing.assert_array_equal(sparse.innovations.rejected, dense.innovations.rejected)
    assert sparse.log_likelihood == pytest.approx(dense.log_likelihood)


def test_a_sparse_covariance_that_levels_make_indefinite_is_repaired_and_reported():
    job = changed(ring(members=[3, 3]), model={"observation_covariance": 1e-6, "parameters": {"noise": 3}})
    assert "covariance_repaired" in [warning.code for warning in run(job).warnings]


@pytest.mark.parametrize("update", ["perturbed", "square_root"])
def test_a_localised_job_never_holds_a_square_of_its_states(update):
    job, size = ring(2100, update=update, scheme="euler", members=[8]), 8 * 2100**2
    run(ring(update=update))  # loads the kernels
    tracemalloc.start()
    run(job)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < size


@pytest.mark.parametrize(
    ("twin", "after", "method", "published"),
    [
        (lorenz96_twin, 20, {"members": [24], "inflation": 1.013}, 0.18),
        (lorenz96_twin, 20, {"members": [7], "inflation": 1.04, **LOCAL}, 0.22),
        (lorenz63_twin, 16, {"members": [10], "inflation": 1.02}, 0.60),
        (lorenz96_twin, 20, {"members": [24], "inflation": "adaptive"}, 0.18),
        (lorenz96_twin, 20, {"members": [40], "inflation": "adaptive", "update": "perturbed"}, 0.22),
    ],
)
def test_dappers_published_scores(twin, after, method, published):
    job, truth = twin(1)
    result = run(changed(job, method=job["method"] | SQUARE_ROOT | method))
    assert tracking_score(result, truth, after) == pytest.approx(published, rel=0.15)  # seeds spread by 5%


def test_inflation_grows_to_make_up_for_missing_noise_and_stays_low_without_need():
    generator = np.random.default_rng(1)
    values = np.cumsum(generator.normal(size=1500)) + generator.normal(size=1500)

    def with_noise(sigma):
        job = random_walk(model={"diffusion": sigma}, method=plan(1, [50], 1, sampling="auto", inflation="adaptive"))
        return run(job | {"observations": {"values": values}})

    right, too_little = with_noise(1), with_noise(0.1)
    assert right.inflation.mean() < 1.1
    # The true model predicts the variance 2.618, for which a factor of its root is needed.
    assert too_little.inflation[700:].mean() == pytest.approx(2.618**0.5, rel=0.1)


def test_smoothing_undoes_the_inflation_of_each_row():
    """On a state that does not move, every smoothed mean is the last filtered one, but for the inflation's shift."""
    method = plan(1, [50], 1, sampling="auto", inflation="adaptive")
    result = run(random_walk(model={"diffusion": 0}, observations={"values": [0, 5, 9]}, method=method, smooth=True))
    before_inflation = result.variance[-1] / result.inflation[-1] ** 2
    np.testing.assert_allclose(result.smoothed.variance[-2], before_inflation)


@pytest.mark.parametrize(
    ("job", "name", "hint"),
    [
        (oscillator(method=SQUARE_ROOT), "method.update", "members"),
        (oscillator(method=plan(1, [9, 9], **SQUARE_ROOT)), "method.update", "levels"),
        (oscillator(method=KALMAN | SQUARE_ROOT), "method.update", "kalman"),
        (oscillator(method=KALMAN | {"inflation": "adaptive"}), "method.inflation", "number"),
        (oscillator(method={"inflation": "auto"}), "method.inflation", "adaptive"),
        (
            random_walk(model={"observation_covariance": 0}, method=plan(1, [9], **SQUARE_ROOT)),
            "model.observation_covariance",
            "exact",
        ),
        (
            oscillator(model={"observation_covariance": [[1, 1], [1, 1]]}, method=plan(1, [9], **SQUARE_ROOT)),
            "model.observation_covariance",
            "exact",
        ),
        (
            oscillator(model={"observation_covariance": [[2, 1], [1, 2]]}, method=plan(1, [9], **SQUARE_ROOT, **LOCAL)),
            "model.observation_covariance",
            "diagonal",
        ),
    ],
)
def test_refusals(job, name, hint):
    error = refusal_of(job)
    assert error.field == name
    assert hint in error.message
