import numpy as np
import pytest

from benchmarks.problems import double_well_to_fit
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import KALMAN, changed, nile, plan, random_walk, refusal_of

BOTH = {"q": [0, 1e6], "r": [1, 1e7]}


def codes(result):
    return [warning.code for warning in result.warnings]


@pytest.mark.parametrize(
    ("start", "method"),
    [
        ({"q": 1e-3, "r": 5e6}, KALMAN),
        ({"q": 9e5, "r": 1}, KALMAN),
        ({"q": 0, "r": 10}, KALMAN),
        ({"q": 10, "r": 100}, {"seed": 1}),
        ({"q": 1e5, "r": 100}, plan(1, [100, 30], 2, sampling="auto")),
    ],
)
def test_the_nile_from_a_poor_start(start, method):
    result = run(nile(model={"parameters": start}, fit=BOTH, method=method))
    assert result.fit.parameters == {"q": pytest.approx(1469.1, rel=0.02), "r": pytest.approx(15099, rel=0.01)}
    assert result.fit.converged
    assert result.warnings == []
    assert result.log_likelihood == pytest.approx(-641.585578, abs=1e-3)


def test_estimates_and_standard_errors_of_a_normal_sample():
    values = np.random.default_rng(0).normal(-3, 2, 200)
    job = random_walk(
        model={"parameters": {"mu": 0, "s": 1}, "diffusion": 0, "observation_covariance": "s^2"},
        prior={"mean": "mu", "covariance": 0},
        observations={"times": None, "values": values},
        fit={"mu": [-100, 100], "s": [0, 50]},
    )
    fit, deviation = run(job).fit, values.std()
    assert fit.parameters == pytest.approx({"mu": values.mean(), "s": deviation}, abs=2e-3)
    assert fit.standard_errors == pytest.approx({"mu": deviation / 200**0.5, "s": deviation / 20}, rel=0.01)


def test_the_double_wells_drift_and_noise():
    fit = run(double_well_to_fit(200, seed=1)).fit
    assert fit.converged
    for name, truth in {"a": 1, "s": 0.5}.items():
        assert abs(fit.parameters[name] - truth) < 3 * fit.standard_errors[name] < truth


def test_a_search_that_ends_at_the_edge_of_stability_goes_on_with_shorter_steps():
    """With the steps planned at the start, a rare member overflows for any a above 1.32."""
    job = double_well_to_fit(500, seed=4)
    fit, fine = (run(job | {"method": method}).fit for method in ({"seed": 1}, plan(0.1, [1024], 2, sampling="auto")))
    for name, value in fine.parameters.items():
        assert fit.parameters[name] == pytest.approx(value, abs=0.25 * fit.standard_errors[name])


def test_a_fit_that_ends_on_a_bound_says_so():
    result = run(nile(model={"parameters": {"q": 100, "r": 1e4}}, fit={"q": [1, 500], "r": [1, 1e7]}))
    assert (result.fit.parameters["q"], result.fit.standard_errors["q"]) == (500, None)
    assert result.fit.standard_errors["r"] > 0
    assert codes(result) == ["fit_on_bound"]


def test_parameters_that_the_readings_cannot_tell_apart():
    model = {"parameters": {"a": 50, "b": 100, "q": 1469}, "observation_covariance": "a * b"}
    result = run(nile(model=model, fit={"a": [1, 1e4], "b": [1, 1e4]}))
    assert codes(result) == ["fit_not_identified"]
    assert result.fit.standard_errors == {"a": None, "b": None}


def test_a_fit_that_runs_out_of_work_says_so():
    job = nile(model={"parameters": {"q": 1, "r": 1}}, fit=BOTH)
    result = solve(admit(job, Context(limits={"max_work_seconds": 0.005})), None, None)
    assert not result.fit.converged
    assert "fit_not_converged" in codes(result)


def test_a_fit_shows_progress_and_can_be_stopped(monkeypatch):
    monkeypatch.setattr("mlenkf_engine.filters.thread_pool._REPORT_EVERY", 1e-4)  # or a fast machine is done first

    def stop_once_it_moves(share):
        if share > 0.1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(nile(fit=BOTH, method=plan(1, [2000])), progress=stop_once_it_moves)


def test_a_child_goes_on_with_the_fitted_values():
    parent = run(nile(model={"parameters": {"q": 10, "r": 100}}, fit=BOTH, keep_state=True))
    child = run({"observations": {"times": [1971], "values": [None]}}, continue_from=parent)
    assert child.variance[0] - parent.variance[-1] == pytest.approx(parent.fit.parameters["q"])


@pytest.mark.parametrize(
    ("sections", "field"),
    [
        ({"fit": {"s": [0, 1]}}, "fit.s"),
        ({"fit": {"q": [0, 1]}}, "fit.q"),
        ({"fit": {"q": [1e4, 0]}}, "fit.q"),
        ({"model": {"parameters": {"q": 1, "r": 1, "c": 0}}, "fit": {"c": [0, 1]}}, "fit.c"),
        (
            {"model": {"parameters": {"q": 1, "r": 1, "c": 0}, "drift": ["c * level^2"]}, "fit": {"c": [0, 1]}},
            "model.drift[0]",
        ),
    ],
)
def test_refusals(sections, field):
    assert refusal_of(nile(**sections)).field == field


def test_trials_side_by_side_give_the_same_fit():
    job = double_well_to_fit(120, seed=3)
    job = changed(job, model={"parameters": {"a": 0.8, "s": 0.6}}, fit={"a": [0, 3], "s": [0, 2]})
    assert run(job, threads=1).fit == run(job, threads=3).fit


@pytest.mark.parametrize("edge", [-0.9, -0.1, 0.7, 1.9])
def test_a_search_keeps_what_it_gained_before_its_trials_failed(edge):
    """The cost falls towards 2, but the model is undefined from the edge on."""
    model = {"parameters": {"mu": -1}, "diffusion": 0}
    prior = {"mean": f"mu + 1e-30 * sqrt({edge} - mu)", "covariance": 0}
    assert edge - 0.01 < run(random_walk(model=model, prior=prior, fit={"mu": [-5, 5]})).fit.parameters["mu"] <= edge


@pytest.mark.parametrize(
    ("series", "seed", "start"),
    [(8, 1, {"a": 0.4, "s": 1}), (0, 0, {"a": 3, "s": 1.5})],
    ids=["before the optimum", "at the start"],
)
def test_a_planned_fit_gets_past_steps_that_are_unstable(series, seed, start):
    fit = run(changed(double_well_to_fit(500, series), model={"parameters": start}, method={"seed": seed})).fit
    for name, truth in {"a": 1, "s": 0.5}.items():
        assert fit.parameters[name] == pytest.approx(truth, abs=3 * fit.standard_errors[name])
