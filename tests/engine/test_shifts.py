"""Particles on readings that their model did not expect, against posteriors on a grid."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.claims.__main__ import try_seed
from benchmarks.posterior.grid import distribution, likelihood, normal_masses, posterior
from benchmarks.problems import rms
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.filters.ensemble.batches import Batch, ensemble_of, rows_in_python, run_batch
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.thread_pool import ThreadPool
from tests.jobs import assert_within_sampling_error, changed, why_not_met

SHIFT = [0, 0.5, -0.3, 9, 9.1]
PLAN = {"members": [619], "replicas": 16, "step": 1}


def student(scale=0.2, df=4):
    return {"distribution": "student_t", "df": df, "scale": scale}


def walk(values, noise=None, **sections):
    model = {"states": ["x"], "drift": [0], "diffusion": 1, "observation_noise": noise or student()}
    job = {"model": model, "prior": {"time": 0, "mean": [0], "covariance": 1}, "observations": {"values": values}}
    return changed(job | {"method": {"seed": 1}}, **sections)


def on_a_grid(values, noise=None, centre=lambda x: x, nodes=None):
    nodes = np.arange(-12, 32, 0.08) if nodes is None else nodes
    law, step = distribution(noise or student(), centre(nodes)), normal_masses(nodes, nodes, 1)
    return posterior(nodes, normal_masses(nodes, 0, 1), [step] * len(values), [likelihood(law, y) for y in values])


def assert_met_truly(result, truth):
    """At the default accuracy, with the factor 2 that is promised of a single run."""
    assert result.accuracy.met, result.warnings
    parts = [(result, truth.mean, truth.variance), (result.smoothed, truth.smoothed_mean, truth.smoothed_variance)]
    for part, mean, variance in parts[: 1 + bool(result.smoothed)]:
        assert rms(part.mean - mean) <= 0.04 * variance.mean() ** 0.5
        np.testing.assert_allclose(part.variance**0.5, variance**0.5, rtol=0.1)
    assert_within_sampling_error(result.log_likelihood, truth.log_likelihood, result.log_likelihood_error, bias=1e-3)


@pytest.mark.parametrize("method", [{}, {"step": 0.5}], ids=["exact", "stepped"])
def test_a_shift_on_the_last_two_rows_is_followed(method):
    truth = on_a_grid(SHIFT, student(0.05), nodes=np.linspace(-8, 16, 1201))
    assert (truth.mean[-1, 0], truth.log_likelihood) == pytest.approx((8.986, -39.700), abs=1e-3)
    assert_met_truly(run(walk(SHIFT, student(0.05), method=method)), truth)


@pytest.mark.parametrize(
    ("values", "noise", "smooth"),
    [
        ([0, 0.4, 0.1, -0.5, 18, 18.3, 17.6, 18, 18.8, 19, 18.5], student(), False),
        ([13, 13.5, 12.8, 13, 13.1], student(), False),
        ([0, 0.3, 11, 11.2, 10.9, 11, 0.2, 0, 0.4], student(), False),
        ([0, 0.3, None, ">12", ">12", 12.5, ">12"], student(), False),
        ([0, 0.4, 12, 0.2], {"distribution": "normal", "sd": 0.5}, True),
    ],
    ids=["taking over later", "first row", "and back", "limits", "normal"],
)
def test_shifts_give_the_posterior(values, noise, smooth):
    assert_met_truly(run(walk(values, noise, smooth=smooth)), on_a_grid(values, noise))


def test_counts_that_fall_away_give_the_posterior():
    noise, values = {"distribution": "negative_binomial", "size": 3}, [900, 1200, 0, 1, 0, 0]
    truth = on_a_grid(values, noise, lambda x: 1000 * np.exp(x / 2), np.arange(-30, 10, 0.1))
    assert_met_truly(run(walk(values, noise, model={"observe": ["1000 * exp(x / 2)"]})), truth)


def test_a_trend_that_is_read_by_its_level_turns_for_a_shift():
    """Given the precision of each reading the model is Gaussian, so the reference sums over a grid of those."""
    values, scale, df, times = np.array([0, 0.2, 9, 9.3]), 0.2, 4, np.arange(1.0, 5)
    early, late = np.minimum.outer(times, times), np.maximum.outer(times, times)
    covariance = 0.25 + 0.01 * early * late + early + 0.04 * early**2 * (3 * late - early) / 6
    each = np.exp(np.arange(-12, 2.5, 0.7))
    precisions = np.stack(np.meshgrid(*[each] * 4), axis=-1).reshape(-1, 4)
    totals = covariance + np.eye(4) * scale**2 / precisions[:, None]
    solved = np.linalg.solve(totals, values)
    weights = np.prod(stats.gamma.pdf(precisions, df / 2, scale=2 / df) * precisions * 0.7, axis=1)
    weights *= np.exp(-solved @ values / 2) / np.sqrt(np.linalg.det(2 * np.pi * totals))
    slope = weights @ solved @ (0.01 * times + 0.04 * times**2 / 2) / weights.sum()

    model = {"states": ["x", "v"], "drift": ["v", 0], "diffusion": [1, 0.2], "observe": ["x"]}
    result = run(walk(values.tolist(), model=model, prior={"mean": [0, 0], "covariance": [0.25, 0.01]}, method=PLAN))
    assert_within_sampling_error(result.mean[-1, 1], slope, result.standard_error[-1, 1])
    assert_within_sampling_error(result.log_likelihood, np.log(weights.sum()), result.log_likelihood_error, bias=2e-3)


def test_each_series_follows_its_own_shift_under_a_given_plan():
    own = [SHIFT, [0, 0.2, 0.1], [0.1, -8, -8.2, -8]]
    rows = {"series": [k for k, values in enumerate(own) for _ in values]}
    rows["times"] = [row + 1 for values in own for row in range(len(values))]
    result = run(walk([y for values in own for y in values], observations=rows, method=PLAN))
    truths = [on_a_grid(values, nodes=np.arange(-20, 20, 0.08)) for values in own]
    assert_within_sampling_error(result.mean, np.vstack([each.mean for each in truths]), result.standard_error)
    expected = sum(each.log_likelihood for each in truths)
    assert_within_sampling_error(result.log_likelihood, expected, result.log_likelihood_error)


def test_a_lag_smooths_by_the_weights_of_its_own_row():
    values = [*SHIFT, 9.3, 9]
    result = run(walk(values, smooth={"lag": 1}, method=PLAN))
    expected = [on_a_grid(values[: row + 2]).smoothed_mean[row] for row in range(len(values))]
    assert_within_sampling_error(result.smoothed.mean, np.array(expected), result.smoothed.standard_error)


def test_a_fit_to_a_shift_lies_at_the_grids_optimum():
    values, nodes = [0, 0.5, -0.3, 0.4, 0, -0.6, 0.2] * 4 + [7, 7.2, 6.8, 7, 7.5, 7], np.arange(-10, 18, 0.1)
    weights = [stats.t.pdf(y, 4, nodes, 0.2) for y in values]

    def at(noise):
        steps = [normal_masses(nodes, nodes, noise)] * len(values)
        return posterior(nodes, normal_masses(nodes, 0, 1), steps, weights).log_likelihood

    model = {"diffusion": "q", "parameters": {"q": 1}}
    fit = run(walk(values, model=model, fit={"q": [0.1, 10]}, method=PLAN | {"replicas": 4})).fit
    best, error = fit.parameters["q"], fit.standard_errors["q"]
    assert at(best) > max(at(best - error / 2), at(best + error / 2))


def prepared(job):
    problem = admit(job)
    solver = Solver(Program(problem), ThreadPool(1, None))
    solver.prepare(problem.design.scheme)
    with np.errstate(all="ignore"):
        solver.shared(problem.design)
    return solver.program


def test_a_spike_is_right_without_a_twist():
    values = [0, 0.5, 25, 0.3, 0.1]
    assert not prepared(walk(values, method=PLAN)).look_ahead.twists
    assert_met_truly(run(walk(values)), on_a_grid(values))


def test_the_compiled_loop_leaves_twisted_rows_to_the_plain_one():
    program, stop = prepared(walk([0.1] * 12 + SHIFT + [9] * 8, smooth=True, method=PLAN)), np.zeros(1, dtype=bool)
    problem, rows = program.problem, program.look_ahead.twists
    assert 0 < min(rows) < max(rows) < 24
    compiled = Batch(program, problem.design, range(2), {})(stop, lambda _: None)
    particles = ensemble_of(program, problem.design, range(2), stop)
    record = Record(program, particles)
    for name, values in run_batch(rows_in_python(problem, particles, record), record, stop, lambda _: None).items():
        np.testing.assert_array_equal(compiled[name], values, name)


def test_the_plan_of_a_twisted_result_repeats_it_on_any_threads():
    result = run(walk(SHIFT), threads=1)
    plan = result.plan.model_dump(include={"scheme", "step", "members", "replicas", "seed", "proposal"})
    np.testing.assert_array_equal(run(walk(SHIFT, method=plan), threads=2).mean, result.mean)


def continued(first, then, **sections):
    return run({"observations": {"values": then}}, continue_from=run(walk(first, keep_state=True, **sections)))


def test_a_continued_job_follows_a_shift_within_its_own_rows():
    first, then = [0.2, 0], [0.1, -0.2, *SHIFT]
    result, truth = continued(first, then), on_a_grid(first + then)
    assert result.accuracy.met
    assert rms(result.mean - truth.mean[2:]) <= 2 * result.accuracy.tolerance[0]


@pytest.mark.parametrize("split", [3, 4])
def test_a_shift_whose_paths_begin_in_the_parent_is_never_reported_as_accurate(split):
    assert "beyond all particles" in why_not_met(continued(SHIFT[:split], SHIFT[split:]))
    warnings = {each.code: each.message for each in continued(SHIFT[:split], SHIFT[split:], method=PLAN).warnings}
    assert "in one job" in warnings["particles_collapsed"]


def test_a_fit_may_start_from_a_value_that_rules_a_reading_out():
    model = {"parameters": {"first": 0}, "diffusion": 0, "observation_noise": {"distribution": "poisson"}}
    job = walk([3, 5], model=model, prior={"mean": ["first"], "covariance": 0}, fit={"first": [0, 20]})
    assert run(job).fit.parameters["first"] == pytest.approx(4, abs=0.01)


def test_a_live_series_outlasts_a_shift_without_growing():
    values = [0, 0.3, -0.2, 0.1, *14 + np.array([0.5, 1.6, 3, 2.4, 1.2, 0.2, 0.4, 0]), *[14] * 16]
    truth = on_a_grid(values, student(0.3))
    result = first = run(walk(values[:4], student(0.3), keep_state=True))
    for value, mean in zip(values[4:], truth.mean[4:], strict=True):
        result = run({"observations": {"values": [value]}, "keep_state": True}, continue_from=result)
        assert not result.accuracy.met or abs(result.mean[0] - mean) <= 2 * result.accuracy.tolerance
    assert result.accuracy.met
    assert "state_not_kept" not in [each.code for each in result.warnings]
    assert result.plan.members[0] <= 16 * first.plan.members[0]


def test_a_shift_that_no_search_can_follow_is_never_reported_as_accurate():
    many = {"states": [f"x{i}" for i in range(13)], "drift": [0] * 13, "observe": ["x0"]}
    result = run(walk(SHIFT, model=many, prior={"mean": [0] * 13}, method={"relative_tolerance": 0.3}))
    assert "t = 4 may favour paths beyond all particles" in why_not_met(result)


@pytest.mark.parametrize("seed", [*range(200_000, 200_004), 300_004, 300_007, 300_008, 300_012, 300_018])
def test_a_random_surprise_is_met_within_twice_what_is_promised(seed):
    trial = try_seed(seed)
    assert trial.worst <= 2, trial
    assert trial.outcome == "met" or trial.has_budget, trial
