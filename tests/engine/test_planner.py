import numpy as np
import pytest

from benchmarks.grid import mean_field_filter
from benchmarks.problems import DOUBLE_WELL, VARYING_NOISE, double_well, noisy_lorenz63, rms, varying_noise
from mlenkf_engine import FilterError, run
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.filters.target import Target
from tests.jobs import KALMAN, changed, example, oscillator, plan, random_walk, refusal_of

SEEDED = {"seed": 1}


def codes(result):
    return [warning.code for warning in result.warnings]


def test_the_grid_reference_agrees_with_the_exact_filter():
    job = changed(double_well(10), model={"drift": ["-x"]}, method=KALMAN)
    result = run(job)
    expected = mean_field_filter(job, lambda x: -x, lambda x: 0.5)
    np.testing.assert_allclose([result.mean[:, 0], result.variance[:, 0]], expected, atol=1e-9)


@pytest.mark.parametrize(("problem", "functions"), [(double_well, DOUBLE_WELL), (varying_noise, VARYING_NOISE)])
@pytest.mark.parametrize("method", [{"tolerance": 1e-3}, {"tolerance": 3e-3, "name": "enkf", "sampling": "plain"}])
def test_a_tolerance_is_met_without_waste_and_the_error_bars_are_true(problem, functions, method):
    job = problem(30)
    results = [run(job | {"method": method | {"seed": seed}}) for seed in range(8)]
    means = np.array([result.mean[:, 0] for result in results])
    assert all(result.accuracy.met and not result.warnings for result in results)
    assert 1 / 3 < rms(means - mean_field_filter(job, *functions)[0]) / method["tolerance"] < 1
    # A few rows hold most of the variance: about 70 degrees of freedom, so 1 +- 0.085.
    assert 0.75 < rms([result.standard_error for result in results]) / rms(means.std(axis=0, ddof=1)) < 1.33


def test_the_default_is_two_percent_of_each_states_deviation():
    result, exact = run(oscillator(method=SEEDED)), run(oscillator())
    np.testing.assert_allclose(result.accuracy.tolerance, 0.02 * np.sqrt(exact.variance.mean(axis=0)), rtol=0.05)
    assert np.all(rms(result.mean - exact.mean, axis=0) <= result.accuracy.tolerance)
    assert result.plan.note


def test_an_ordinary_job_at_the_default_accuracy_runs_the_smallest_design():
    """Its step lies between the pilot's two, whose gap must not pass for a bias of the ensemble's size."""
    plans = [run(varying_noise() | {"method": {"seed": seed}}).plan for seed in range(3)]
    assert all(plan.members[0] <= 256 and plan.replicas == 16 for plan in plans)


def test_each_state_has_its_own_tolerance():
    result = run(oscillator(method={"tolerance": [1, 1e-5], **SEEDED}))
    assert result.accuracy.tolerance.tolist() == [1, 1e-5]
    assert rms(result.mean - run(oscillator()).mean, axis=0)[1] < 1e-5


def test_levels_are_used_where_they_pay():
    job = example("ornstein_uhlenbeck")
    result = run(changed(job, method={"tolerance": 1e-3, "scheme": "euler", "sampling": "plain", **SEEDED}))
    assert len(result.plan.members) >= 4
    assert rms(result.mean - run(changed(job, method=KALMAN)).mean) < 1.15e-3  # one seed, 100 rows


def test_a_seed_repeats_the_plan_and_the_plan_repeats_the_numbers():
    job = double_well(10) | {"method": {"tolerance": 1e-3, **SEEDED}}
    one, other = run(job, threads=1), run(job, threads=3)
    assert np.array_equal(one.mean, other.mean)
    given = one.plan.model_dump(include={"scheme", "step", "first_step", "members", "replicas", "seed"})
    np.testing.assert_allclose(run(job | {"method": given}).mean, one.mean, atol=1e-13)


@pytest.mark.parametrize(
    "sections",
    [
        {"model": {"drift": ["-300 * x"]}},
        {"model": {"drift": ["-x + 3 * sin(8 * pi * t)^2"]}},
        {"model": {"drift": ["-x + 50 * (abs(t - 1.3) < 0.01)"]}},
        {"model": {"drift": ["-x"]}, "observations": {"times": [0.1, 0.2, 300]}},
        {"model": {"drift": ["-x"], "observation_covariance": 0}},
        {"model": {"drift": ["cos(t) - x"], "diffusion": 0}, "prior": {"covariance": 0}},
    ],
    ids=["stiff", "periodic", "pulse", "long gap", "exact readings", "no spread"],
)
def test_a_treacherous_linear_model_gets_the_exact_filters_answer(sections):
    result, exact = run(random_walk(**sections, method=SEEDED)), run(random_walk(**sections))
    assert result.accuracy.met
    assert rms(result.mean - exact.mean) <= result.accuracy.tolerance
    deviations = np.sqrt([result.predicted.variance, exact.predicted.variance])
    np.testing.assert_allclose(*deviations, rtol=0.04, atol=2 * result.accuracy.tolerance[0])


@pytest.mark.parametrize("rate", [3, 340])
@pytest.mark.parametrize("variance", [1, 0.01])
def test_coupled_filters_that_agree_by_accident_near_the_edge_of_stability_are_not_believed(rate, variance):
    job = random_walk(
        model={"drift": [f"-{rate} * x"], "observation_covariance": variance},
        prior={"covariance": 0},
        observations={"values": np.array([1, 2, -1]) * (variance + 0.5 / rate) ** 0.5},
    )
    result = run(job | {"method": SEEDED})
    assert rms(result.mean - run(job).mean) <= result.accuracy.tolerance


@pytest.mark.parametrize("sections", [{"model": {"drift": ["x - x^7"]}}, {"prior": {"covariance": 100}}])
def test_a_superlinear_drift_finds_a_stable_step(sections):
    job = changed(double_well(5), **sections)
    result, reference = run(job | {"method": SEEDED}), run(job | {"method": plan(2e-4, [1000], 8, sampling="auto")})
    assert rms(result.mean - reference.mean) < result.accuracy.tolerance + 3 * rms(reference.standard_error)


def test_an_equation_that_explodes_fails_with_the_reason():
    with pytest.raises(FilterError, match=r"'x' stopped being finite .*steps down to"):
        run(random_walk(model={"drift": ["x^2 + 9"]}, method=SEEDED))


def test_steps_do_not_get_to_jump_over_a_pole_on_which_the_exact_scheme_fails():
    with pytest.raises(FilterError, match="between t = 1 and t = 2"):
        run(random_walk(model={"drift": ["1 / (t - 1.5) - x"]}, method=SEEDED))


def test_where_pairs_part_one_level_is_used_and_the_result_says_so():
    result = run(noisy_lorenz63(read="z") | {"method": {"relative_tolerance": 0.05, **SEEDED}})
    assert result.accuracy.met
    assert len(result.plan.members) == 1
    assert "pairs_part" in codes(result)


@pytest.mark.parametrize("budget", [{"max_seconds": 0.5}, {}])
def test_a_tolerance_out_of_reach_is_missed_openly(budget):
    job = double_well(5)
    result = run(job | {"method": {"tolerance": 1e-9, **budget, **SEEDED}})
    assert not result.accuracy.met
    assert "tolerance_not_met" in codes(result)
    assert rms(result.mean[:, 0] - mean_field_filter(job, *DOUBLE_WELL)[0]) < 3 * result.accuracy.estimated_error


def test_a_given_plan_that_overruns_its_budget_fails():
    with pytest.raises(FilterError, match="max_seconds"):
        run(random_walk(method=plan(1e-6, [10_000], max_seconds=0.1)))


@pytest.mark.parametrize(
    ("rates", "members"),
    [
        ((1, 2, 1), [1024 / n ** (4 / 3) for n in (2, 4, 8, 16, 32)]),
        ((1, 1, 1), [16 * 1024 / n for n in (2, 4, 8, 16, 32)]),
        ((1, 1, 2), [32 ** (2 + 2 / 3) / n ** (5 / 3) for n in (2, 4, 8, 16, 32)]),
    ],
)
def test_the_theorems_three_cases(rates, members):
    rates = dict(zip(["alpha", "beta", "gamma"], rates, strict=True))
    job = random_walk(method={"allocation": "theorem", "tolerance": 1 / 32, "step": 0.5, "rates": rates})
    assert prepare(job).design.members == tuple(np.ceil(np.round(members, 6)))


@pytest.mark.parametrize(
    ("method", "field"),
    [
        ({"tolerance": 1, "relative_tolerance": 1}, "method.relative_tolerance"),
        ({"tolerance": [1, 2]}, "method.tolerance"),
        ({"tolerance": 0}, "method.tolerance"),
        (plan(1, [9], tolerance=1), "method.tolerance"),
        ({"replicas": 1}, "method.replicas"),
        ({"rates": {"alpha": 1, "beta": 1, "gamma": 1}}, "method.rates"),
        ({"allocation": "theorem", "tolerance": 0.1}, "method.step"),
        ({"allocation": "theorem", "tolerance": 1e-300, "step": 1}, "method.tolerance"),
    ],
)
def test_fields_that_do_not_go_together_are_refused(method, field):
    assert refusal_of(random_walk(method=method)).field == field


def test_an_error_that_overflows_fails_the_job_instead_of_entering_the_result():
    with pytest.raises(FilterError, match="overflows"):
        Target(prepare(random_walk())).judge(np.ones((3, 1)), np.ones((3, 1)), np.array([np.inf]), np.zeros(1))
