import tracemalloc

import numpy as np
import pytest

from benchmarks.claims.scoring import draw_job
from benchmarks.problems import rms
from mlenkf_engine import run
from tests.jobs import KALMAN, assert_within_sampling_error, changed, example, nile, oscillator, plan, random_walk


@pytest.mark.parametrize("method", [KALMAN, {"seed": 1}])
def test_the_nile(method):
    smoothed = run(nile(smooth=True, method=method, forecast_times=[2000])).smoothed
    assert smoothed.mean[[0, 28, 99], 0] == pytest.approx([1111.220258, 950.930012, 798.370293], abs=1e-6)
    assert smoothed.variance[[0, 28, 99], 0] == pytest.approx([4030.532767, 2326.756917, 4032.157942], abs=1e-6)


def test_gaps_irregular_times_and_inputs_against_conditioning_the_whole_path():
    times, push, values = (
        np.array([0, 0.5, 0.5, 2, 3]),
        np.array([1, 0, -2, 3, 0]),
        np.array([1, np.nan, 0.5, 2, np.nan]),
    )
    mean = np.append(0, np.cumsum(push[:-1] * np.diff(times)))
    covariance, seen = 1 + np.minimum.outer(times, times), ~np.isnan(values)
    gain = covariance[:, seen] @ np.linalg.inv(covariance[np.ix_(seen, seen)] + np.eye(3))
    rows = {"times": times, "values": values, "inputs": {"u": push}}
    smoothed = run(random_walk(model={"drift": ["u"]}, observations=rows, smooth=True)).smoothed
    np.testing.assert_allclose(smoothed.mean[:, 0], mean + gain @ (values - mean)[seen])
    np.testing.assert_allclose(smoothed.variance[:, 0], np.diag(covariance - gain @ covariance[seen]))


@pytest.mark.parametrize("method", [KALMAN, plan(0.1, [200, 50], 2, sampling="auto")])
@pytest.mark.parametrize("lag", [0, 2, 50])
def test_a_lag_is_the_whole_smoother_on_the_rows_so_far(lag, method):
    job = oscillator(method=method)
    lagged = run(job | {"smooth": {"lag": lag}}).smoothed
    for row in range(7):
        so_far = {name: column[: row + lag + 1] for name, column in job["observations"].items()}
        whole = run(job | {"observations": so_far, "smooth": True}).smoothed
        np.testing.assert_allclose(lagged.mean[row], whole.mean[row], atol=1e-12)
        np.testing.assert_allclose(lagged.covariance[row], whole.covariance[row], atol=1e-12)


def test_the_multilevel_smoother_converges_to_the_exact_one():
    exact, errors = run(oscillator(smooth=True)).smoothed, []
    for size, levels in [(500, 2), (50_000, 5)]:
        members = [size] + [max(size // 10 // 3**level, 20) for level in range(levels - 1)]
        smoothed = run(oscillator(smooth=True, method=plan(0.4, members, scheme="heun"))).smoothed
        errors.append([rms(smoothed.mean - exact.mean), rms(smoothed.covariance - exact.covariance)])
    assert_within_sampling_error(smoothed.mean, exact.mean, smoothed.standard_error, bias=1e-4)
    assert np.all(np.divide(*errors) > 4)  # a hundred times the members: 10, give or take a third


def test_a_transformed_state():
    job = changed(example("alternating_gbm"), smooth=True)
    result, exact = run(changed(job, method={"seed": 1})), run(changed(job, method=KALMAN))
    assert rms((result.smoothed.mean - exact.smoothed.mean) / np.sqrt(exact.smoothed.variance)) < 0.03
    np.testing.assert_allclose(result.smoothed.mean[-1], result.mean[-1])
    np.testing.assert_allclose(result.smoothed.variance[-1], result.variance[-1])


@pytest.mark.parametrize("method", [KALMAN, plan(1, [100], sampling="auto")])
def test_a_constant_is_smoothed_to_its_last_estimate_beside_a_state_that_is_known(method):
    model = {"drift": [0, 0], "diffusion": 0, "observe": ["x + v"], "observation_covariance": 1e-6}
    rows = {"times": [0, 1, 2], "values": [1, 1.002, 1.004]}
    result = run(
        oscillator(model=model, prior={"covariance": [1e12, 0]}, observations=rows, method=method, smooth=True)
    )
    np.testing.assert_allclose(result.smoothed.mean, [[1.002, 0]] * 3, atol=1e-9)
    np.testing.assert_allclose(result.smoothed.variance, [[1e-6 / 3, 0]] * 3, rtol=1e-6)


@pytest.mark.parametrize("seed", [7632, 7816])
@pytest.mark.parametrize("method", [KALMAN, {"scheme": "exact", "step": 1, "members": [512], "seed": 1}])
def test_modes_that_decay_without_noise_are_not_rebuilt_from_rounding(seed, method):
    """Two linear jobs of four states, against moments in 60 digits. Matched draws make the ensemble exact too."""
    _, job, truth = draw_job(seed)
    drift = job["model"]["drift"]
    if "tanh" in drift[0]:  # a negligible last term, by which the study hides that a model is linear
        drift[0] = drift[0].rsplit(" + ", 1)[0]
    smoothed = run(job | {"method": method}).smoothed
    rows = len(smoothed.mean)
    np.testing.assert_allclose(smoothed.variance, truth.smoothed_variance[:rows], rtol=1e-2)
    assert np.all(np.abs(smoothed.mean - truth.smoothed_mean[:rows]) < 1e-2 * np.sqrt(smoothed.variance))


def test_no_members_are_kept_for_past_rows():
    def peak(rows):
        tracemalloc.start()
        run(
            random_walk(
                observations={"times": None, "values": [0] * rows}, method=plan(1, [50_000], 1), smooth={"lag": 5}
            )
        )
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    assert peak(400)[0] - peak(10)[0] < 8 * 50_000  # less than the members of one row
