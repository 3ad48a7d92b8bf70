"""Definitions, doses and totals, angles, counts and limits, under the filters that take them."""

import numpy as np
import pytest
from scipy import integrate, stats

from benchmarks.posterior.grid import distribution, likelihood, normal_masses, posterior
from benchmarks.problems import rms
from mlenkf_engine import FilterError, run
from tests.jobs import KALMAN, assert_met, assert_within_sampling_error, changed, field, plan, random_walk, refusal_of

ENSEMBLE, PARTICLE = {"name": "mlenkf", "seed": 1}, {"name": "particle", "seed": 1}
EVERY_FILTER = pytest.mark.parametrize(
    "method", [KALMAN, ENSEMBLE, ENSEMBLE | {"step": 1}, plan(0.25, [2000, 200]), PARTICLE], ids=str
)


def with_noise(noise, observe="x", values=(1, 2, 3), method=PARTICLE, **model):
    model |= {"observe": [observe], "observation_covariance": None, "observation_noise": noise}
    return random_walk(
        model=model, observations={"times": list(range(len(values))), "values": list(values)}, method=method
    )


def codes(result):
    return {warning.code: warning.message for warning in result.warnings}


def test_definitions_stand_for_their_expressions_everywhere():
    names = {"half": "k / 2", "pull": "-half * x", "twice": "2 * pull", "unused": "x + 1"}
    model = {"parameters": {"k": 1.0}, "drift": ["twice"], "diffusion": "half", "observation_covariance": "half"}
    job = random_walk(model=model | {"definitions": names}, prior={"mean": ["half"]}, fit={"k": [0.1, 9]})
    plain = {"drift": ["-k * x"], "diffusion": "k / 2", "observation_covariance": "k / 2", "definitions": {}}
    found = run(changed(job, statistics={"expectations": {"e": "pull"}}))
    expected = run(changed(job, model=plain, prior={"mean": ["k / 2"]}))
    assert found.fit.parameters["k"] == pytest.approx(expected.fit.parameters["k"], rel=1e-5)
    np.testing.assert_allclose(
        found.expectations["e"].value, -found.fit.parameters["k"] / 2 * expected.mean[:, 0], 1e-5
    )


def test_definitions_may_take_derivatives_and_readings_of_fields():
    method, names = {"step": 0.1, "members": [16], "grid": 16}, {"bend": "diff(u, x, 2)", "middle": "at(u, 0.3)"}
    job = field(mean="sin(2 * pi * x)", method=method, observe=["at(u, 0.3)"])
    found = run(changed(job, model={"definitions": names, "drift": ["0.01 * bend"], "observe": ["middle"]}))
    np.testing.assert_array_equal(found.mean, run(job).mean)
    np.testing.assert_array_equal(found.innovations.variance, run(job).innovations.variance)


def test_a_long_chain_of_definitions_needs_no_recursion_and_a_limit_bounds_it():
    names = {"a0": "x"} | {f"a{k}": f"a{k - 1} + 0" for k in range(1, 3000)}
    np.testing.assert_allclose(
        run(random_walk(model={"definitions": names, "observe": ["a2999"]})).mean, run(random_walk()).mean
    )
    growing = {"a0": "x"} | {f"a{k}": f"sin(a{k - 1})" for k in range(1, 400)}
    assert refusal_of(random_walk(model={"definitions": growing}), max_model_size=20_000).field == "model.definitions"


@EVERY_FILTER
def test_doses_are_given_after_their_row(method):
    times, doses = np.array([0, 1, 1, 2.5, 4]), np.array([10, 0, 5, 2, 0])
    model = {"drift": ["-x / 2"], "diffusion": 0, "after_row": {"x": "x + dose"}}
    rows = {"times": times.tolist(), "values": [None] * 5, "inputs": {"dose": doses.tolist()}}
    result = run(
        random_walk(model=model, prior={"covariance": 0}, observations=rows, forecast_times=[6], method=method)
    )
    expected = [doses[:row] @ np.exp((times[:row] - time) / 2) for row, time in enumerate([*times, 6])]
    np.testing.assert_allclose([*result.mean[:, 0], *result.forecast.mean[:, 0]], expected, rtol=1e-3)


@EVERY_FILTER
def test_totals_since_the_last_row_are_filtered_and_smoothed(method):
    """The integrals of a Brownian motion over three unit intervals are jointly Gaussian with it."""
    model = {"states": ["x", "total"], "drift": [0, "x"], "diffusion": [1, 0], "after_row": {"total": 0}}
    model |= {"observe": ["total"], "observation_covariance": 0.5}
    values, rows = np.array([0.5, 1.0, -0.2]), np.arange(3)
    job = random_walk(model=model, prior={"mean": 0, "covariance": 0}, smooth=True, method=method)
    result = run(changed(job, observations={"times": [1, 2, 3], "values": values.tolist()}))
    among_totals = np.minimum.outer(rows, rows) + 0.5 - np.eye(3) / 6 + 0.5 * np.eye(3)
    with_state = np.where(rows <= rows[:, None], rows + 0.5, rows[:, None] + 1)
    smoothed = result.smoothed
    assert_within_sampling_error(
        smoothed.mean[:, 0],
        with_state @ np.linalg.solve(among_totals, values),
        smoothed.standard_error[:, 0],
        bias=0.01,
    )
    assert result.log_likelihood == pytest.approx(stats.multivariate_normal.logpdf(values, cov=among_totals), abs=0.03)


@pytest.mark.parametrize("method", [KALMAN, plan(1, [64], 2)], ids=str)
def test_after_row_sets_its_states_at_once_and_carries_over_to_a_child(method):
    model = {"states": ["x", "y"], "drift": [0, 0], "diffusion": 0, "observe": ["x"]}
    job = random_walk(
        model=model | {"after_row": {"x": "y", "y": "x + y + t * u"}}, prior={"mean": [0, 1], "covariance": 0}
    )
    first = run(changed(job, observations={"inputs": {"u": [0, 0, 1]}}, keep_state=True, method=method))
    second = run({"observations": {"times": [3, 4], "values": [1, 1], "inputs": {"u": [0, 0]}}}, continue_from=first)
    np.testing.assert_allclose([*first.mean, *second.mean], [[0, 1], [1, 1], [1, 2], [2, 5], [5, 7]])


def test_a_dose_that_forecasts_would_repeat_is_warned_of():
    job = random_walk(model={"after_row": {"x": "x + dose"}}, forecast_times=[3, 4])
    assert "repeated_input" in codes(run(changed(job, observations={"inputs": {"dose": [0, 0, 1]}})))
    assert not run(changed(job, observations={"inputs": {"dose": [1, 0, 0]}})).warnings


def test_an_after_row_that_is_not_finite_is_named():
    with pytest.raises(FilterError, match=r"model\.after_row\.x is not finite for some members after t = 0"):
        run(random_walk(model={"after_row": {"x": "log(x)"}}, method=ENSEMBLE))


@EVERY_FILTER
def test_an_angle_across_its_cut_is_the_unwrapped_one_turned_back(method):
    unwrapped, statistics = [340, 352, None, 371, 380], {"quantiles": [0.1, 0.9], "expectations": {"east": "x < 180"}}
    model = {"drift": [10], "diffusion": 5, "observation_covariance": 25}
    job = random_walk(model=model, prior={"mean": [335], "covariance": 25}, smooth=True, forecast_times=[7])
    job = changed(job, observations={"times": [0, 1, 2, 3, 4], "values": unwrapped}, statistics=statistics)
    exact = run(changed(job, statistics={"expectations": {"east": "x > 360"}}))
    result = run(
        changed(job, model={"periods": {"x": 360}}, observations={"values": [340, -8, None, 11, 740]}, method=method)
    )
    for part, truth in [(result, exact), (result.smoothed, exact.smoothed), (result.forecast, exact.forecast)]:
        assert np.all((part.mean >= 0) & (part.mean < 360))
        assert_within_sampling_error((part.mean - truth.mean + 180) % 360, 180, part.standard_error, bias=0.05)
        np.testing.assert_allclose(part.variance, truth.variance, rtol=0.1)
    np.testing.assert_allclose(result.innovations.value, exact.innovations.value, atol=0.3)
    np.testing.assert_allclose(result.quantiles.values, exact.quantiles.values % 360, atol=0.5)
    np.testing.assert_allclose(result.expectations["east"].value, exact.expectations["east"].value, atol=0.03)
    assert result.log_likelihood == pytest.approx(exact.log_likelihood, abs=0.05)


def test_particles_find_an_angle_that_could_be_anywhere():
    model = {"periods": {"x": 360}, "diffusion": 30, "observation_covariance": 60**2}
    job = random_walk(model=model, prior={"covariance": 400**2}, observations={"values": [170, 200, 150]}, smooth=True)
    result = run(changed(job, method=PARTICLE, statistics={"histogram_bins": 4}))
    nodes, turns = np.arange(0.5, 360), 360 * np.arange(-6, 7)[:, None, None]
    wrapped = {sd: stats.norm.pdf(nodes[:, None] - nodes + turns, 0, sd).sum(axis=0) for sd in (30, 60, 400)}
    weights = [stats.norm.pdf(y - nodes + turns[:, 0], 0, 60).sum(axis=0) for y in (170, 200, 150)]
    truth = posterior(nodes, wrapped[400][0], [None, wrapped[30], wrapped[30]], weights)
    assert result.accuracy.met
    assert rms(result.mean - truth.mean) < 2 * result.accuracy.tolerance[0]
    assert_within_sampling_error(result.log_likelihood, truth.log_likelihood, result.log_likelihood_error, bias=1e-4)
    below = np.cumsum(result.histogram.probabilities[2, 0])
    np.testing.assert_allclose(below, truth.below(2, 0, result.histogram.edges[2, 0, 1:])[0], atol=0.02)


def test_the_kalman_filters_histogram_of_an_angle_goes_round_the_circle():
    job = random_walk(
        model={"periods": {"x": 360}}, observations={"values": [None] * 3}, statistics={"histogram_bins": 4}
    )
    np.testing.assert_allclose(run(job).histogram.probabilities[:, 0], [[0.5, 0, 0, 0.5]] * 3, atol=1e-12)


@pytest.mark.parametrize(
    ("observe", "reading", "period"),
    [("atan2(y, x)", np.pi - 0.02, 2 * np.pi), ("mod(atan2(y, -x) * 180 / pi, 360)", np.degrees(0.02), 360)],
)
def test_a_bearing_at_its_cut_is_warned_of_and_mended_by_its_period(observe, reading, period):
    model = {"states": ["x", "y"], "drift": [0, 0], "diffusion": 0, "observe": [observe]}
    model["observation_covariance"] = (0.01 * period / (2 * np.pi)) ** 2
    job = random_walk(model=model, prior={"mean": [-100, 0], "covariance": 25}, method=ENSEMBLE)
    job = changed(job, observations={"times": [0], "values": [reading]})
    assert f"period {period:.10g} in model.observation_periods" in codes(run(job))["unwrapped_angle"]
    far = changed(
        job,
        prior={"mean": [-100, 60]},
        observations={"values": [reading + (0.52 if period == 360 else -0.52) * period / (2 * np.pi)]},
    )
    assert not run(far).warnings
    mended = run(changed(job, model={"observation_periods": [period]}))
    assert not mended.warnings
    assert mended.mean[0, 1] == pytest.approx(2 * 25 / 26, abs=0.06)  # the linearised answer


NOISES = [
    {"distribution": "normal", "sd": 2.0},
    {"distribution": "student_t", "scale": 2.0, "df": 3.0},
    {"distribution": "poisson"},
    {"distribution": "negative_binomial", "size": 2.5},
    {"distribution": "binomial", "trials": 9},
]


@pytest.mark.parametrize("noise", NOISES, ids=lambda noise: noise["distribution"])
@pytest.mark.parametrize("uses_the_state", [False, True])
def test_densities_and_tails_are_scipys(noise, uses_the_state):
    centre, values = 0.4 if "trials" in noise else 4.0, [0, 3, 9, "<1", "<4", ">0", ">7"]
    written = {
        key: f"{entry} + x" if uses_the_state and key != "distribution" else entry for key, entry in noise.items()
    }
    job = with_noise(written, f"{centre} + x", [*values, "<=3", ">=8"], plan(1, [16], 1, name="particle"), diffusion=0)
    result, law = run(changed(job, prior={"covariance": 0})), distribution(noise, centre)
    of_limits = [law.cdf(3), law.sf(8 - hasattr(law, "pmf"))]
    assert result.log_likelihood == pytest.approx(np.log([*(likelihood(law, y) for y in values), *of_limits]).sum())
    assert result.innovations.variance[:, 0] == pytest.approx([law.var()] * 9)
    assert result.innovations.value[:3, 0] == pytest.approx(np.array(values[:3]) - law.mean())
    assert np.isnan(result.innovations.value[3:]).all()
    assert result.readings.censoring[:, 0].tolist() == ["", "", "", "<", "<", ">", ">", "<", ">"]


@pytest.mark.parametrize("method", [ENSEMBLE, plan(1, [4000, 500], name="mlenkf")], ids=str)
def test_an_ensemble_takes_a_count_by_its_mean_and_variance(method):
    job = with_noise({"distribution": "negative_binomial", "size": 10}, values=[26], method=method)
    result = run(changed(job, prior={"mean": [20], "covariance": 9}))
    variance = 9 + 20 + (20**2 + 9) / 10
    assert result.innovations.variance[0, 0] == pytest.approx(variance, rel=0.01)
    assert_within_sampling_error(result.mean, 20 + 9 / variance * 6, result.standard_error, bias=0.005)
    assert result.variance[0, 0] == pytest.approx(9 - 81 / variance, rel=0.05)


@pytest.mark.parametrize("limit", ["<-1.5", "<0.3", ">2", ">-30", "<-12"])
def test_an_ensemble_takes_a_limit_with_the_posteriors_moments(limit):
    nodes = np.linspace(-15, 15, 3001)
    truth = posterior(nodes, normal_masses(nodes, 0, 1), [None], [likelihood(stats.norm(nodes, 1), limit)])
    result = run(random_walk(observations={"times": [0], "values": [limit]}, method=ENSEMBLE))
    assert_met(result, truth.mean[0], truth.variance[0] ** 0.5)
    assert result.log_likelihood == pytest.approx(truth.log_likelihood, abs=1e-3)


def test_a_limit_on_the_log_scale_and_a_fit_with_limits():
    values = np.exp(np.random.default_rng(1).normal(0.5, 1, 60))
    model = {"parameters": {"m": 1, "s": 2}, "diffusion": 0, "observe": ["exp(m) + x"], "observation_covariance": "s^2"}
    rows = {"times": None, "values": ["<1" if y < 1 else y for y in values]}
    job = random_walk(model=model | {"observation_transform": "log"}, prior={"covariance": 0}, observations=rows)
    data = stats.CensoredData(uncensored=np.log(values[values >= 1]), left=np.zeros(np.sum(values < 1)))
    for method in ({"seed": 1}, ENSEMBLE):
        fit = run(changed(job, fit={"m": [-3, 3], "s": [0.1, 5]}, method=method)).fit
        assert list(fit.parameters.values()) == pytest.approx(stats.norm.fit(data), abs=2e-3)


def test_the_ensemble_is_not_the_posterior_where_only_the_square_is_read():
    job = random_walk(model={"observe": ["x^2"], "observation_covariance": 0.1}, prior={"mean": [0.2]})
    job = changed(job, observations={"times": [0], "values": [2]}, statistics={"expectations": {"near": "abs(x) < 1"}})

    def mass(reach):
        return integrate.quad(lambda x: stats.norm.pdf(x, 0.2) * stats.norm.pdf(2, x * x, 0.1**0.5), -reach, reach)[0]

    near = [run(changed(job, method=method)).expectations["near"].value[0] for method in (PARTICLE, ENSEMBLE)]
    assert near[0] == pytest.approx(mass(1) / mass(3), abs=0.02)
    assert near[1] > 0.5


def test_without_a_name_such_readings_take_particles():
    assert run(with_noise({"distribution": "normal", "sd": 1}, method={})).plan.method == "particle"
    assert run(random_walk(observations={"values": [1, ">2", 3]}, method={})).plan.method == "particle"
    assert run(random_walk(method={})).plan.method == "mlenkf"
    by_sd = run(with_noise({"distribution": "normal", "sd": 1}, method=KALMAN))
    np.testing.assert_allclose(by_sd.mean, run(random_walk()).mean)


POISSON, TRIALS = {"distribution": "poisson"}, {"distribution": "binomial", "trials": 2}
TWO_READINGS = {"observe": ["x", "x"], "observation_covariance": [[1, 0.5], [0.5, 1]]}


@pytest.mark.parametrize(
    ("job", "at_fault", "words"),
    [
        (with_noise(POISSON, values=[1, -1]), "observations.values[1]", "whole and not negative"),
        (with_noise(POISSON, values=[1, 2, 2.5]), "observations.values[2]", "whole and not negative"),
        (with_noise(POISSON, values=["<0"]), "observations.values[0]", "parts no counts"),
        (with_noise(TRIALS), "observations.values[2]", "more than its trials"),
        (with_noise(TRIALS | {"trials": 3.5}), "model.observation_noise.trials", "whole"),
        (with_noise(POISSON | {"sd": 1}), "model.observation_noise.sd", "no meaning for poisson"),
        (with_noise([{"distribution": "student_t", "df": 3}]), "model.observation_noise[0].scale", "is required"),
        (with_noise([POISSON] * 2), "model.observation_noise", "needs 1"),
        (with_noise({"distribution": "gamma"}), "model.observation_noise.distribution", "'poisson'"),
        (with_noise({"distribution": "normal", "sd": "1 - t"}), "model.observation_noise.sd", "is not at t = 1"),
        (with_noise(POISSON, observation_transform="log"), "model.observation_transform", "counts"),
        (with_noise(POISSON, method=KALMAN), "model.observation_noise", "use particle"),
        (with_noise({"distribution": "normal", "sd": "exp(x)"}, 0, method=ENSEMBLE), "method.name", "learn nothing"),
        (with_noise({"distribution": "student_t", "scale": 1, "df": 2}, method=ENSEMBLE), "method.name", "df above 2"),
        (with_noise(POISSON, method=ENSEMBLE | {"localization": {"radius": 1}}), "method.localization", "remove it"),
        (random_walk(model={"observation_noise": POISSON}), "model.observation_noise", "cannot stand beside"),
        (random_walk(model={"observation_covariance": None}), "model.observation_covariance", "observation_noise"),
        (random_walk(observations={"values": [1, "<2", 3]}), "observations.values[1]", "kalman cannot"),
        (random_walk(observations={"values": [1, "2", 3]}), "observations.values[1]", "without quotes"),
        (random_walk(observations={"values": [1, "<1e999", 3]}), "observations.values[1]", "must be a number"),
        (
            random_walk(model=TWO_READINGS, observations={"values": [[1, "<1"]] * 3}, method={}),
            "model.observation_covariance",
            "diagonal",
        ),
        (
            random_walk(model={"periods": {"x": 1}}, observations={"values": ["<1"] * 3}),
            "observations.values[0]",
            "angle",
        ),
        (random_walk(model={"periods": {"y": 1}}), "model.periods.y", "not a state"),
        (random_walk(model={"periods": {"x": 1}, "bounds": {"x": [0, 1]}}), "model.periods.x", "bounds"),
        (random_walk(model={"observation_periods": [1, 1]}), "model.observation_periods", "needs 1"),
        (random_walk(model={"after_row": {"x": "x^2"}}), "model.after_row.x", "not linear"),
        (random_walk(model={"after_row": {"y": 0}}), "model.after_row.y", "not a state"),
        (
            random_walk(model={"after_row": {"x": "u"}}, observations={"inputs": {"u": [1, None, 1]}}),
            "observations.inputs.u[1]",
            "fill it in",
        ),
        (random_walk(model={"definitions": {"a": "b", "b": 1}}), "model.definitions.a", "comes after it"),
        (random_walk(model={"definitions": {"a": "a + 1"}}), "model.definitions.a", "uses itself"),
        (random_walk(model={"definitions": {"a": "y"}}), "model.definitions.a", "unknown name"),
        (random_walk(model={"definitions": {"x": 1}}), "model.definitions.x", "used twice"),
        (random_walk(model={"definitions": {"a": "x"}}, prior={"mean": ["a"]}), "prior.mean", "only numbers"),
        (
            random_walk(model={"parameters": {"k": 1}, "definitions": {"a": "k"}}, fit={"k": [0, 2]}),
            "fit.k",
            "no expression",
        ),
        (field(after_row={"u": 0}), "model.after_row", "not for fields"),
        (field(method=PARTICLE), "method.name", "not for fields"),
    ],
)
def test_refusals(job, at_fault, words):
    fault = refusal_of(job)
    assert fault.field == at_fault
    assert words in fault.message
