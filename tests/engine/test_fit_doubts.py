"""A fit whose intervals may be too narrow is mended or says so, and one whose intervals are sound stays quiet."""

import re

import numpy as np
import pytest
from scipy import optimize, stats

from benchmarks.problems import double_well_to_fit
from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from tests.jobs import changed, nile, plan, random_walk

OPEN, POSITIVE = [None, None], [0, None]
RISE = stats.chi2.ppf(0.95, 1) / 2
TIMES = np.arange(40.0)


def messages(result):
    return {warning.code: warning.message for warning in result.warnings}


def second_optimum(result):
    return {k: float(v) for k, v in re.findall(r"(\w+) = (-?\d+\.?\d*)", messages(result)["fit_second_optimum"])}


def curve(text, values, start, **bounds):
    model = {"parameters": start, "diffusion": 0, "observe": [f"x + {text}"], "observation_covariance": 0.01}
    return random_walk(
        model=model, prior={"covariance": 0}, observations={"times": TIMES, "values": values}, fit=bounds
    )


def oral_dose(**sections):
    model = {
        "states": ["gut", "body"],
        "parameters": {"lka": 0, "lcl": 0, "lv": 0},
        "drift": ["-exp(lka) * gut", "exp(lka) * gut - exp(lcl - lv) * body"],
        "diffusion": 0,
        "observe": ["body / exp(lv)"],
    }
    rows = {
        "times": [0.25, 0.5, 1, 2, 3.5, 5, 7, 9, 12, 24],
        "values": [3.42, 5.8, 7.96, 8.39, 8.58, 7.4, 5.81, 5.26, 3.97, 1.41],
    }
    prior, fit = {"mean": [320, 0], "covariance": 0}, dict.fromkeys(model["parameters"], OPEN)
    return changed(random_walk(model=model, prior=prior, observations=rows, fit=fit), **sections)


def test_flip_flop_kinetics_have_two_optima():
    result = run(oral_dose())
    both = sorted([result.fit.parameters["lka"], second_optimum(result)["lka"]])
    assert both == pytest.approx([-2.474, 0.484], abs=0.003)


def test_a_bound_that_rules_out_the_second_optimum_ends_the_warning():
    assert run(oral_dose(fit={"lka": [-1, None]})).warnings == []


def test_the_series_with_a_second_optimum_is_named():
    job = oral_dose(model={"parameters": {"lka": 0.5, "lcl": 1, "lv": 3}}, fit_each=["lka", "lv"])
    rows = {name: column * 2 for name, column in job["observations"].items()} | {"series": [*"a" * 10, *"b" * 10]}
    result = run(job | {"observations": rows})
    assert "in series 'a', and likewise in 1 more" in messages(result)["fit_second_optimum"]
    assert second_optimum(result)["lka"] == pytest.approx(-2.474, abs=0.01)


def test_flip_flop_is_found_in_each_series_beside_a_shared_noise():
    model = {"parameters": {"lka": 0.5, "lcl": 1, "lv": 3, "s": 0.3}, "observation_covariance": "s^2"}
    job = oral_dose(model=model, fit={"s": [0, None]}, fit_each=["lka", "lcl", "lv"])
    rows = {name: column * 2 for name, column in job["observations"].items()} | {"series": [*"a" * 10, *"b" * 10]}
    assert second_optimum(run(job | {"observations": rows}))["lka"] == pytest.approx(-2.474, abs=0.01)


@pytest.mark.parametrize(
    ("job", "other"),
    [
        (curve("a * b + b^2 * t", 6 + 4 * TIMES, {"a": 1, "b": 1}, a=OPEN, b=OPEN), {"a": -3, "b": -2}),
        (
            curve(
                "a * exp(-k * t) + b * exp(-r * t)",
                9 * np.exp(-0.5 * TIMES) + 3 * np.exp(-0.03 * TIMES),
                {"a": 5, "b": 1, "k": 1, "r": 0.1},
                **dict.fromkeys("abkr", POSITIVE),
            ),
            {"a": 3, "b": 9, "k": 0.03, "r": 0.5},
        ),
        (
            curve("sin(2 * pi * f * t + p)", np.sin(0.2 * np.pi * TIMES), {"f": 0.1, "p": 0.5}, f=[0, 1], p=[-1, 5]),
            {"f": 0.9, "p": np.pi},
        ),
    ],
    ids=["signs", "exchanged terms", "alias"],
)
def test_a_symmetry_is_reported_with_its_values(job, other):
    result = run(job)
    assert pytest.approx(other, rel=0.01) in (second_optimum(result), result.fit.parameters)


def test_an_end_whose_search_stops_short_says_so(monkeypatch):
    monkeypatch.setattr("mlenkf_engine.fitting.intervals._MOST_STEPS", 1)
    assert "fit_interval_unsettled" in messages(run(nile(fit={"q": POSITIVE, "r": POSITIVE})))


def test_an_end_at_which_the_model_ceases_to_exist_says_so():
    job = curve("a + 1e-30 * sqrt(1.01 - a)", np.ones(40), {"a": 0.5}, a=OPEN)
    assert "fit_interval_unsettled" in messages(run(job))


def test_steps_that_are_unstable_near_an_end_do_not_cut_the_interval():
    """With the steps of the optimum, a member overflows for any s above the estimate."""
    job = double_well_to_fit(200, seed=1)
    result = run(job)
    for name, (low, high) in result.fit.intervals.items():
        estimate = result.fit.parameters[name]
        assert np.log(high / estimate) == pytest.approx(np.log(estimate / low), rel=0.35), name
    assert "fit_interval_unsettled" not in messages(result)


def counts(level, **method):
    generator, path = np.random.default_rng(0), [0.0]
    for _ in range(60):
        path.append(0.74 * path[-1] + 0.87 * generator.normal())
    model = {"parameters": {"s": 0.7}, "drift": ["-0.3 * x"], "diffusion": "s", "observe": [level]}
    model |= {"observation_covariance": None, "observation_noise": {"distribution": "poisson"}}
    means = np.exp(path[1:]) if level == "exp(x)" else 1000 + 50 * np.array(path[1:])
    rows = {"times": None, "values": generator.poisson(means)}
    return random_walk(model=model, observations=rows, fit={"s": POSITIVE}, method={"seed": 1} | method)


def test_an_ensembles_likelihood_of_small_counts_is_warned_of():
    assert '"particle"' in messages(run(counts("exp(x)", name="mlenkf")))["fit_approximate"]


def test_its_remedy_gives_the_interval_of_a_grid():
    job, grid = counts("exp(x)", name="particle"), np.linspace(-8, 7, 151)
    densities = stats.poisson.pmf(job["observations"]["values"][:, None], np.exp(grid))

    def cost(s):
        moves = 0.1 * stats.norm.pdf(grid, np.exp(-0.3) * grid[:, None], s * np.sqrt(-np.expm1(-0.6) / 0.6))
        belief, total = 0.1 * stats.norm.pdf(grid), 0
        for density in densities:
            belief = belief @ moves * density
            total, belief = total - np.log(belief.sum()), belief / belief.sum()
        return total

    best, result = optimize.minimize_scalar(cost, bounds=(0.3, 2)), run(job)
    ends = [optimize.brentq(lambda s: cost(s) - best.fun - RISE, best.x, end) for end in (0.2, 3)]
    assert result.fit.intervals["s"] == pytest.approx(ends, abs=0.05 * np.ptp(ends))
    assert result.warnings == []


def test_large_counts_are_as_good_as_gaussian():
    assert run(counts("1000 + 50 * x", name="mlenkf")).warnings == []


def test_a_state_that_is_read_through_its_square_is_warned_of():
    values = np.random.default_rng(0).normal(0, 1, 40) ** 2
    model = {"parameters": {"s": 2}, "drift": ["-2 * x"], "diffusion": "s", "observe": ["x^2"]}
    job = random_walk(model=model | {"observation_covariance": 0.01}, observations={"times": None, "values": values})
    assert "particles show" in messages(run(job | {"fit": {"s": POSITIVE}, "method": {"seed": 1}}))["fit_approximate"]


DECAYS = np.array(
    [
        [7.04, 4.86, 2.73, 0.64, 8.19, 6.26, 4.18, 1.45, 8.16, 6.31, 4.0, 1.65, 9.02, 8.94, 8.19, 5.24],
        [3.6, 1.25, 0.54, 0.05, 5.82, 3.24, 0.98, 0.17, 7.75, 6.35, 3.37, 1.25, 6.27, 4.38, 1.24, -0.11],
        [6.83, 5.19, 2.33, 0.97, 7.5, 6.83, 4.52, 1.35, 5.86, 3.75, 1.17, 0.43, 8.5, 6.15, 3.59, 1.12],
    ]
).reshape(12, 4)


def mixed_effects(**sections):
    model = {"states": ["a", "log_rate"], "parameters": {"mu": -1, "omega": 0.5}, "drift": ["-exp(log_rate) * a", 0]}
    job = random_walk(
        model=model | {"diffusion": 0, "observe": ["a"], "observation_covariance": 0.09},
        prior={"mean": [10, "mu"], "covariance": [0, "omega^2"]},
        observations={"series": np.arange(12).repeat(4), "times": [1, 2, 4, 8] * 12, "values": DECAYS.ravel()},
        fit={"mu": OPEN, "omega": POSITIVE},
        method={"seed": 3},
    )
    return changed(job, **sections)


def test_mixed_effects_get_the_intervals_of_quadrature():
    grid = np.linspace(-5, 2, 1401)
    densities = stats.norm.pdf(DECAYS[:, None], 10 * np.exp(-np.outer(np.exp(grid), [1, 2, 4, 8])), 0.3).prod(axis=2)

    def cost(mu, omega):
        return -np.log(densities @ stats.norm.pdf(grid, mu, omega)).sum()

    result = run(mixed_effects())
    level = optimize.minimize(lambda both: cost(*both), [-1, 0.5]).fun + RISE
    for mu in result.fit.intervals["mu"]:
        assert optimize.minimize_scalar(lambda o, mu=mu: cost(mu, o), bounds=(0.3, 2)).fun == pytest.approx(
            level, abs=0.1
        )
    assert result.fit.intervals["omega"] == pytest.approx([0.44, 1.002], abs=0.025)
    assert (result.plan.method, result.warnings) == ("particle", [])


@pytest.mark.parametrize(
    ("sections", "name"),
    [
        ({"method": {"name": "auto"}}, "particle"),
        ({"model": {"parameters": {"mu": -1, "omega": 0}}}, "particle"),
        ({"prior": {"covariance": [0, "0.3 + 0 * omega"]}}, "particle"),
        ({"model": {"diffusion": [0.1, 0.01]}}, "particle"),
        ({"model": {"drift": ["log_rate - a", 0]}, "method": {"name": "auto"}}, "kalman"),
        ({"model": {"drift": ["log_rate - a", 0]}}, "mlenkf"),
        ({"observations": {"series": None, "times": None}}, "mlenkf"),
        ({"method": {"outlier_sigma": 4}}, "mlenkf"),
        ({"method": plan(1, [100])}, "mlenkf"),
    ],
)
def test_the_filter_that_mixed_effects_get(sections, name):
    assert admit(mixed_effects(**sections)).job.method.name == name


def test_mixed_effects_under_an_ensemble_are_warned_of():
    assert "fit_approximate" in messages(run(mixed_effects(method=plan(0.5, [128], 1))))
