"""Steps that follow the equation: implicit and adaptive ones, and exact ones."""

import numpy as np
import pytest
from scipy import special
from scipy.integrate import solve_ivp

from benchmarks.problems import rms
from mlenkf_engine import FilterError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import (
    KALMAN,
    assert_met,
    assert_within_sampling_error,
    changed,
    nile,
    oscillator,
    plan,
    refusal_of,
    robertson,
    unread,
)

PLAN_FIELDS = {"scheme", "step", "first_step", "members", "replicas", "seed"}


def radau(slope, start, time):
    return solve_ivp(lambda _, u: slope(*u), (0, time), start, "Radau", rtol=1e-9, atol=1e-14).y[:, -1]


def kinetics(x, y, z):
    return [-0.04 * x + 1e4 * y * z, 0.04 * x - 1e4 * y * z - 3e7 * y * y, 3e7 * y * y]


def test_robertsons_reactions():
    result = run(robertson())
    assert result.accuracy.met
    assert result.mean[-1, 0] == pytest.approx(0.7158, abs=1e-4)
    assert (result.plan.scheme, result.plan.levels[0].cost < 1000) == ("rosenbrock", True)


def test_they_run_over_twelve_decades_of_time():
    job = robertson(prior={"covariance": 0}, observations={"times": [1e-3, 1e3, 1e9], "values": [None] * 3})
    np.testing.assert_allclose(run(job).mean[-1], radau(kinetics, [1, 0, 0], 1e9), rtol=1e-3)


def test_van_der_pols_relaxation_oscillation():
    result = run(unread(["y", "1000 * (1 - x^2) * y - x"], 0, [2, 0], times=[1500]))
    assert_met(result, radau(lambda x, y: [y, 1000 * (1 - x * x) * y - x], [2, 0], 1500))


@pytest.mark.parametrize(
    ("job", "mean", "deviation"),
    [
        (unread("-1e6 * (x + x^3)", 1, 1, 0.01, [1, 2]), 0, 2e6**-0.5),
        (unread("-1e5 * (2 + sin(t)) * (x - 1)", 1, times=[10]), 1, (2e5 * (2 + np.sin(10))) ** -0.5),
        (unread(["y", "-1e4 * (x + y + 1e-20 * x^3)"], [0, 1e4], times=[9]), 0, [0.5**0.5, 5e3**0.5]),
        (unread("5 * x * (1 - x)", "0.2 * x", 0.5, 1e-4, [100]), 0.996, (0.996 * 0.004) ** 0.5),
    ],
    ids=["cubic", "a rate that varies", "overdamped", "logistic"],
)
def test_fast_fluctuations_keep_their_variance_in_long_steps(job, mean, deviation):
    result = run(job)
    assert_met(result, mean, deviation)
    assert result.plan.levels[0].cost < 2000


def test_a_slow_state_feels_the_mean_square_of_a_fast_one():
    job = unread(["y^2 - x", "-1e9 * y"], [0, 2e9**0.5], 0, [1, 1], method=plan(0.01, [500], scheme="rosenbrock"))
    result = run(job)
    assert_within_sampling_error(result.mean[0, 0], -np.expm1(-1), result.standard_error[0, 0], bias=1e-3)


@pytest.mark.parametrize("variance", [0, 0.01])
def test_no_step_jumps_over_a_narrow_barrier(variance):
    result = run(unread("1 - 3 * exp(-((x - 5) / 0.05)^2)", 0, 0, variance, [10]))
    assert result.mean.item() == pytest.approx(5 - 0.05 * np.log(3) ** 0.5, abs=1e-4)


@pytest.mark.parametrize(
    ("diffusion", "time", "deviation"),
    [("cos(x)", 1000, np.pi / 2), ("1.1 + sin(5 * x)", 100, (100 * 0.21**1.5 / 1.1) ** 0.5)],
    ids=["trapped between two zeros", "slowed by its minima"],
)
@pytest.mark.parametrize("scheme", ["auto", "rosenbrock"])
def test_no_step_averages_over_the_noises_landscape(diffusion, time, deviation, scheme):
    assert_met(run(unread("0", diffusion, times=[time], method={"scheme": scheme})), 0, deviation)


def test_a_wide_prior_on_a_cubic_drift():
    """x' = -x^3 takes every member that starts far out to 1 / sqrt(2 t)."""
    result = run(unread("-x^3", 0, 1, 1e10, [2], method={"tolerance": 0.02}))
    assert_met(result, 0, 0.5)


def test_a_periodic_drift_slows_diffusion_as_lifson_and_jackson_found():
    assert_met(run(unread("-3 * sin(3 * x)", 1, times=[200])), 0, 200**0.5 / special.i0(2))


@pytest.mark.parametrize("job", [robertson(), oscillator(method={"seed": 1})], ids=["rosenbrock", "exact"])
def test_the_plan_repeats_the_numbers(job):
    result = run(job, threads=1)
    given = result.plan.model_dump(include=PLAN_FIELDS)
    np.testing.assert_array_equal(run(job | {"method": given}, threads=3).mean, result.mean)


def test_pairs_share_the_adapted_steps_and_telescope():
    method = plan(99, [64, 32, 32], scheme="rosenbrock", sampling="auto")
    levels, coarsest = run(robertson(method=method)), run(robertson(method=method | {"members": [64]}))
    finest = run(robertson(method=method | {"step": 0.1, "members": [64]}))
    assert rms(levels.mean - finest.mean) < 0.05 * rms(coarsest.mean - finest.mean)
    assert levels.plan.levels[2].variance < 1e-6 * levels.plan.levels[0].variance


def test_a_child_adapts_its_own_steps_and_is_as_accurate():
    parent = run(robertson(keep_state=True, observations={"times": [0.4, 4], "values": [0.985, 0.906]}))
    child = run({"observations": {"times": [40], "values": [0.716]}}, continue_from=parent)
    assert child.plan.scheme == "rosenbrock"
    assert_met(run(robertson()), child.mean[0], child.variance[0] ** 0.5)


def test_a_rate_of_a_stiff_equation_is_fitted():
    times = [1, 3, 10, 30]
    readings = [radau(kinetics, [1, 0, 0], time)[0] for time in times]
    model = {"parameters": {"k": 0.03}, "drift": ["-k*x + 1e4*y*z", "k*x - 1e4*y*z - 3e7*y^2", "3e7*y^2"]}
    fit = run(robertson(model=model, observations={"times": times, "values": readings}, fit={"k": [0.01, 0.1]})).fit
    assert fit.converged
    assert fit.parameters["k"] == pytest.approx(0.04, abs=0.1 * fit.standard_errors["k"])


def test_a_plan_whose_adapted_steps_exceed_the_work_limit_fails():
    problem = admit(
        robertson(method=plan(99, [20_000], scheme="rosenbrock")), Context(limits={"max_work_seconds": 0.1})
    )
    with pytest.raises(FilterError, match="--max-work-seconds") as failure:
        solve(problem, None, None)
    assert failure.value.code == "too_much_work"


@pytest.mark.parametrize("observe", [["x", [0.5, 1]], ["x", "tanh(v)"]])
def test_a_long_gap_in_a_linear_equation_is_one_step(observe):
    job = oscillator(model={"observe": observe}, observations={"times": [1, 1e12], "values": [[1, 0], None]})
    result, exact = run(job | {"method": {"seed": 1}}), run(changed(job, model={"observe": ["x", "v"]}))
    assert (result.plan.scheme, result.plan.levels[0].cost) == ("exact", 2)
    assert_met(result, exact.mean[-1], exact.variance[-1] ** 0.5)


@pytest.mark.parametrize("method", [KALMAN, {"seed": 1}])
def test_a_stiff_linear_equation_follows_its_forcing(method):
    result = run(unread("-1e6 * (x - sin(t)) + cos(t)", 1, times=[1, 100]) | {"method": method})
    np.testing.assert_allclose(result.mean[:, 0], np.sin([1, 100]), atol=1e-9)
    np.testing.assert_allclose(result.variance, 5e-7, rtol=1e-7)


def test_exact_steps_continue_bit_for_bit():
    method = plan(1, [64, 32], 3, scheme="exact", sampling="auto")
    rows = oscillator()["observations"]
    parent = run(oscillator(method=method, keep_state=True, observations={name: rows[name][:4] for name in rows}))
    child = run({"observations": {name: rows[name][4:] for name in rows}}, continue_from=parent)
    np.testing.assert_array_equal(child.mean, run(oscillator(method=method)).mean[4:])


@pytest.mark.parametrize("method", [{"seed": 1}, plan(1, [20], 2)])
def test_a_linear_model_is_fitted_by_its_exact_likelihood(method):
    job = nile(fit={"q": [0, 1e6], "r": [1, 1e7]})
    assert run(job | {"method": method}).fit.parameters == run(job).fit.parameters


@pytest.mark.parametrize(
    ("job", "field"),
    [
        (robertson(method={"scheme": "exact"}), "model.drift[0]"),
        (robertson(method=plan(1, [9], scheme="rosenbrock", first_step=0.1)), "method.first_step"),
        (
            oscillator(method={"scheme": "exact", "allocation": "theorem", "tolerance": 1, "step": 1}),
            "method.allocation",
        ),
        (
            {**robertson(method={"scheme": "rosenbrock"}), "prior": {"mean": 0, "covariance": 1}}
            | {"model": {"preset": "lorenz96", "size": 300, "observe": ["x0"], "observation_covariance": 1}},
            "method.scheme",
        ),
    ],
)
def test_refusals(job, field):
    assert refusal_of(job).field == field
