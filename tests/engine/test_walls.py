"""Boundaries that depend on the fields, against closed forms and eigenmodes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

from benchmarks.claims import fields as claims
from benchmarks.eigenmodes import Exchange
from benchmarks.field_accuracy import CASES
from benchmarks.problems import rms
from mlenkf_engine import FilterError, run
from tests.engine.test_field_schemes import SQUARE, error_of
from tests.jobs import assert_within_sampling_error, changed, field, plan, refusal_of

pi, exp, sin, cos = np.pi, np.exp, np.sin, np.cos


def slopes(low, high):
    return [{"slope": low}, {"slope": high}]


def rod(low, high, mean=0, drift="diff(u, x, 2)", **rest):
    return field(drift, {"u": {"x": slopes(low, high)}}, mean, **rest)


def exchanging(rate, power=1):
    """Its solution is exp(x + t/2), however strong the exchange is."""
    excess = f"{rate} * (u^{power} - exp(x + t/2)^{power})"
    job = rod(f"u + {excess}", f"u - {excess}", "exp(x)", "0.5 * diff(u, x, 2)")
    return job, lambda x: exp(x + 0.5)


def on_both_axes(rate, drift="0.25 * laplacian(u)", power=1):
    excess = f"{rate} * (1 + x * y) * (u^{power} - exp(x + y + t/2)^{power})"
    ends = slopes(f"u + {excess}", f"u - {excess}")
    return field(drift, {"u": {"x": ends, "y": ends}}, "exp(x + y)", space=SQUARE), lambda x, y: exp(x + y + 0.5)


# Each is a job without noise that ends at t = 1, and its solution there.
SOLUTIONS = {
    "a mild exchange": exchanging(2),
    "an exchange as fast as a cell": exchanging(150),
    "a strong exchange": exchanging(1e9),
    "radiation": exchanging(0.3, power=4),
    "strong radiation": exchanging(1e6, power=4),
    "an exchange that changes with time": exchanging("(5 + 4 * sin(9*t))"),
    "two axes": on_both_axes(2),
    "strong radiation on two axes": on_both_axes(1e4, power=4),
    "a wall along a ring": (
        field(
            "0.02 * laplacian(u)",
            {"u": {"x": "periodic", "y": slopes(0, "-tan(1) / 2 * u")}},
            "sin(2*pi*x) * cos(y/2)",
            space=SQUARE,
        ),
        lambda x, y: exp(-0.02 * (4 * pi**2 + 0.25)) * sin(2 * pi * x) * cos(y / 2),
    ),
    "two fields that exchange fast through a wall": (
        field(
            ["0.5 * diff(u, x, 2)", "0.5 * diff(v, x, 2)"],
            {
                "u": {"x": slopes("u", "u - 1e5 * (u - v * exp(2))")},
                "v": {"x": slopes("-u", "-v + 1e5 * (u / exp(1 + t/2) - v^2 / exp(t - 2))")},
            },
            ["exp(x)", "exp(-x)"],
        ),
        lambda x: np.append(exp(x + 0.5), exp(0.5 - x)),
    ),
    "a value that follows another field": (
        field(
            ["0.5 * diff(u, x, 2)", "0.5 * diff(v, x, 2)"],
            {"u": {"x": slopes("v", "exp(2) * v")}, "v": {"x": [{"value": "u"}, {"value": "exp(t) / u"}]}},
            ["exp(x)", "exp(-x)"],
        ),
        lambda x: np.append(exp(x + 0.5), exp(0.5 - x)),
    ),
    "a wave that leaves without a reflection": (
        field(
            ["v", "0.25 * diff(u, x, 2)"],
            {"u": {"x": [{"value": "sin(-t)"}, {"slope": "-2 * v"}]}},
            ["sin(2*x)", "-cos(2*x)"],
        ),
        lambda x: np.append(sin(2 * x - 1), -cos(2 * x - 1)),
    ),
    "a fourth derivative": (
        rod(
            "0.5 * (u - exp(-0.001 * pi^4 * t))",
            "-3 * (u + exp(-0.001 * pi^4 * t))",
            "cos(pi*x)",
            "-0.001 * diff(u, x, 4)",
        ),
        lambda x: exp(-0.001 * pi**4) * cos(pi * x),
    ),
}


@pytest.mark.parametrize("name", SOLUTIONS)
def test_halving_cells_and_step_quarters_the_error(name):
    coarse, fine = (error_of(*SOLUTIONS[name], cells, cells) for cells in (24, 48))
    assert fine < 0.002
    assert fine < coarse / 3.5


def cooled(rate, x, time):
    """The series for a rod that starts at 1, with no flux at 0 and the slope -rate u at 1."""
    shapes, waves = Exchange(0, rate).modes(200, x)
    return shapes @ (shapes[0] * sin(waves) / waves * exp(-(waves**2) * time))


def assert_met(result, exact):
    assert result.accuracy.met
    assert rms(result.mean[-1] - exact) < result.accuracy.tolerance[0]


def test_a_wall_that_loses_heat_gives_the_series_solution():
    result = run(rod(0, "-0.5 * (u - 1)", space={"points": 5}))
    assert_met(result, 1 - cooled(0.5, result.grid["x"], 1))
    np.testing.assert_allclose(result.mean[0], [0.3016, 0.3109, 0.3385, 0.3838, 0.4454], atol=6e-5)


def test_the_corner_of_a_quenched_plate_is_not_left_behind():
    ends, box = slopes(0, "-1e5 * u"), {"axes": {"x": [0, 1], "y": [0, 1]}, "points": 5}
    result = run(field("0.2 * laplacian(u)", {"u": {"x": ends, "y": ends}}, 1, space=box, method={"tolerance": 1e-3}))
    along_one_axis = cooled(1e5, result.grid["x"], 0.2)
    assert_met(result, np.outer(along_one_axis, along_one_axis).ravel())


@pytest.mark.parametrize("law", ["1e6 * (1 - u^4)", "1e4 * tanh(30 * (1 - u))", "1e4 * (1 - u) / (1.01 - u)"])
def test_a_steep_law_holds_the_wall_like_a_given_value_from_a_cold_start(law):
    """Plain Newton's method would overshoot the first, cycle on the second, and cross the pole of the third."""
    result = run(
        rod(0, law, times=[0.3], bounds={"u": [None, 1]} if "/" in law else {}, method=plan(1e-3, [2], 1, grid=32))
    )
    np.testing.assert_allclose(result.mean[0], 1 - cooled(1e12, result.grid["x"], 0.3), atol=2e-3)


def test_a_wall_that_feeds_its_field_is_followed_or_fails():
    """The slope u makes cosh(k x) grow, with k tanh(k) = 1. With the slope 1e4 u it grows beyond all numbers."""
    wave = brentq(lambda k: k * np.tanh(k) - 1, 1, 2)
    result = run(rod(0, "u", f"exp({wave} * x) + exp(-{wave} * x)", method={"tolerance": 0.01}))
    assert_met(result, 2 * np.cosh(wave * result.grid["x"]) * exp(wave**2))
    with pytest.raises(FilterError, match="stopped being finite"):
        run(rod(0, "1e4 * u", 1, method=plan(0.1, [2], 1, grid=32)))


def test_readings_on_a_wall_obey_its_condition_with_an_input():
    job = rod(0, "-3 * (u - air)", times=[0.2, 0.5], observe=["at(u, 1)", "at(diff(u, x), 1)"])
    job["observations"] |= {"values": [[None, None]] * 2, "inputs": {"air": [2, 2]}}
    value, slope = run(changed(job, method=plan(0.01, [2], 1, grid=64))).signal.mean.T
    exact = np.array([2 - 2 * cooled(3, np.array([0, 1]), time)[1] for time in (0.2, 0.5)])
    np.testing.assert_allclose([value, slope], [exact, -3 * (exact - 2)], atol=2e-3)


def test_a_fit_finds_the_rate_of_exchange():
    times = [0.1, 0.2, 0.4, 0.8]
    job = rod(0, "-rate * u", 1, times=times, parameters={"rate": 1}, observe=["at(u, 1)"], observation_covariance=1e-4)
    job["observations"]["values"] = [cooled(2.5, np.array([0, 1]), time)[1] for time in times]
    result = run(changed(job, method=plan(0.02, [8], 1, grid=32)) | {"fit": {"rate": [0.1, 10]}})
    assert result.fit.parameters["rate"] == pytest.approx(2.5, rel=0.01)


def test_noise_and_readings_between_exchanging_walls_meet_the_exact_filter():
    case = replace(CASES["a mild and a strong exchange"], times=(0.3,), sensors=((0, 0), (0.6, 0), (1, 0)))
    result = run(case.job() | {"method": plan(0.03, [400, 32], grid=16)})
    mean, variance, _ = case.exact(61)
    assert_within_sampling_error(result.mean, mean, result.standard_error, bias=0.003)
    np.testing.assert_allclose(result.variance, variance, atol=4 * (2 / 6400) ** 0.5 * variance.max())


def test_a_continued_job_with_a_radiating_wall_and_a_bound_gives_the_numbers_of_the_whole_one():
    job = rod(0, "1 - u^4", 1, diffusion="sqrt(u)", bounds={"u": [0, None]}, method=plan(0.1, [32, 16], 2, grid=8))
    whole = run(job | {"observations": {"times": [0.3, 0.6], "values": [1.2, 0.1]}})
    parent = run(job | {"observations": {"times": [0.3], "values": [1.2]}, "keep_state": True})
    child = run({"observations": {"times": [0.6], "values": [0.1]}}, continue_from=parent)
    np.testing.assert_array_equal(child.mean, whole.mean[1:])


def two_fields(of_u, of_v):
    boundary = {"u": {"x": [of_u, {"slope": 0}]}, "v": {"x": [of_v, {"slope": 0}]}}
    return field(["diff(u, x, 2)", "diff(v, x, 2)"], boundary)


@pytest.mark.parametrize(
    ("job", "name", "hint"),
    [
        (two_fields({"value": "u / 2"}, {"slope": 0}), "u.x[0].value", "give the slope"),
        (two_fields({"value": "v"}, {"value": "u"}), "u.x[0].value", "write out"),
        (two_fields({"value": "1 - diff(u, x)"}, {"slope": 0}), "u.x[0].value", "solve the condition for the slope"),
        (two_fields({"slope": 0}, {"slope": "at(u, 0.5)"}), "v.x[0].slope", "its value on that wall"),
    ],
)
def test_refusals(job, name, hint):
    found = refusal_of(job)
    assert found.field == f"model.space.boundary.{name}"
    assert hint in found.message


def test_too_many_ends_that_use_other_fields_are_refused():
    names = [f"u{k}" for k in range(13)]
    boundary = {name: {"x": slopes(" + ".join(names), 0)} for name in names}
    job = field([f"diff({name}, x, 2)" for name in names], boundary, states=names, observe=["at(u0, 0)"])
    assert "use at most 12" in refusal_of(job).message


def test_levels_whose_covariance_needs_repairs_give_way_to_one():
    """With its sensor on a wall of strong exchange, three levels would miss the tolerance twice over."""
    _, job, truth = claims.draw_job(900_042)
    result = run(job | {"method": job["method"] | {"max_seconds": None}})
    assert (result.accuracy.met, result.warnings) == (True, [])
    assert max(claims.true_errors(job, result, truth).values()) < 1.5
