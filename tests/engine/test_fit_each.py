"""Parameters that series share while each has others of its own, against the restricted likelihood (REML)."""

import numpy as np
import pytest
from scipy import optimize, stats

from mlenkf_engine import run
from tests.jobs import random_walk

OPEN, POSITIVE = [None, None], [0, None]
RISE = stats.chi2.ppf(0.95, 1) / 2


def panel(values, model, prior, fit, fit_each):
    """Each series is read at the times 1, 2, 3 and so on."""
    rows = {
        "series": [label for label, own in enumerate(values) for _ in own],
        "times": [row + 1 for own in values for row in range(len(own))],
        "values": np.concatenate(values),
    }
    return random_walk(model=model, prior=prior, observations=rows, fit=fit, fit_each=fit_each)


def lines(values, fit_each=("a", "b"), **bounds):
    model = {"parameters": {"a": 0, "b": 1, "s": 1}, "diffusion": 0, "observe": ["x + a + b * t"]}
    fit = {"a": [-30, 30], "b": [-30, 30], "s": POSITIVE} | bounds
    return panel(values, model | {"observation_covariance": "s^2"}, {"covariance": 0}, fit, [*fit_each])


def noisy_lines(lengths):
    generator = np.random.default_rng(0)
    return [generator.normal(generator.normal() * np.arange(1, n + 1), 0.5) for n in lengths]


def squares_about_a_polynomial(values, degree):
    times = np.arange(1, len(values) + 1)
    return np.sum((values - np.polyval(np.polyfit(times, values, degree), times)) ** 2)


def restricted_cost(values, terms, covariance):
    """Of series (S, n) whose means are any combination of the terms (n, K)."""
    weights = np.linalg.inv(covariance)
    information = terms.T @ weights @ terms
    projection = weights - weights @ terms @ np.linalg.solve(information, terms.T @ weights)
    determinants = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1]
    return (len(values) * determinants + np.sum(values @ projection * values)) / 2


def codes(result):
    return {warning.code for warning in result.warnings}


def test_a_hundred_decays_of_three_rows_give_the_true_noise():
    generator, times = np.random.default_rng(0), np.arange(1, 4)
    rates = np.exp(generator.normal(np.log(0.3), 0.3, (100, 1)))
    values = generator.normal(10 * np.exp(-rates * times), 0.5)
    model = {"parameters": {"k": 0.3, "s": 0.5}, "drift": ["-k * x"], "diffusion": 0, "observation_covariance": "s^2"}
    fit = run(panel(values, model, {"mean": [10], "covariance": 0}, {"k": [0.01, 2], "s": [0.01, 5]}, ["k"])).fit
    assert fit.intervals["s"][0] < 0.5 < fit.intervals["s"][1]
    assert fit.standard_errors["s"] == pytest.approx(fit.parameters["s"] / np.sqrt(2 * 200), rel=0.01)


def test_the_noise_counts_only_the_readings_that_are_left_over():
    """Two of the series are too short to leave any."""
    values, freedom = noisy_lines([1, 2, 3, 5]), 4
    deviation = np.sqrt(sum(squares_about_a_polynomial(own, 1) for own in values if len(own) > 2) / freedom)
    low, high = (
        deviation * optimize.brentq(lambda r: freedom * (np.log(r) + (r**-2 - 1) / 2) - RISE, 1, end)
        for end in (0.1, 20)
    )
    fit = run(lines(values)).fit
    assert fit.parameters["s"] == pytest.approx(deviation, rel=1e-3)
    assert fit.intervals["s"][0] <= low
    assert fit.intervals["s"][1] == pytest.approx(high, rel=0.03)


def test_an_own_interval_does_not_depend_on_how_small_the_starting_value_is():
    values = 100 * np.random.default_rng(0).normal(size=(8, 4))
    model = {"parameters": {"m": 1, "s": 100}, "diffusion": 0, "observation_covariance": "s^2"}
    result = run(panel(values, model, {"mean": ["m"], "covariance": 0}, {"m": [None, None], "s": POSITIVE}, ["m"]))
    reach = 1.96 * values.var(axis=1, ddof=1).mean() ** 0.5 / 2
    found = [own.intervals["m"] for own in result.fit.series.values()]
    np.testing.assert_allclose(found, values.mean(axis=1)[:, None] + [-reach, reach], atol=0.01 * reach)


def test_a_parameter_on_its_bound_absorbs_no_noise():
    values = noisy_lines([3] * 10)
    degrees = [int(own[-1] > own[0]) for own in values]
    squares = sum(map(squares_about_a_polynomial, values, degrees))
    assert 0 < sum(degrees) < 10
    assert run(lines(values, b=[0, 30])).fit.parameters["s"] ** 2 == pytest.approx(
        squares / (20 - sum(degrees)), rel=2e-3
    )


def test_without_a_reading_to_spare_the_noise_has_no_interval():
    result = run(lines(noisy_lines([2, 2]), s=[0.01, 9]))
    assert result.fit.intervals["s"] == [None, None]
    assert "fit_not_identified" in codes(result)


def test_a_shared_slope_gets_its_error_from_the_corrected_noise():
    values = np.random.default_rng(1).normal(2 * np.arange(1, 4), 0.5, (12, 3))
    terms = np.column_stack([np.kron(np.eye(12), np.ones((3, 1))), np.tile([1, 2, 3], 12)])
    weights, [squares], *_ = np.linalg.lstsq(terms, values.ravel())
    result = run(lines(values, ["a"]))
    assert result.fit.parameters == pytest.approx({"b": weights[-1], "s": np.sqrt(squares / 24)}, rel=1e-3)
    assert result.fit.standard_errors["b"] == pytest.approx(np.sqrt(squares / 24 / 24), rel=0.01)
    assert "fit_short_series" not in codes(result)


def reverting(prior):
    """Twenty short series that revert to means of their own, their covariance, and the job."""
    generator, lags = np.random.default_rng(3), np.abs(np.subtract.outer(range(8), range(8)))

    def covariance(k, q):
        return q**2 / (2 * k) * np.exp(-k * lags)

    values = generator.multivariate_normal(np.zeros(8), covariance(0.5, 1), 20) + generator.normal(0, 1, (20, 1))
    model = {"parameters": {"k": 1, "q": 1, "mu": 0}, "drift": ["k * (mu - x)"], "diffusion": "q"}
    fit = {"k": [0.05, 5], "q": [0.1, 5], "mu": [-9, 9]}
    return values, covariance, panel(values, model | {"observation_covariance": 1e-8}, prior, fit, ["mu"])


def test_a_shared_rate_of_reversion_is_corrected_with_the_noise():
    values, covariance, job = reverting({"mean": "mu", "covariance": "q^2 / (2 * k)"})
    best = optimize.minimize(
        lambda logs: restricted_cost(values, np.ones((8, 1)), covariance(*np.exp(logs))), np.zeros(2)
    )
    result = run(job)
    assert [*result.fit.parameters.values()] == pytest.approx(np.exp(best.x), rel=2e-3)
    assert "fit_short_series" not in codes(result)


def test_a_rate_that_also_moves_the_mean_is_said_to_be_biased():
    *_, job = reverting({"time": 1, "mean": [0], "covariance": 2})
    del job["fit"]["q"]
    [message] = [each.message for each in run(job).warnings if each.code == "fit_short_series"]
    assert "'k' may be biased" in message
