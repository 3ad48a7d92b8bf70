"""`met` speaks for every part of a result, and what was asked for is in it."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.claims.__main__ import try_seed
from benchmarks.problems import double_well, rms
from mlenkf_engine import FilterError, run
from tests.jobs import (
    KALMAN,
    assert_met,
    assert_within_sampling_error,
    changed,
    infusions,
    oscillator,
    plan,
    random_walk,
    refusal_of,
    robertson,
    unread,
    why_not_met,
)


def price(**model):
    job = unread("0.03 * x", "0.6 * x", 100, times=[0], **model)
    return changed(job, observations={"values": [100]}, forecast_times=[5], statistics={"quantiles": [0.05, 0.5]})


@pytest.mark.parametrize("model", [{}, {"transform": {"x": "log"}}, {"bounds": {"x": [0, None]}}])
def test_a_log_normal_forecast_keeps_its_mean_deviation_and_quantiles(model):
    result, law = run(price(**model)), stats.lognorm(1.8**0.5, scale=100 * np.exp(-0.75))
    forecast = result.forecast
    assert result.accuracy.met
    assert forecast.mean.item() == pytest.approx(law.mean(), abs=0.02 * law.std())
    assert forecast.variance.item() ** 0.5 == pytest.approx(law.std(), rel=0.05)
    assert law.cdf(forecast.quantiles.values.ravel()) == pytest.approx([0.05, 0.5], abs=0.02)


def test_a_loose_tolerance_loosens_neither_deviations_nor_probabilities():
    statistics = {"quantiles": [0.1], "histogram_bins": 5, "expectations": {"p": "x > 30", "q": "where(x > 30, 1, 0)"}}
    result = run(unread("x + 1e-20 * x^2", 1, 1, times=[3], method={"tolerance": 100}) | {"statistics": statistics})
    law = stats.norm(np.exp(3), (np.expm1(6) / 2) ** 0.5)
    assert_met(result, law.mean(), law.std())
    assert law.cdf(result.quantiles.values.item()) == pytest.approx(0.1, abs=0.02)
    below = np.cumsum(result.histogram.probabilities)[:-1]
    assert below == pytest.approx(law.cdf(result.histogram.edges[0, 0, 1:-1]), abs=0.02)
    assert [each.value.item() for each in result.expectations.values()] == pytest.approx([law.sf(30)] * 2, abs=0.02)


def test_smoothed_means_keep_a_tolerance_relative_to_their_own_deviation():
    """The velocity is far less certain when filtered than when smoothed."""
    rows = {"times": np.arange(1, 31), "values": np.cos(np.arange(1, 31))}
    linear = changed(unread(["y", "-x"], 0, 0, 1, observation_covariance=0.01), observations=rows, smooth=True)
    result = run(changed(linear, model={"drift": ["y", "-x + 1e-20 * x^2"]}))
    exact = run(linear | {"method": KALMAN}).smoothed
    assert result.accuracy.met
    assert np.all(rms(result.smoothed.mean - exact.mean, 0) < 0.02 * np.sqrt(exact.variance.mean(axis=0)))


def test_quantiles_have_standard_errors_that_are_true():
    job = oscillator(statistics={"quantiles": [0.1, 0.5]}, forecast_times=[5])
    exact, result = run(job), run(job | {"method": plan(0.05, [2000])})
    assert not exact.quantiles.standard_errors.any()
    for found, truth in [(result.quantiles, exact.quantiles), (result.forecast.quantiles, exact.forecast.quantiles)]:
        assert_within_sampling_error(found.values, truth.values, found.standard_errors, bias=1e-3)
    scores = (result.quantiles.values - exact.quantiles.values) / result.quantiles.standard_errors
    assert 0.6 < rms(scores) < 1.6  # 28 entries, some of them alike
    assert run(job | {"method": plan(0.05, [200], 1)}).quantiles.standard_errors is None


SHORT = {"max_seconds": 1}


@pytest.mark.parametrize(
    "job",
    [
        unread("0", "x", 1, times=[16], method=SHORT),
        unread("0", "x", 1, times=[16], method=SHORT, transform={"x": "log"}),
        unread("-0.3 * x", "sqrt(1 + x^2)", times=[20], method=SHORT),
        unread("-0.6 * x", "sqrt(1 + x^2)", times=[20], method=SHORT),
        unread("-0.6 * x", "sqrt(1 + x^2)", times=[20], method=SHORT | {"sampling": "plain"}),
    ],
    ids=["log-normal", "transformed", "no variance in the limit", "barely a variance", "the same with plain draws"],
)
def test_a_variance_that_rests_on_a_few_members_is_not_claimed(job):
    assert "the deviation of 'x'" in why_not_met(run(job))


def test_an_expectation_that_does_not_exist_is_not_claimed():
    job = unread("-x", 1, 0, 1, method=SHORT) | {"statistics": {"expectations": {"inverse": "1 / x"}}}
    assert "too heavy to estimate the standard error of the expectation 'inverse'" in why_not_met(run(job))


def test_matched_draws_do_not_hide_the_tails_of_a_skewed_state():
    """Replicas of 256 lose a tenth of this variance, and agree with each other."""
    times = np.linspace(0.6, 12, 20)
    assert_met(run(unread("0", "sqrt(x)", 1, times=times, bounds={"x": [0, None]})), 1, 12**0.5)


@pytest.mark.parametrize("scheme", ["auto", "rk4", "heun", "rosenbrock"])
def test_no_output_vanishes_when_the_pilot_starts_again(scheme):
    job = unread(["0", "pi * z", "-pi * y"], 0, 0, 1e8, range(1, 7), observe=["x + y"], observation_covariance=0.09)
    job = changed(job, observations={"values": [10, 12, 11, 9, 10, 12]}, statistics={"quantiles": [0.5]}, smooth=True)
    job["prior"]["time"] = None
    method = {"seed": 1, "scheme": scheme, "max_seconds": 30 if scheme == "auto" else 1}
    result = run(job | {"keep_state": True, "method": method})
    assert (result.covariance.shape, result.quantiles.values.shape) == ((6, 3, 3), (6, 1, 3))
    assert result.smoothed.covariance.shape == (6, 3, 3)
    child = run({"observations": {"times": [7], "values": [None]}}, continue_from=result)
    assert child.mean[0, 0] == pytest.approx(result.mean[-1, 0])
    if scheme == "auto":
        assert result.accuracy.met
        np.testing.assert_allclose(result.smoothed.mean[0, :2], [32 / 3, -1 / 3], atol=1e-5)


@pytest.mark.parametrize("seconds", [1e-9, 1e-3, 0.02, 0.3])
@pytest.mark.parametrize(
    "job",
    [
        infusions(method={"scheme": "rk4"}),
        robertson(),
        robertson(method={"scheme": "rk4"}),
        price(),
        double_well(20) | {"method": {"tolerance": 1e-5}, "smooth": True, "statistics": {"histogram_bins": 4}},
        changed(double_well(20), model={"parameters": {"s": 1}, "diffusion": "s"}, fit={"s": [0.1, 2]}, method={}),
    ],
    ids=["pulses", "stiff", "stiff and explicit", "heavy", "tight", "fit"],
)
def test_any_budget_ends_in_a_result_or_says_that_it_was_too_short(job, seconds):
    try:
        result = run(job | {"method": job["method"] | {"max_seconds": seconds, "seed": 1}})
    except FilterError as error:
        outcome = error.code
    else:
        outcome = "met" if result.accuracy.met else why_not_met(result)
    assert outcome in ("met", "out_of_time") or "max_seconds" in outcome or "too heavy" in outcome


@pytest.mark.parametrize("step", [1e-15, 1e-300])
@pytest.mark.parametrize(
    ("method", "field"),
    [
        ({"members": [2]}, "method.members"),
        ({"members": [2], "scheme": "rosenbrock"}, "method.members"),
        ({"tolerance": 1}, "method.step"),
    ],
)
def test_a_tiny_step_is_refused_by_its_true_work(step, method, field):
    assert refusal_of(random_walk(method=method | {"step": step})).field == field


def test_no_limit_admits_more_steps_than_can_be_counted():
    job = random_walk(method={"members": [2], "step": 1, "first_step": 1e-25})
    assert "--max-work-seconds" in refusal_of(job, max_work_seconds=1e90).message


@pytest.mark.parametrize("seed", range(2000, 2064))
def test_a_random_job_is_met_within_twice_what_is_promised(seed):
    """A part of the study in benchmarks/claims."""
    trial = try_seed(seed)
    assert trial.worst <= 2, trial
    assert trial.outcome == "met" or trial.has_budget, trial
