import tracemalloc

import numpy as np
import pytest
from scipy import stats

from mlenkf_engine import FilterError, run
from tests.jobs import (
    KALMAN,
    assert_within_sampling_error,
    changed,
    example,
    nile,
    oscillator,
    plan,
    random_walk,
)
from tests.references import exact_alternating_gbm, exact_ornstein_uhlenbeck, numpy_enkf


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_papers_first_example_with_its_exceedance_probability():
    job = example("ornstein_uhlenbeck")
    result, (mean, variance) = run(job), exact_ornstein_uhlenbeck(job)
    assert 0.75 < rms(result.mean[:, 0] - mean) / rms(result.standard_error) < 1.3  # 100 rows: 1 +- 0.07
    above = result.expectations["above"]
    assert 0.6 < rms(above.value - stats.norm.sf(0.1, mean, np.sqrt(variance))) / rms(above.standard_error) < 1.5


def test_the_papers_second_example():
    job = example("alternating_gbm")
    result, (mean, variance) = run(job), exact_alternating_gbm(job)
    assert 0.75 < rms((result.mean[:, 0] - mean) / result.standard_error[:, 0]) < 1.4
    assert rms(result.variance[:, 0] / variance - 1) < 3 * np.sqrt(2 / 64_000)


@pytest.mark.parametrize("sampling", ["plain", "auto"])
def test_the_nile(sampling):
    result, exact = run(nile(method=plan(1, [4000, 100], sampling=sampling))), run(nile())
    assert_within_sampling_error(result.mean, exact.mean, result.standard_error, bias=1e-8)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.15)


@pytest.mark.parametrize("members", [[20_000], [20_000, 2000, 500]])
def test_irregular_times_gaps_and_full_matrices_against_the_exact_filter(members):
    result = run(oscillator(method=plan(0.001 * 2 ** len(members), members, scheme="euler")))
    exact = run(oscillator())
    assert_within_sampling_error(result.mean, exact.mean, result.standard_error, bias=1e-3)
    np.testing.assert_allclose(result.covariance, exact.covariance, atol=3e-3)
    np.testing.assert_allclose(result.predicted.variance, exact.predicted.variance, rtol=0.015)
    np.testing.assert_allclose(result.innovations.variance, exact.innovations.variance, rtol=0.015)
    np.testing.assert_allclose(result.innovations.value, exact.innovations.value, atol=6e-3)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.02)


@pytest.mark.parametrize("method", [plan(1 / 8, [8000]), plan(1 / 2, [8000, 4000, 2000], sampling="auto")])
def test_a_nonlinear_model_against_a_plain_numpy_filter(method):
    def step(members, t, h, generator):
        (x, v), (w1, w2) = members, generator.normal(0, h**0.5, members.shape)
        return np.array([x + h * v + 0.2 * w1, v + h * (np.cos(t) - np.sin(x) - v) + 0.3 * np.cos(x) * w2 + 0.1 * w1])

    def observe(members):
        return np.array([np.tanh(members[0]), members[0] * members[1]])

    times, values, noise = (
        [1, 2, 3, 4],
        [[0.8, 0.3], [None, -0.4], [None, None], [-0.3, None]],
        np.diag([0.05, 0.1]),
    )
    generator = np.random.default_rng(1)
    starts = [generator.normal([[1], [0]], 0.5, (2, 8000)) for _ in range(16)]
    means = np.array([numpy_enkf(step, observe, start, times, values, noise, 8, generator)[0] for start in starts])
    job = oscillator(
        model={
            "drift": ["v", "cos(t) - sin(x) - v"],
            "diffusion": [[0.2, 0], [0.1, "0.3 * cos(x)"]],
            "observe": ["tanh(x)", "x * v"],
            "observation_covariance": [0.05, 0.1],
        },
        prior={"covariance": 0.25},
        observations={"times": times, "values": values},
        method=method | {"scheme": "euler"},
    )
    result = run(job)
    error = np.hypot(result.standard_error, means.std(axis=0, ddof=1) / 4)
    assert_within_sampling_error(result.mean, means.mean(axis=0), error)


@pytest.mark.parametrize("members", [[20_000], [20_000, 4000]])
def test_quantiles_and_histograms_of_the_multilevel_measure(members):
    statistics = {"quantiles": [0.05, 0.5, 0.9], "histogram_bins": 12}
    result = run(oscillator(method=plan(0.004, members), statistics=statistics))
    exact = run(oscillator(statistics=statistics))
    np.testing.assert_allclose(result.quantiles.values, exact.quantiles.values, atol=0.012)
    below = stats.norm.cdf(result.histogram.edges, exact.mean[..., None], np.sqrt(exact.variance)[..., None])
    np.testing.assert_allclose(result.histogram.probabilities, np.diff(below), atol=0.005)


def test_a_wild_signed_measure_still_gives_valid_statistics():
    statistics = {
        "quantiles": np.linspace(0.01, 0.99, 30),
        "histogram_bins": 30,
        "expectations": {"p": "x > 1.5"},
    }
    result = run(oscillator(method=plan(1.5, [4, 3, 2], 1, scheme="euler"), statistics=statistics))
    assert result.standard_error is None
    assert np.all(np.diff(result.quantiles.values, axis=1) >= 0)
    assert np.all(result.histogram.probabilities >= 0)
    np.testing.assert_allclose(result.histogram.probabilities.sum(axis=2), 1)
    assert np.all(np.linalg.eigvalsh(result.covariance) > -1e-12)


def test_a_transformed_state_starts_with_the_priors_moments():
    job = oscillator(
        model={"transform": {"x": "log"}},
        observations={"times": [0], "values": [None]},
        method=plan(1, [50_000]),
    )
    result = run(job)
    assert_within_sampling_error(result.mean, [[1, 0]], result.standard_error)
    np.testing.assert_allclose(result.covariance[0], job["prior"]["covariance"], atol=0.01)


@pytest.mark.parametrize("method", [KALMAN, plan(1, [100, 20])])
def test_zero_variances_everywhere(method):
    model = {"diffusion": 0, "observation_covariance": 0}
    statistics = {"histogram_bins": 4, "quantiles": [0.5]}
    job = random_walk(model=model, observations={"values": [2, 2, 2]}, method=method, statistics=statistics)
    result = run(job)
    np.testing.assert_allclose(result.mean, 2)
    np.testing.assert_allclose(result.variance, 0, atol=1e-20)
    np.testing.assert_allclose(result.histogram.probabilities[-1, 0], [0, 0, 1, 0], atol=1e-12)


def test_neither_an_offset_nor_a_unit_changes_the_answer():
    method = plan(0.5, [200, 20, 4])
    base = run(random_walk(method=method))
    shifted = run(random_walk(method=method, prior={"mean": 1e9}, observations={"values": 1e9 + np.arange(1, 4)}))
    np.testing.assert_allclose(shifted.variance, base.variance, rtol=1e-5)

    def in_unit(unit):
        model = {"drift": [f"v / {unit}", f"-x * {unit}"], "diffusion": [1, unit], "observe": None}
        values = [[1, unit], [0, -unit]] * 4
        job = oscillator(
            model=model | {"observation_covariance": [1, unit**2]},
            prior={"covariance": [1, unit**2]},
            observations={"times": None, "values": values},
            method=plan(1, [3, 2, 2], scheme="euler"),
        )
        return run(job).mean / [1, unit]

    np.testing.assert_allclose(in_unit(1e8), in_unit(1), rtol=1e-6)


def test_the_numbers_do_not_depend_on_the_threads():
    job = oscillator(method=plan(0.1, [9000, 300], 7, sampling="auto"), statistics={"histogram_bins": 3})
    one, *others = (run(job, threads=threads) for threads in (1, 2, 5))
    for other in others:
        assert other.model_copy(update={"plan": one.plan}).to_json() == one.to_json()
    assert not np.array_equal(run(changed(job, method=job["method"] | {"seed": 4})).mean, one.mean)


def test_a_drawn_seed_is_reported_and_repeats_the_run():
    first = run(random_walk(method=plan(1, [50], seed=None)))
    assert np.array_equal(run(random_walk(method=plan(1, [50], seed=first.plan.seed))).mean, first.mean)


def test_an_interval_takes_its_steps_whatever_the_rounding():
    times = np.array([0.1 * k for k in range(1, 31)] + [3.25])
    result = run(random_walk(observations={"times": times, "values": times}, method=plan(0.1, [4, 2, 2])))
    assert [level.cost for level in result.plan.levels] == [33, 99, 198]


def test_memory_does_not_follow_the_number_of_steps():
    def peak(step):
        tracemalloc.start()
        run(random_walk(method=plan(step, [2000, 500], 1)))
        return tracemalloc.get_traced_memory()[1], tracemalloc.stop()

    peak(1)
    assert peak(1e-4)[0] < 1.1 * peak(1)[0]


def test_progress_rises_and_can_stop_a_single_endless_interval():
    shares = []

    def watch(share):
        shares.append(share)
        if len(shares) == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(random_walk(method=plan(1e-6, [10_000])), progress=watch)
    assert shares == sorted(shares)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"drift": ["v", "v^3 + 9"]}, r"stopped being finite between t = 0.3 and t = 1: .*method.step"),
        ({"diffusion": [1, "sqrt(v)"]}, r"'v' stopped being finite between t = 0 and t = 0.3: .*square root"),
        ({"observe": ["x", "log(v)"]}, r"model.observe\[1\] is not finite for some members at t = 0;"),
        ({"transform": {"x": "log"}}, r"'x' has no finite logarithm at t = "),
    ],
)
def test_a_member_that_is_not_finite_fails_the_job(model, words):
    with pytest.raises(FilterError, match=words) as failure:
        run(oscillator(model=model, method=plan(0.05, [500], scheme="euler")))
    assert failure.value.code == "non_finite"


def test_an_undefined_expectation_fails_the_job():
    with pytest.raises(FilterError, match="the expectation 'root' is not finite at t = 0"):
        run(random_walk(method=plan(1, [500]), statistics={"expectations": {"root": "sqrt(x)"}}))


def test_an_indefinite_covariance_does_not_push_members_away_from_the_readings():
    """With the repair in the gain's denominator alone, these members leave the attractor and overflow."""
    rate = np.sqrt(72)
    model = {"states": ["x", "y", "z"], "drift": ["10 * (y - x)", "x * (28 - z) - y", "x * y - 8/3 * z"]}
    job = random_walk(
        model=model | {"observation_covariance": 2},
        prior={"mean": [1.5, -1.5, 25], "covariance": 2},
        observations={"times": np.arange(1, 41) / 4, "values": [[rate, rate, 27]] * 40},
        method=plan(1 / 128, [20, 5, 3], scheme="euler"),
    )
    assert np.abs(run(job).mean[-10:] - [rate, rate, 27]).max() < 5
