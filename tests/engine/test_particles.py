"""The particle filter against posteriors on a grid and against the Kalman filter."""

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.claims.scoring import FIRST_OF_PARTICLES, draw_job, true_errors
from benchmarks.posterior.cases import CASES, job_and_posterior
from benchmarks.posterior.maps import VOLATILITY, ricker, volatility, volatility_likelihood
from benchmarks.problems import rms
from mlenkf_engine import FilterError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.filters.ensemble.batches import Batch, ensemble_of, rows_in_python, run_batch
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.record import Record
from tests.jobs import assert_within_sampling_error, changed, oscillator, random_walk, refusal_of, why_not_met

PARTICLE = {"name": "particle", "seed": 1}
PLAN = PARTICLE | {"step": 0.25, "members": [307], "replicas": 4}


def assert_is_the_posterior(result, exact):
    """At the default accuracy, with the factor 2 that is promised of a single run."""
    assert result.accuracy.met, result.warnings
    for part, truth in [(result, exact), (result.smoothed, exact.smoothed), (result.forecast, exact.forecast)]:
        if truth:
            assert np.all(rms(part.mean - truth.mean, 0) <= 0.04 * np.sqrt(truth.variance.mean(axis=0)))
            np.testing.assert_allclose(part.variance**0.5, truth.variance**0.5, rtol=0.1)
    assert_within_sampling_error(result.log_likelihood, exact.log_likelihood, result.log_likelihood_error)


@pytest.mark.parametrize("name", [name for name in CASES if name != "sharp"])
def test_each_kind_of_reading_meets_its_tolerance_with_true_error_bars(name):
    job, truth = job_and_posterior(name, rows=12)
    results = [run(job | {"method": {"seed": seed}}, threads=1) for seed in range(20)]
    assert all(result.plan.method == "particle" and result.accuracy.met and not result.warnings for result in results)
    means, likelihoods = (np.array([getattr(r, part) for r in results]) for part in ("mean", "log_likelihood"))
    assert rms(means - truth.mean) <= results[0].accuracy.tolerance[0]
    low, high = np.sqrt(stats.chi2.ppf([0.0005, 0.9995], 20) / 20)  # as if all rows erred together
    assert low < rms(means - truth.mean) / rms([result.standard_error for result in results]) < high
    error = rms(likelihoods - truth.log_likelihood) / rms([result.log_likelihood_error for result in results])
    assert low / 1.25 < error < high  # its bar also holds a bound on the step's bias


@pytest.mark.parametrize("seed", range(FIRST_OF_PARTICLES, FIRST_OF_PARTICLES + 16))
def test_random_jobs_keep_their_promises(seed):
    _, job, truth = draw_job(seed)
    job["method"].pop("max_seconds", None)
    result = run(job)
    assert result.accuracy.met
    assert max(true_errors(job, result, truth).values()) < 2


@pytest.mark.parametrize("method", [{}, {"step": 0.5}, {"scheme": "rosenbrock"}, {"sampling": "plain"}])
@pytest.mark.parametrize("smooth", [True, {"lag": 2}])
def test_a_linear_model_with_correlated_errors_and_gaps_gives_the_kalman_filter(method, smooth):
    job = oscillator(smooth=smooth, forecast_times=[5, 7])
    assert_is_the_posterior(run(changed(job, method=PARTICLE | method)), run(job))


def test_a_long_series_is_smoothed_to_its_first_row():
    values = np.cumsum(np.random.default_rng(0).normal(size=300)).tolist()
    job = random_walk(observations={"times": None, "values": values}, model={"observation_covariance": 9}, smooth=True)
    assert_is_the_posterior(run(changed(job, method=PARTICLE)), run(job))


@pytest.mark.parametrize("members", [8, 101], ids=["plain", "sorted"])
def test_the_bias_of_small_replicas_does_not_stay(members):
    job = random_walk(observations={"values": [2, 3, 1]}, smooth=True)
    exact, replicas = run(job), 3000
    result = run(changed(job, method=PLAN | {"members": [members], "replicas": replicas, "step": 1}))
    assert_within_sampling_error(result.mean, exact.mean, result.standard_error, replicas)
    assert_within_sampling_error(result.log_likelihood, exact.log_likelihood, result.log_likelihood_error, replicas)
    np.testing.assert_allclose(result.variance, exact.variance, rtol=4 * np.sqrt(2 / result.effective_members.min()))
    alone = [run(changed(job, method=PLAN | {"members": [8], "replicas": 1, "seed": s})).mean[0, 0] for s in range(100)]
    assert exact.mean[0, 0] - np.mean(alone) > 2 * stats.sem(alone), "a plain average would be biased"


def test_effective_members_follow_the_closed_form():
    result = run(random_walk(observations={"times": [0], "values": [1]}, method=PLAN | {"members": [3533]}))
    share = stats.norm.pdf(1, 0, 2**0.5) ** 2 / (stats.norm.pdf(1, 0, 1.5**0.5) / (4 * np.pi) ** 0.5)
    assert result.effective_members == pytest.approx([share * 4 * 3533], rel=0.01)


def test_the_ricker_map_has_the_grids_likelihood():
    job, expected = ricker()
    result = run(job | {"method": {"seed": 1}})
    assert result.accuracy.met
    assert_within_sampling_error(result.log_likelihood, expected, result.log_likelihood_error)


def test_a_fit_lies_at_the_grids_optimum():
    job, _ = volatility(rows=200)
    returns, fixed = job["observations"]["values"], {"phi": VOLATILITY["phi"]}
    job = changed(job, model={"parameters": fixed | {"s": 2, "q": 0.5}}, fit={"s": [0.05, 5], "q": [0.01, 2]})
    fit = run(job | {"method": {"seed": 1}}).fit
    point, errors = (np.array([part["s"], part["q"]]) for part in (fit.parameters, fit.standard_errors))

    def at(*offsets):
        return volatility_likelihood(returns, *(point + 0.1 * errors * offsets), **fixed)

    slopes = np.array([at(1, 0) - at(-1, 0), at(0, 1) - at(0, -1)]) / 0.2
    across = (at(1, 1) + at(-1, -1) - at(1, -1) - at(-1, 1)) / 4
    bends = [[at(1, 0) + at(-1, 0) - 2 * at(0, 0), across], [across, at(0, 1) + at(0, -1) - 2 * at(0, 0)]]
    covariance = np.linalg.inv(-np.array(bends) / 0.01)  # in units of the standard errors
    assert fit.converged
    assert np.abs(covariance @ slopes).max() < 0.15
    assert np.diag(covariance) ** 0.5 == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("method", [{}, {"step": 0.5}], ids=["exact", "stepped"])
def test_sharp_readings_under_a_wide_prior_are_guided(method):
    job = random_walk(
        model={"drift": ["-x / 2"], "observation_covariance": 1e-10}, prior={"time": -1, "covariance": 1e4}
    )
    result = run(changed(job, method=PARTICLE | method))
    assert result.plan.proposal == "guided"
    assert_is_the_posterior(result, run(job))


def test_guided_particles_follow_a_nonlinear_drift():
    job, truth = job_and_posterior("sharp", rows=6)
    result = run(job | {"method": {"seed": 1, "proposal": "guided"}})
    assert result.accuracy.met
    assert rms(result.mean - truth.mean) <= 2 * result.accuracy.tolerance[0]
    assert_within_sampling_error(result.log_likelihood, truth.log_likelihood, result.log_likelihood_error)


def test_guided_particles_take_two_states_and_large_counts():
    model = {"states": ["x", "y"], "drift": ["y", "-y"], "diffusion": [0.3, 0.5], "observation_covariance": None}
    model |= {"observe": ["1e8 * exp(x)"], "observation_noise": {"distribution": "poisson"}}
    logs, prior = np.array([0.1, 0.6, 0.5]), {"mean": [0, 0]}
    job = random_walk(model=model, prior=prior, observations={"values": np.round(1e8 * np.exp(logs)).tolist()})
    result = run(changed(job, method=PARTICLE))
    linear = {"observe": ["x"], "observation_noise": {"distribution": "normal", "sd": "sd"}}
    rows = {
        "values": np.log(result.readings.values / 1e8).tolist(),
        "inputs": {"sd": (1e-4 * np.exp(-logs / 2)).tolist()},
    }
    exact = run(changed(job, model=linear, observations=rows))
    change_of_scale = np.log(result.readings.values).sum()
    assert result.plan.proposal == "guided"
    assert_is_the_posterior(result, exact.model_copy(update={"log_likelihood": exact.log_likelihood - change_of_scale}))


@pytest.mark.parametrize(
    ("model", "values", "cause"),
    [
        ({"observe": ["x^2"], "observation_covariance": 1e-16}, [1, 1.5, 1], "too sharp"),
        ({"drift": ["x / 2"], "diffusion": 0}, [0.0] * 40, "too few ancestors|few members take"),
    ],
)
def test_a_collapse_is_never_reported_as_accurate(model, values, cause):
    job = random_walk(model=model, observations={"times": None, "values": values})
    assert "collapse" in why_not_met(run(changed(job, method=PARTICLE | {"max_seconds": 0.3})))
    warnings = {each.code: each.message for each in run(changed(job, method=PLAN | {"replicas": 16})).warnings}
    assert any(part in warnings["particles_collapsed"] for part in cause.split("|"))


def test_a_reading_that_no_particle_could_give_fails_the_job():
    model = {"observe": ["0 * x"], "observation_covariance": None, "observation_noise": {"distribution": "poisson"}}
    with pytest.raises(FilterError, match="no particle could have given the reading at t = 1") as failed:
        run(random_walk(model=model, observations={"values": [0, 2, 0]}, method=PLAN))
    assert failed.value.code == "impossible_reading"


CASES_OF_A_DAY = {
    "model": {
        "states": ["I", "C"],
        "drift": ["0.2 * I", "0.5 * I"],
        "diffusion": ["0.1 * I", 0],
        "after_row": {"C": 0},
        "observe": ["C"],
        "observation_noise": {"distribution": "poisson"},
    },
    "prior": {"mean": [10, 0], "covariance": [1, 0]},
    "observations": {"times": [1, 2, 3, 4], "values": [5, 7, 8, 10]},
}


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (CASES_OF_A_DAY, "t = 1 is impossible.*set prior.time before"),
        (changed(CASES_OF_A_DAY, method={"name": "mlenkf"}), "t = 1 is impossible.*set prior.time before"),
        (changed(CASES_OF_A_DAY, observations={"values": [">3", 7, 8, 10]}), "set prior.time before"),
        (changed(CASES_OF_A_DAY, prior={"time": 0, "mean": [0, 0], "covariance": 0}), "nothing after prior.time"),
        (random_walk(model={"observation_covariance": 0}, prior={"time": None, "covariance": 0}), "set prior.time"),
    ],
)
def test_a_reading_that_the_prior_rules_out_fails_the_job_before_it_runs(job, words):
    with pytest.raises(FilterError, match=words) as failed:
        run(job)
    assert failed.value.code == "impossible_reading"


@pytest.mark.parametrize("sections", [{"prior": {"time": 0}}, {"observations": {"values": [0, 7, 8, 10]}}])
def test_a_count_that_the_prior_allows_is_filtered(sections):
    assert run(changed(CASES_OF_A_DAY, method=PARTICLE, **sections)).accuracy.met


@pytest.mark.parametrize("proposal", ["bootstrap", "guided"])
def test_pieces_equal_one_run_on_any_threads(proposal):
    job, _ = ricker(rows=8)
    job, values = job | {"method": PLAN | {"proposal": proposal}}, job["observations"]["values"]
    whole = run(job, threads=1)
    first = run(changed(job, observations={"values": values[:5]}, keep_state=True), threads=2)
    second = run({"observations": {"values": values[5:]}}, continue_from=first)
    np.testing.assert_array_equal(first.mean, whole.mean[:5])
    assert first.log_likelihood + second.log_likelihood == pytest.approx(whole.log_likelihood, abs=1e-9)
    np.testing.assert_allclose(second.mean, whole.mean[5:], rtol=1e-9)


def test_a_results_plan_repeats_it():
    job, _ = job_and_posterior("normal", rows=12)
    result = run(job)
    plan = result.plan.model_dump(include={"scheme", "step", "members", "replicas", "seed", "proposal"})
    np.testing.assert_array_equal(run(job | {"method": plan}).mean, result.mean)


def test_the_compiled_loop_gives_the_numbers_of_the_plain_one():
    rows = {"times": [0, 1, 2, 1, 1.5], "values": [1, None, "<0", 2, 1], "series": list("aaabb")}
    problem = admit(random_walk(model={"after_row": {"x": "x / 2"}}, observations=rows, smooth=True, method=PLAN))
    program, stop = Program(problem), np.zeros(1, dtype=bool)
    compiled = Batch(program, problem.design, range(4), {})(stop, lambda _: None)
    particles = ensemble_of(program, problem.design, range(4), stop)
    record = Record(program, particles)
    plain = run_batch(rows_in_python(problem, particles, record), record, stop, lambda _: None)
    for name, values in plain.items():
        np.testing.assert_array_equal(compiled[name], values, name)


def test_the_log_gamma_function_holds_for_small_and_large_sizes():
    sizes, count = 10.0 ** np.arange(-6, 7), 7
    noise = {"distribution": "negative_binomial", "size": "x"}
    model = {"diffusion": 0, "observe": [5], "observation_covariance": None, "observation_noise": noise}
    for size in sizes:
        job = random_walk(model=model, prior={"mean": [size], "covariance": 0}, method=PLAN)
        found = run(changed(job, observations={"times": [0], "values": [count]})).log_likelihood
        ways = np.log(size + np.arange(count)).sum() - special.gammaln(count + 1)
        assert found == pytest.approx(ways + count * np.log(5 / (5 + size)) - size * np.log1p(5 / size), abs=1e-7)


@pytest.mark.parametrize(
    ("sections", "field", "words"),
    [
        ({"method": PARTICLE | {"inflation": 1.1}}, "method.inflation", "no meaning for particle"),
        ({"method": PARTICLE | {"outlier_sigma": 3}}, "method.outlier_sigma", "student_t"),
        ({"method": PLAN | {"members": [64, 32]}}, "method.members", "one level"),
        ({"method": {"proposal": "guided"}}, "method.proposal", "only for particle"),
        ({"method": PARTICLE | {"proposal": "guided"}, "model": {"observe": ["x^2"]}}, "method.proposal", "rises"),
        ({"method": PARTICLE, "model": {"observation_covariance": 0}}, "model.observation_covariance", "exact"),
    ],
)
def test_refusals(sections, field, words):
    fault = refusal_of(random_walk(**sections))
    assert fault.field == field
    assert words in fault.message
