"""Filtering fields: against their exact filter in eigenmodes, and with the rest of a job."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.eigenmodes import LinearField
from benchmarks.field_accuracy import CASES, shares_of_the_limits
from benchmarks.problems import rms
from mlenkf_engine import FilterError, run
from tests.jobs import assert_within_sampling_error, changed, field, plan, refusal_of

RING = CASES["periodic"]
LEVELS = plan(0.25, [400, 64, 32], grid=16, sampling="auto")


def of_ring(method=LEVELS, **sections):
    return changed(RING.job(), method=method, **sections)


@pytest.mark.parametrize("name", CASES)
def test_a_tolerance_is_met_against_the_exact_filter(name):
    case = CASES[name] if len(CASES[name].kinds) == 1 else replace(CASES[name], times=(0.5, 1, 1.5), points=9)
    result = run(case.job() | {"method": {"seed": 1, "relative_tolerance": 0.03}})
    assert result.accuracy.met
    assert max(shares_of_the_limits(case, result)) < 1.5  # a limit holds in the mean square over seeds
    assert result.log_likelihood == pytest.approx(case.exact()[2], abs=0.3)


def test_standard_errors_match_the_spread_over_seeds():
    results = [run(of_ring(LEVELS | {"seed": seed, "replicas": 8})) for seed in range(16)]
    spread = rms(np.std([result.mean for result in results], axis=0, ddof=1))
    assert rms([result.standard_error for result in results]) == pytest.approx(spread, rel=0.15)


def test_levels_without_noise_add_up_to_the_finest_grid():
    job = field("0.01 * diff(u, x, 2) - u * diff(u, x)", mean="0.2 * sin(2*pi*x)")
    levels, finest = (run(changed(job, method=m)) for m in (plan(0.5, [4, 3, 2], grid=8), plan(0.125, [2], grid=32)))
    np.testing.assert_allclose(levels.mean, finest.mean, atol=1e-12)


@pytest.mark.parametrize(
    "tuning", [{}, {"inflation": 1.2, "localization": {"radius": 0.1, "observation_positions": [0.1] * 5}}]
)
def test_levels_filter_as_the_finest_grid_does_although_the_coarsest_is_far_off(tuning):
    levels, finest, coarsest = (
        run(of_ring(plan(step, members, grid=grid, **tuning)))
        for step, members, grid in [(0.5, [8000, 4000, 1000], 6), (0.125, [4000], 24), (0.5, [4000], 6)]
    )
    error = np.hypot(levels.standard_error, finest.standard_error)
    assert_within_sampling_error(levels.mean, finest.mean, error)
    assert rms(coarsest.mean - finest.mean) > 4 * rms(error)


def test_the_variance_of_a_level_falls_at_least_as_fast_as_its_cost_grows():
    variances = [level.variance for level in run(of_ring(LEVELS | {"members": [64] * 4})).plan.levels]
    assert np.all(np.diff(np.log(variances)) < -np.log(3.5))


def test_a_plan_repeats_its_run_on_any_number_of_threads():
    planned = run(of_ring({"seed": 5, "relative_tolerance": 0.01}), threads=2)
    assert len(planned.plan.members) > 1
    method = planned.plan.model_dump(include={"scheme", "step", "grid", "members", "replicas", "seed"})
    np.testing.assert_array_equal(run(of_ring(method), threads=1).mean, planned.mean)


def test_the_result_runs_field_after_field_with_the_last_axis_fastest():
    space = {"axes": {"x": [0, 1], "y": [2, 4]}, "points": [2, 3]}
    observe = ["at(v, 0.5, 2 + t)", "integral(u)"]
    job = field(["0", "0"], {}, ["x + 10 * y", "-y"], space=space, observe=observe, method=plan(1, [2], grid=[4, 6]))
    result = run(job)
    assert result.states == [f"{name}[{k}]" for name in "uv" for k in range(6)]
    assert {name: list(points) for name, points in result.grid.items()} == {"x": [0, 1], "y": [2, 3, 4]}
    assert result.mean[0] == pytest.approx([20, 30, 40, 21, 31, 41, -2, -3, -4, -2, -3, -4])
    assert result.plan.grid == [4, 6]
    sensor, integral = result.readings.sensors
    assert (sensor.field, sensor.positions.tolist(), integral) == ("v", [[0.5, 3]], None)


def test_sensors_move_with_inputs_and_read_derivatives_and_functions():
    observe = ["at(u, place)", "at(diff(u, x), place + 1)", "at(u^2 + x, 0.3)", "integral((x < 0.5) * u)"]
    job = field("0", mean="sin(2*pi*x)", times=[1, 2], observe=observe, method=plan(1, [2], grid=200))
    job["observations"] |= {"values": [[0] * 4] * 2, "inputs": {"place": [0.1, 0.999]}}
    angles = 2 * np.pi * np.array([0.1, 0.999])
    exact = [np.sin(angles), 2 * np.pi * np.cos(angles), [np.sin(0.6 * np.pi) ** 2 + 0.3] * 2, [1 / np.pi] * 2]
    np.testing.assert_allclose(-run(job).innovations.value.T, exact, rtol=1e-3)


def test_a_boundary_follows_an_input_and_has_no_variance():
    job = field("10 * diff(u, x, 2)", {"u": {"x": [{"value": "inlet"}, {"slope": 0}]}}, times=[1, 2], diffusion=0.01)
    job["observations"]["inputs"] = {"inlet": [3, 7]}
    result = run(job | {"forecast_times": [3]})
    assert result.accuracy.met
    np.testing.assert_allclose([*result.mean, *result.forecast.mean], np.outer([3, 3, 7], np.ones(17)), atol=1e-3)
    assert not result.variance[:, 0].any()


def test_statistics_and_forecasts_are_those_of_the_exact_gaussian():
    ahead = replace(RING, times=(*RING.times, 4))
    statistics = {"quantiles": [0.1], "histogram_bins": 4, "expectations": {"high": "at(u > 0.4, 1 / 3)"}}
    job = changed(ahead.job(), method={"seed": 1}, statistics=statistics, forecast_times=[4.5])
    result, (mean, variance, _) = run(job), ahead.exact()
    assert result.accuracy.met
    exact = stats.norm(mean, variance**0.5)
    np.testing.assert_allclose(exact.cdf(result.quantiles.values[:, 0]), 0.1, atol=0.03)
    np.testing.assert_allclose(result.expectations["high"].value, exact.sf(0.4)[:, 11], atol=0.03)
    np.testing.assert_allclose(
        result.histogram.probabilities[..., 0], exact.cdf(result.histogram.edges[..., 1]), atol=0.03
    )
    assert result.forecast.mean.mean() == pytest.approx(mean[-1].mean() * np.exp(-0.1), abs=0.01)


def test_a_seed_repeats_the_variances():
    first, *others = (run(of_ring()).variance for _ in range(6))
    for variance in others:
        np.testing.assert_array_equal(variance, first)


def test_asking_for_the_covariance_changes_no_other_number():
    with_it, without = (run(of_ring(statistics={"covariance": kind})) for kind in ("full", "diagonal"))
    np.testing.assert_array_equal(with_it.mean, without.mean)
    np.testing.assert_allclose(with_it.variance, without.variance, rtol=0.02)  # negative eigenvalues are dropped


@pytest.mark.parametrize("method", [LEVELS, plan(0.25, [30], 2, grid=16, update="square_root", inflation="adaptive")])
def test_a_continued_job_gives_the_numbers_of_the_whole_one(method):
    job = of_ring(method)
    first, rest = ({name: rows[part] for name, rows in job["observations"].items()} for part in np.s_[:3, 3:])
    parent = run(job | {"observations": first, "keep_state": True})
    np.testing.assert_array_equal(run({"observations": rest}, continue_from=parent).mean, run(job).mean[3:])


def test_a_fit_finds_the_maximum_of_the_exact_likelihood():
    job = of_ring({"seed": 1}, model={"diffusion": "sigma", "parameters": {"sigma": 1}}, fit={"sigma": [0.05, 3]})
    fit, tried = run(job).fit, np.linspace(0.1, 0.9, 41)
    best = tried[np.argmax([replace(RING, sigma=sigma).exact(31)[2] for sigma in tried])]
    assert fit.parameters["sigma"] == pytest.approx(best, abs=0.3 * fit.standard_errors["sigma"])


def test_a_narrow_source_is_not_missed():
    job = field(
        "0.01 * diff(u, x, 2) + exp(-((x - 0.3) / 0.002)^2)", observe=["integral(u)"], method={"tolerance": 1e-4}
    )
    result = run(job | {"observations": {"values": [0]}})
    assert result.accuracy.met
    assert -result.innovations.value[0, 0] == pytest.approx(0.002 * np.pi**0.5, rel=0.01)


def test_a_wave_that_goes_round_many_times_between_rows_is_followed():
    result = run(field("-5.25 * diff(u, x)", mean="sin(2*pi*x)", method={"tolerance": 0.01}))
    assert result.accuracy.met
    assert rms(result.mean[0] + np.cos(2 * np.pi * result.grid["x"])) < 0.01


def test_derivatives_of_what_does_not_vary_nest_to_any_depth():
    job = field(
        "diff(" * 45 + "y" + ", x)" * 45, space={"axes": {"x": [0, 1], "y": [0, 1]}}, method=plan(1, [2], grid=4)
    )
    assert not run(job).mean.any()


def test_a_jump_in_the_diffusivity_between_two_centres_gives_the_exact_steady_flux():
    drift, ends = "diff(where(x < 0.37, 10, 1) * diff(u, x), x)", {"u": {"x": [{"value": 1}, {"value": 0}]}}
    result = run(field(drift, ends, times=[5], method=plan(0.05, [2], grid=10)))
    flux = 1 / (0.37 / 10 + 0.63)
    assert result.mean[0, 12] == pytest.approx(0.25 * flux, rel=0.002)


def test_a_grid_too_coarse_for_a_steepening_wave_is_left_behind():
    job = field("0.01 * diff(u, x, 2) - u * diff(u, x)", mean="sin(2*pi*x)", times=[0.6], method={"tolerance": 0.01})
    result, x = run(job), np.arange(17) / 17
    # The transform of Cole and Hopf.
    source = np.linspace(-2, 3, 20_001)[:, None]
    weights = np.exp(np.cos(2 * np.pi * source) / (0.04 * np.pi) - (x - source) ** 2 / 0.024)
    assert result.accuracy.met
    assert rms(result.mean[0] - np.sum((x - source) / 0.6 * weights, axis=0) / weights.sum(axis=0)) < 0.01


def test_a_taper_follows_a_sensor_that_moves():
    method = plan(1, [50], 1, grid=34, localization={"radius": 0.05})
    job = changed(field("0", observe=["at(u, t / 4)"], method=method), prior={"covariance": 1})
    result = run(job | {"observations": {"times": [1, 3], "values": [5, 5]}})
    moves = result.mean - result.predicted.mean
    assert [row.argmax() for row in moves] == [4, 13]
    assert not moves[0, 9:].any()


def test_a_bound_keeps_a_square_root_defined():
    job = field("0.01 * diff(u, x, 2) + 0.1 - u", mean=0.05, diffusion="0.5 * sqrt(u)", bounds={"u": [0, None]})
    result = run(changed(job, method=plan(1 / 64, [500], grid=16), statistics={"quantiles": [0.01]}))
    assert result.quantiles.values.min() >= 0
    assert_within_sampling_error(result.mean, 0.1 - 0.05 / np.e, result.standard_error, bias=0.002)


def test_a_field_that_blows_up_is_named():
    with pytest.raises(FilterError, match="state 'v' stopped being finite"):
        run(field(["0", "log(x - t)"], {}, method=plan(0.5, [2], grid=8)))


def test_a_tolerance_out_of_reach_is_not_claimed():
    result = run(of_ring({"relative_tolerance": 1e-5, "max_seconds": 0.5}))
    assert not result.accuracy.met
    assert [warning.code for warning in result.warnings] == ["tolerance_not_met"]


def test_noise_too_fine_for_any_affordable_grid_is_not_vouched_for():
    case = LinearField(("periodic",), noise_length=1e-7, times=(1,))
    result = run(case.job() | {"method": {"seed": 1}})
    assert not result.accuracy.met
    assert "the grid and the time step could not be measured" in result.warnings[0].message


ENDS = [{"value": 0}, {"slope": 0}]


@pytest.mark.parametrize(
    ("job", "name", "hint"),
    [
        (field(space={"axes": None}), "model.space.axes", "required"),
        (field(space={"axes": {"x": [1, 1]}}), "model.space.axes.x", "below"),
        (field(space={"axes": {"u": [0, 1]}}), "model.space.axes.u", "twice"),
        (field(space={"points": [3, 3]}), "model.space.points", "each axis"),
        (field(space={"points": 10**6}), "model.space.points", "--max-states"),
        (field(space={"noise_length": None}, diffusion=1), "model.space.noise_length", "correlated"),
        (field(boundary=None), "model.space.boundary", "periodic"),
        (field(boundary={}), "model.space.boundary.u.x", "two ends"),
        (field(boundary={"U": {"x": ENDS}}), "model.space.boundary.U", "'u'"),
        (field(boundary={"u": {"y": ENDS}}), "model.space.boundary.u.y", "'x'"),
        (field(boundary={"u": {"x": [{}, {}]}}), "model.space.boundary.u.x[0]", "value or a slope"),
        (field(["0", "0"], {"u": {"x": ENDS}, "v": {"x": "periodic"}}), "model.space.boundary.v.x", "all fields"),
        (field("diff(u)"), "model.drift[0]", "diff(u, x)"),
        (field("diff(u, t)"), "model.drift[0]", "axis"),
        (field("diff(u, x, 1.5)"), "model.drift[0]", "whole number"),
        (field("laplacian(diff(u, x, 3))"), "model.drift[0]", "above 4"),
        (field(f"laplacian({'u + ' * 3000} u)"), "model.drift[0]", "shorten"),
        (
            field(f"laplacian(laplacian(u)) + {'u*t+u*u+' * 2400} u", space={"axes": {"x": [0, 1], "y": [0, 1]}}),
            "model.drift[0]",
            "shorten",
        ),
        (field(states=[f"u{k}" for k in range(51)]), "model.states", "50"),
        (field("laplace(u)"), "model.drift[0]", "'laplacian'"),
        (field("integral(u)"), "model.drift[0]", "only for observe"),
        (field(diffusion="diff(u, x)"), "model.diffusion", "only for the drift"),
        (field(observe=None), "model.observe", "at(u, 0.5)"),
        (field(observe=["u"]), "model.observe[0]", "at(u, 0.5)"),
        (field(observe=[[1]]), "model.observe[0]", "expression"),
        (field(observe=["at(u, 0.5, 0.5)"]), "model.observe[0]", "its x"),
        (field(observe=["at(u, x)"]), "model.observe[0]", "position"),
        (field(observe=["integral(u - integral(u))"]), "model.observe[0]", "another"),
        (
            field(observe=["at(u, t)"], boundary={"u": {"x": ENDS}}) | {"observations": {"values": [0, 0]}},
            "model.observe[0]",
            "t = 2",
        ),
        (field() | {"statistics": {"expectations": {"high": "u > 1"}}}, "statistics.expectations.high", "integral(u)"),
        (field(mean="log(x)"), "prior.mean", "x = 0"),
        (field(mean="t"), "prior.mean", "axes"),
        (field(mean="x - 0.5", bounds={"u": [0, 1]}), "prior.mean", "bounds"),
        (changed(field(), prior={"covariance": "0.5 - x"}), "prior.covariance", "at x = 0.529"),
        (changed(field(), prior={"covariance": 1, "correlation_length": None}), "prior.correlation_length", "required"),
        (field(transform={"u": "log"}), "model.transform", "bounds"),
        (field() | {"smooth": True}, "smooth", "remove"),
        (field(method={"name": "kalman"}), "method.name", "mlenkf"),
        (field(method={"scheme": "rk4"}), "method.scheme", "auto"),
        (field(method={"tolerance": [1, 1]}), "method.tolerance", "needs 1"),
        (field(method={"grid": 8}), "method.grid", "members"),
        (field(method=plan(1, [8])), "method.grid", "required"),
        (field(method=plan(1, [8], grid=[8, 8])), "method.grid", "each axis"),
        (field(method=plan(1, [8] * 30, grid=8)), "method.members", "memory"),
        (field(method=plan(1e-12, [8], grid=8)), "method.members", "--max"),
        (field(method={"localization": {"radius": 1, "period": 1}}), "method.localization.period", "model.space"),
        (changed(field("diff(u, u)", observe=["u"]), model={"space": None}), "model.drift[0]", "with a space"),
        (changed(field("0", observe=["u"]), model={"space": None}), "prior.correlation_length", "model.space"),
    ],
)
def test_refusals(job, name, hint):
    error = refusal_of(job)
    assert error.field == name
    assert hint in error.message
