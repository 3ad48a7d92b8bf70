"""What a fit says of its estimates, against closed forms and a profile of the joint density."""

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks import intervals
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import KALMAN, changed, nile, plan, random_walk

RISE = stats.chi2.ppf(0.95, 1) / 2
OPEN = [None, None]


def sample_of(values, model, fit, **sections):
    """Independent readings of `mu`."""
    job = random_walk(model={"diffusion": 0} | model, prior={"mean": "mu", "covariance": 0}, fit=fit)
    return changed(job, observations={"times": None, "values": values}, **sections)


def test_a_small_normal_sample_from_far_away_with_open_bounds():
    values, n = np.array([5012, 4890, 5105, 4950, 5230, 4999.0]), 6
    model = {"parameters": {"mu": 0, "s": 1, "k": 3}, "observation_covariance": "s^2"}
    model["definitions"] = {
        "variance": "s^2",
        "scaled": "k * variance",
        "fixed": "2 * pi * k",
        "now": "mu * t",
        "own": "x",
    }
    result = run(sample_of(values, model, {"mu": OPEN, "s": [0, None]}))
    fit, mean, deviation = result.fit, values.mean(), values.std()
    reach = deviation * np.sqrt(np.expm1(2 * RISE / n))
    ratios = [optimize.brentq(lambda r: n * (np.log(r) + (r**-2 - 1) / 2) - RISE, 1, end) for end in (0.1, 10)]
    assert fit.intervals["mu"] == pytest.approx([mean - reach, mean + reach], abs=0.02 * reach)
    assert fit.intervals["s"] == pytest.approx(deviation * np.array(ratios), rel=0.01)
    assert [*fit.derived] == ["variance", "scaled", "fixed"]
    assert fit.derived["scaled"].value == pytest.approx(3 * values.var(), rel=0.01)
    assert fit.derived["scaled"].interval == pytest.approx(3 * values.var() * np.square(ratios), rel=0.02)
    assert fit.derived["fixed"].interval == pytest.approx([6 * np.pi] * 2)
    assert fit.aic == pytest.approx(4 - 2 * stats.norm.logpdf(values, mean, deviation).sum(), abs=1e-3)
    assert result.warnings == []


@pytest.mark.parametrize("first", [0, 10, 100])
def test_errors_and_correlation_of_a_straight_line(first):
    times = first + np.arange(4.0)
    model = {"parameters": {"mu": 0, "b": 0}, "observe": ["x + b * t"]}
    job = changed(sample_of([3, 2, 5, 6], model, {"mu": OPEN, "b": OPEN}), observations={"times": times})
    fit, terms = run(job).fit, np.column_stack([np.ones(4), times])
    covariance = np.linalg.inv(terms.T @ terms)
    errors = np.sqrt(np.diag(covariance))
    assert [*fit.standard_errors.values()] == pytest.approx(errors, rel=0.005)
    assert 1 + fit.correlation[0][1] == pytest.approx(1 + covariance[0, 1] / errors.prod(), rel=0.01)
    assert np.ptp(fit.intervals["b"]) == pytest.approx(2 * 1.96 * errors[1], rel=0.01)


@pytest.mark.parametrize("seed", [0, 3], ids=["inside", "with a noise at 0"])
def test_each_end_lies_on_the_profile(seed):
    result = run(intervals.job_for(values := intervals.simulated(30, seed)))
    ends = [(name, end) for name, both in intervals.ends_of(result.fit).items() for end in both if end]
    assert len(ends) >= 6
    for name, end in ends:
        drop = result.log_likelihood - intervals.profile(values, result.fit.parameters, name, end)
        assert drop == pytest.approx(RISE, abs=0.2), name


def test_an_end_that_the_readings_do_not_set_is_null_or_its_bound():
    """The readings lie at 0, to which any fast enough decay would bring the state."""
    job = random_walk(
        model={"drift": ["-k * x"], "diffusion": 0, "parameters": {"k": 1}}, prior={"mean": 9, "covariance": 0}
    )
    job = changed(job, observations={"times": [1, 2], "values": [0.5, 0]})
    low = -np.log(optimize.brentq(lambda u: (9 * u - 0.5) ** 2 + (9 * u * u) ** 2 - 2 * RISE, 0.1, 1))
    assert run(job | {"fit": {"k": [0, None]}}).fit.intervals["k"] == [pytest.approx(low, rel=0.01), None]
    assert run(job | {"fit": {"k": [0, 20]}}).fit.intervals["k"][1] == 20


def test_only_the_parameters_that_are_confounded_lose_their_errors():
    model = {"parameters": {"a": 50, "b": 100, "q": 1000}, "observation_covariance": "r", "definitions": {"r": "a * b"}}
    result = run(nile(model=model, fit={name: [0, None] for name in "abq"}))
    plain = run(nile(fit={name: [0, None] for name in "qr"})).fit
    assert [warning.code for warning in result.warnings] == ["fit_not_identified"]
    assert result.fit.standard_errors == {
        "a": None,
        "b": None,
        "q": pytest.approx(plain.standard_errors["q"], rel=0.03),
    }
    assert result.fit.derived["r"].interval == pytest.approx(plain.intervals["r"], rel=0.02)
    assert result.fit.correlation[2] == [None, None, 1]


@pytest.mark.parametrize("low", [0, 1e-9])
def test_a_noise_level_that_ends_at_zero_is_reported_as_that(low):
    job = random_walk(
        model={"diffusion": "s", "parameters": {"q": 1}, "definitions": {"s": "q"}}, fit={"q": [low, None]}
    )
    result = run(changed(job, observations={"times": None, "values": [1, -1] * 10}))
    [warning] = result.warnings[:1]
    assert (result.fit.parameters["q"], warning.code) == (low, "fit_at_zero")
    assert "without that noise" in warning.message
    assert not any("widen" in each.message.lower() for each in result.warnings)
    assert result.fit.intervals["q"][0] == low < 0.01 < result.fit.intervals["q"][1]


def test_particles_give_the_interval_of_a_poisson_mean():
    counts, noise = [3, 0, 4, 2, 1], {"observation_covariance": None, "observation_noise": {"distribution": "poisson"}}
    job = sample_of(counts, noise | {"parameters": {"mu": 9}}, {"mu": [0, None]}, method=plan(1, [32], 2))
    ends = [optimize.brentq(lambda mu: 5 * (mu - 2) - 10 * np.log(mu / 2) - RISE, 2, end) for end in (0.1, 9)]
    assert run(job).fit.intervals["mu"] == pytest.approx(ends, rel=0.03)


def test_with_parameters_for_each_series_intervals_follow_the_curvature():
    model = {"parameters": {"mu": 0, "b": 0}, "observe": ["x + b * t"], "definitions": {"twice": "2 * b", "own": "mu"}}
    job = sample_of([1, 3, 7, 8], model, {"mu": [-50, 50], "b": [-50, 50]}, fit_each=["mu"], method=KALMAN)
    fit = run(changed(job, observations={"series": [*"aabb"], "times": [0, 1, 0, 1]})).fit
    assert fit.intervals["b"] == pytest.approx([1.5 - 1.96, 1.5 + 1.96], abs=0.01)
    assert fit.series["b"].intervals["mu"] == pytest.approx(6.75 + np.array([-1.96, 1.96]) * 0.75**0.5, abs=0.01)
    assert {name: own.interval for name, own in fit.derived.items()} == {
        "twice": pytest.approx([-0.92, 6.92], abs=0.02)
    }
    assert fit.aic == pytest.approx(6 + 4 * np.log(2 * np.pi) + 0.25, abs=1e-3)


def test_intervals_that_do_not_fit_in_the_budget_are_left_out_openly():
    job, found = nile(fit={name: [0, None] for name in "qr"}), set()
    for seconds in np.arange(0.02, 0.12, 0.01):
        result = solve(admit(job, Context(limits={"max_work_seconds": seconds})), 1, None)
        found.add((*(warning.code for warning in result.warnings), len(result.fit.intervals) == 2))
    assert ("fit_intervals_unfinished", False) in found
    assert found <= {("fit_intervals_unfinished", False), ("fit_not_converged", False), (True,)}
