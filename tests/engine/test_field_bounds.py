"""Fields keep their bounds as states do, or say that they did not."""

import numpy as np
import pytest
from scipy import stats

from mlenkf_engine import run
from tests.jobs import assert_within_sampling_error, changed, field, plan

POSITIVE = {"u": [0, None]}
WIDE = {"points": 8, "noise_length": 0.3}


def codes(result):
    return [warning.code for warning in result.warnings]


def square_root_field(drift="0.1 - u", **rest):
    return field(drift, mean=0.1, diffusion="1.2 * sqrt(u)", bounds=POSITIVE, space=WIDE, **rest)


def test_square_root_noise_keeps_its_mean():
    """Each point is a Cox-Ingersoll-Ross process that starts at its mean."""
    result = run(square_root_field(method={"relative_tolerance": 0.04}))
    assert result.accuracy.met
    assert np.abs(result.mean - 0.1).max() < 2 * result.accuracy.tolerance[0]
    assert np.sqrt(result.variance) == pytest.approx(0.24951, rel=0.1)


# Each is a model, its start, and the mean of its field at t = 1.
MEANS = {
    "a square root under diffusion": ("0.05 * diff(u, x, 2) + 0.1 - u", "1.2 * sqrt(u)", [0, None], 0.1, 0.1),
    "an upper bound": ("0.9 - u", "1.2 * sqrt(1 - u)", [None, 1], 0.9, 0.9),
    "a bound that is no round number": ("0", "sqrt(1.7 * (u - 0.3))", [0.3, None], 0.4, 0.4),
    "two absorbing bounds": ("0", "sqrt(u * (1 - u))", [0, 1], 0.2, 0.2),
    "noise in proportion": ("-u", "0.8 * u", [0, None], 1, np.exp(-1)),
    "reflection": ("0", 1, [0, None], 0, (2 / np.pi) ** 0.5),
    "reflection against a drift": ("-4", 1, [0, None], 0, 1 / 8),
    "a sink that diffusion refills": ("diff(u, x, 2) + 40 * cos(2*pi*x)", 0.01, [0, None], 2, 2),
}


@pytest.mark.parametrize("name", MEANS)
def test_long_steps_add_no_mass_at_a_bound(name):
    drift, diffusion, bounds, start, exact = MEANS[name]
    method = plan(1 / 8, [200], grid=16)
    result = run(field(drift, mean=start, diffusion=diffusion, bounds={"u": bounds}, space=WIDE, method=method))
    assert_within_sampling_error(result.mean.mean(), exact, result.standard_error.mean(), bias=0.002)


def test_a_prior_and_an_update_move_members_onto_the_bound_which_sensors_then_keep():
    job = field("0", bounds=POSITIVE, times=[1, 2], method=plan(1, [500], grid=16), observation_covariance=1e-4)
    job["prior"]["covariance"], job["observations"]["values"] = 1, [None, -1]
    result = run(job | {"statistics": {"expectations": {"root": "at(sqrt(u), 0.5)"}}})
    assert_within_sampling_error(result.mean[0], stats.norm.pdf(0), result.standard_error[0])
    assert result.expectations["root"].value == pytest.approx([0.4111, 0], abs=0.03)


def test_a_field_that_every_member_has_left_for_its_bound_is_not_vouched_for():
    job = field("-8 * u", mean=0.05, diffusion="1.5 * sqrt(u)", bounds=POSITIVE, times=[1.5], space=WIDE)
    job["method"]["relative_tolerance"] = 0.2
    result = run(job)
    assert not result.accuracy.met
    assert "Every member ran onto a bound" in " ".join(warning.message for warning in result.warnings)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_plan_whose_cut_off_adds_mass_says_how_much(sign):
    bounds = {"u": [0, None] if sign > 0 else [None, 0]}
    job = field("-diff(u, x)", mean=f"{sign} * (abs(x - 0.5) < 0.25)", bounds=bounds)
    job = changed(job, method=plan(1 / 32, [2], 1, grid=32), statistics={"expectations": {"mass": "integral(u)"}})
    result = run(job)
    added, tolerance = abs(result.expectations["mass"].value[0]) - 0.5, 2e-5 * np.sqrt(np.mean(result.mean**2))
    assert codes(result) == ["field_cut_off"]
    assert f"about {added / tolerance:.2g} times" in result.warnings[0].message


def test_a_cut_off_that_matters_is_never_met():
    result = run(square_root_field("0.1 - u - diff(u, x)", method={"max_seconds": 1e-3}))
    assert not result.accuracy.met
    assert "field_cut_off" in codes(result)


@pytest.mark.parametrize(
    ("drift", "boundary"),
    [("0.01 * diff(u, x, 2) - 1", "periodic"), ("diff(u, x, 2)", {"u": {"x": [{"slope": 1}, {"slope": 0}]}})],
)
def test_a_cut_that_belongs_to_the_equation_gives_no_warning(drift, boundary):
    result = run(field(drift, boundary, mean=0.1, bounds=POSITIVE, method=plan(1 / 8, [2], 1, grid=32)))
    assert not result.mean.any()
    assert not result.warnings
