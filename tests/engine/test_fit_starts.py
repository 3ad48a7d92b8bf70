"""A fit finds the best of several optima, and says how it is getting on."""

import numpy as np
import pytest

from benchmarks.problems import cycle_to_fit
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.presets import PRESETS, example_job
from mlenkf_engine.solving import solve
from tests.jobs import changed, nile, random_walk


@pytest.mark.parametrize(("period", "start", "bounds"), [(17.3, 60, [2.5, 100]), (5.3, 3, [2, None])])
def test_a_cycle_of_unknown_period(period, start, bounds):
    fit = run(cycle_to_fit(period, 150, start, bounds)).fit
    assert abs(fit.parameters["period"] - period) < 4 * fit.standard_errors["period"] < period / 20


def test_lotka_volterra_from_far_away():
    truth, rates = PRESETS["lotka_volterra"].parameters, ["alpha", "beta", "gamma", "delta"]
    job = changed(example_job("lotka_volterra"), model={"parameters": dict.fromkeys(rates, 1)}, method={"seed": 1})
    fit = run(job | {"fit": {name: [0, None] for name in rates}}).fit
    for name in rates:
        assert abs(fit.parameters[name] - truth[name]) < 4 * fit.standard_errors[name] < truth[name]


def test_a_start_at_which_the_filter_fails_is_given_up():
    """x = 1 / (1 - k t) is infinite before the last row if k is 1."""
    model = {"drift": ["k * x^2"], "diffusion": 0, "parameters": {"k": 1}, "observe": ["2 * x"]}
    job = random_walk(model=model, prior={"mean": 1, "covariance": 0}, observations={"values": [2, 2.5, 10 / 3]})
    assert run(changed(job, fit={"k": [0, 5]}, method={"seed": 1})).fit.parameters["k"] == pytest.approx(0.2, abs=0.003)


def test_exact_readings_leave_an_ensembles_likelihood_smooth():
    job = changed(example_job("cox_ingersoll_ross"), model={"observation_covariance": 0})
    job["method"] = {"step": 1, "members": [256], "seed": 1}
    found = [run(changed(job, model={"parameters": {"kappa": 0.5 + k * 1e-4}})).log_likelihood for k in range(4)]
    assert np.abs(np.diff(found, 2)).max() < 1e-6


def test_progress_moves_all_the_way_with_the_best_values(monkeypatch):
    monkeypatch.setattr("mlenkf_engine.filters.thread_pool._REPORT_EVERY", 0)
    monkeypatch.setattr("mlenkf_engine.filters.kalman.filter._MOST_ROWS_AT_ONCE", 20)  # as in a long series
    shares, bests = [], []
    problem = admit(nile(model={"parameters": {"q": 1, "r": 1}}, fit={"q": [0, None], "r": [0, None]}))
    result = solve(problem, 1, shares.append, on_best=bests.append)
    assert shares == sorted(shares)
    assert 0.9 < shares[-1] < 1
    assert np.abs(shares - np.linspace(0, 1, len(shares))).max() < 0.4
    assert bests[-1].parameters == pytest.approx(result.fit.parameters, rel=0.01)
    assert bests[0].log_likelihood < bests[-1].log_likelihood == pytest.approx(result.log_likelihood, abs=1e-3)
