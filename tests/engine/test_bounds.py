"""A bound reflects, or absorbs where drift and noise vanish. A transformed state stays positive."""

import numpy as np
import pytest
from scipy import special, stats

from mlenkf_engine import FilterError, run
from mlenkf_engine.filters.ensemble.layout import machine_for
from mlenkf_engine.kernels.ensemble import evaluate
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.presets import PRESETS, example_job
from mlenkf_engine.symbolic.graph import apply, state
from mlenkf_engine.symbolic.tape import Rows, compile_tape
from tests.jobs import KALMAN, assert_met, assert_within_sampling_error, changed, plan, unread, why_not_met

POSITIVE = {"x": [0, None]}


def noncentral_gamma(count, shape, scores):
    members = np.array([np.broadcast_arrays(count, shape, scores)], dtype=float)
    tape = compile_tape({0: apply(Op.NONCENTRAL_GAMMA, *map(state, range(3)))}, Rows(0, 3, 0, 0))
    evaluate(members, machine_for(tape, 3), 0.0, np.zeros(0))
    return members[0, 0]


def test_the_square_roots_step_has_the_noncentral_chi_squared_quantiles():
    generator = np.random.default_rng(0)
    count, shape = 1.25 * generator.random((2, 4096)) ** [[3], [4]] + 1e-9
    scores = generator.normal(0, 1.5, 4096).clip(-5.5, 5.5)
    found = noncentral_gamma(count, shape, scores)
    law, visible = stats.ncx2(2 * shape, 2 * count), found > 1e-280
    np.testing.assert_allclose(law.cdf(2 * found)[visible], special.ndtr(scores)[visible], atol=1e-5)
    assert np.all((law.cdf(2e-280) > special.ndtr(scores) - 1e-5)[~visible])


@pytest.mark.parametrize(("count", "shape"), [(0.5, 0), (2, 0), (3, 0), (0, 3), (1, 2.2), (9, 0), (4, 8)])
def test_it_has_their_mean_and_variance_on_either_side_of_its_approximation(count, shape):
    found = noncentral_gamma(count, shape, special.ndtri((np.arange(2**17) + 0.5) / 2**17))
    assert (found.mean(), found.var()) == pytest.approx((count + shape, 2 * count + shape), rel=3e-3)


def test_a_rate_that_touches_zero():
    job = unread("0.2 * (0.05 - x)", "0.4 * sqrt(x)", 0.03, times=[5], bounds=POSITIVE, method={"tolerance": 5e-4})
    result = run(job | {"statistics": {"quantiles": [0.05, 0.25, 0.9]}})
    scale = 0.2 * -np.expm1(-1)
    law = stats.ncx2(0.25, 0.03 * np.exp(-1) / scale, scale=scale)
    assert law.mean() == pytest.approx(0.042642, abs=1e-6)
    assert_met(result, law.mean(), law.std())
    assert abs(result.mean.item() - law.mean()) < 5e-4
    assert law.cdf(result.quantiles.values.ravel()) == pytest.approx([0.05, 0.25, 0.9], abs=0.02)


def test_coupled_filters_that_a_long_step_puts_on_the_bound_are_not_believed():
    readings = [0.72, 0.62, 0.24, 0.15, 0.16, 0.15, 0.15, 0.19, 0.21, 0.27, 0.25, 0.23]
    job = {
        "model": {"preset": "cox_ingersoll_ross", "observation_covariance": 4e-6},
        "prior": {"mean": [0.03], "covariance": 1e-5},
        "observations": {"times": [f"1934-{month:02}-01" for month in range(1, 13)], "values": readings},
        "method": {"seed": 1},
    }
    gain = 4e-4 / (4e-4 + 4e-6)  # a month is 15 time scales, so each prediction is the stationary law
    assert_met(run(job), 0.04 + gain * (0.23 - 0.04), (gain * 4e-6) ** 0.5)


@pytest.mark.parametrize(
    ("job", "mean"),
    [
        (unread("5 * x * (1 - x)", 0, 0.5, 1e-4, [100], bounds=POSITIVE), 1),
        (unread("1 - 100 * x / (0.001 + x)", 0, 5, 0.1, [1], bounds=POSITIVE), 0.001 / 99),
        (unread("1 - 30 * sqrt(x)", 0, 5, 0.1, [10], bounds=POSITIVE), 1 / 900),
        (unread("-sqrt(x)", 0, 1, 1e-4, [1, 5], bounds=POSITIVE), 0),
    ],
    ids=["logistic", "saturated", "inflow against a root", "a tank that truly empties"],
)
def test_a_drift_that_overshoots_its_bound(job, mean):
    assert_met(run(job), mean)


@pytest.mark.parametrize("scheme", ["euler", "heun", "rk4", "rosenbrock"])
def test_reflection_under_a_constant_drift_is_exact(scheme):
    """From the wall, the state has the law of the free path's maximum."""
    x = np.linspace(0, 12, 24_001)
    mean = np.trapezoid(special.ndtr(-(x + 1) / 2**0.5) + np.exp(-x) * special.ndtr((1 - x) / 2**0.5), x)
    for sign, bounds in [(1, [0, None]), (-1, [None, 0])]:
        result = run(unread(f"{-sign / 2}", 1, times=[2], bounds={"x": bounds}, method=plan(2, [2000], scheme=scheme)))
        assert_within_sampling_error(result.mean, sign * mean, result.standard_error)


@pytest.mark.parametrize(
    ("job", "mean", "deviation"),
    [
        (unread("0", 10, 0.1, times=[4], bounds={"x": [0, 1]}), 0.5, 12**-0.5),
        (unread("-50", 1, 1, times=[4], bounds=POSITIVE), 0.01, 0.01),
        (unread("0", "x", 2, times=[10], bounds={"x": [1, 5]}), np.log(5) / 0.8, (5 - (np.log(5) / 0.8) ** 2) ** 0.5),
        (
            unread("0.1 - 0.4 * x", "sqrt(x * (1 - x))", 0.9, times=[30], bounds={"x": [0, 1]}),
            0.25,
            (0.1875 / 1.8) ** 0.5,
        ),
        (unread("0", "sqrt(x * (1 - x))", 0.3, times=[40], bounds={"x": [0, 1]}), 0.3, 0.21**0.5),
    ],
    ids=["box", "pressed to a wall", "log-normal noise in a box", "beta", "fixation"],
)
def test_stationary_laws(job, mean, deviation):
    assert_met(run(job), mean, deviation)


def test_a_bound_where_drift_and_noise_vanish_absorbs():
    job = unread("0", "sqrt(x)", 1, times=[2], bounds=POSITIVE) | {"statistics": {"expectations": {"gone": "x <= 0"}}}
    result = run(job)
    assert_met(result, 1, 2**0.5)
    assert result.expectations["gone"].value.item() == pytest.approx(np.exp(-1), abs=0.02)


def test_survivors_too_rare_to_draw_leave_the_deviation_unknown():
    result = run(unread("-x", "sqrt(x)", 1, times=[30], bounds=POSITIVE, method={"tolerance": 0.01}))
    assert "nothing shows the deviation of 'x'" in why_not_met(result)


@pytest.mark.parametrize("model", [{}, {"transform": {"x": "log"}}])
@pytest.mark.parametrize("scheme", ["heun", "rk4"])
def test_log_normal_noise_is_stepped_exactly(model, scheme):
    job = unread("0.5 * x", "2 * x", 3, times=[4], method=plan(4, [100], scheme=scheme, sampling="auto"), **model)
    found = run(job | {"statistics": {"expectations": {"log": "log(x)", "square": "(log(x / 3) + 6)^2"}}}).expectations
    assert (found["log"].value.item(), found["square"].value.item()) == pytest.approx((np.log(3) - 6, 16 * 0.99))


@pytest.mark.parametrize("scheme", ["euler", "milstein", "heun"])
@pytest.mark.parametrize(("drift", "diffusion"), [("-3 * x", "2 * x"), ("1 - 3 * x", "2 * x"), ("1 - x", "sqrt(x)")])
def test_a_transformed_state_stays_positive_in_long_steps(drift, diffusion, scheme):
    job = unread(drift, diffusion, 1, times=[1, 2], transform={"x": "log"}, method=plan(0.5, [500], 2, scheme=scheme))
    assert np.all(run(job | {"statistics": {"quantiles": [1e-6]}}).quantiles.values > 0)


def test_an_equation_that_itself_takes_a_transformed_state_below_zero_fails():
    with pytest.raises(FilterError, match="no finite logarithm"):
        run(unread("1 - x", 1, 1, times=[5], transform={"x": "log"}))


@pytest.mark.parametrize("name", [name for name, preset in PRESETS.items() if preset.never_negative])
def test_a_preset_brings_its_bounds_and_a_job_can_lift_them(name):
    states = PRESETS[name].written().states
    job = {
        "model": {"preset": name, "observation_covariance": 1},
        "prior": {"mean": 0.1, "covariance": 1},
        "observations": {"values": [None]},
        "statistics": {"quantiles": [0.1]},
        "method": plan(1, [100]),
    }
    assert not run(job).quantiles.values.any()
    assert np.all(run(changed(job, model={"bounds": {state: [None, None] for state in states}})).quantiles.values < 0)


def test_a_presets_bounds_do_not_keep_it_from_the_exact_filter():
    job = example_job("cox_ingersoll_ross")
    job["model"] = {"preset": "cox_ingersoll_ross", "parameters": {"sigma": 0}, "observation_covariance": 1e9}
    assert run(changed(job, method=KALMAN)).mean[-1, 0] == pytest.approx(0.04 - 0.01 * np.exp(-5))
