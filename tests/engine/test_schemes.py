"""Each scheme's declared orders, measured."""

import itertools

import numpy as np
import pytest

from mlenkf_engine import run
from mlenkf_engine.admission.admit import prepare
from mlenkf_engine.equations.equation import Noise
from mlenkf_engine.equations.schemes import SCHEMES, count_draws
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.symbolic.calculus import evaluate, rewrite
from mlenkf_engine.symbolic.graph import TIME, constant, state
from tests.jobs import assert_met, assert_within_sampling_error, oscillator, plan, random_walk, refusal_of, unread

DIFFUSIONS = {
    Noise.NONE: 0,
    Noise.ADDITIVE: [["0.5 + 0.3 * t", 0], [0.2, 0.4]],
    Noise.COMMUTATIVE: [["0.6 * x", "0.3 * (1 + t) * x"], ["0.2 * v", "-0.7 * v"]],
    Noise.GENERAL: [["cos(v)", 0], [0, "sin(x)"]],
}
CASES = [(name, noise) for name, scheme in SCHEMES.items() for noise in scheme.orders]


def job_with(noise, **method):
    return oscillator(
        model={"drift": ["v + cos(2 * t)", "-sin(x) - v"], "diffusion": DIFFUSIONS[noise]},
        prior={"mean": [1, 0.5], "covariance": 0},
        observations={"times": [1], "values": [None]},
        method=plan(1, [2]) | method,
    )


@pytest.mark.parametrize(("name", "noise"), CASES)
def test_the_strong_order(name, noise):
    job = job_with(noise, scheme=name, step=1 / 16, members=[2, 4000, 4000, 4000], replicas=1)
    assert prepare(job).system.equation.noise is noise
    *_, coarse, fine = (np.sqrt(level.variance + level.mean**2) for level in run(job).plan.levels)
    assert np.log2(coarse / fine) == pytest.approx(SCHEMES[name].orders[noise].strong, abs=0.15)


def expectation_after(name, noise, time, steps):
    """Of a smooth function, free of sampling error: Gauss-Hermite quadrature over every step's draws."""
    equation, h = prepare(job_with(noise)).system.equation, time / steps
    clock = {Op.STEP_SIZE: constant(h), Op.STEP_END: TIME + h}
    step = SCHEMES[name].whole_step(equation)
    count = count_draws(step)
    step = rewrite(step, lambda n: state(2 + n.value) if n.op is Op.DRAW else clock.get(n.op, n))
    nodes, weights = np.polynomial.hermite_e.hermegauss(5 if count <= 2 else 4)
    grid = np.array([*itertools.product(range(len(nodes)), repeat=count)], dtype=int)
    members, mass = np.array([[1.0], [0.5]]), np.ones(1)
    for k in range(steps):
        draws = np.tile(nodes[grid].T, len(mass))
        members = np.array(evaluate(step, k * h, states=np.vstack([members.repeat(len(grid), axis=1), draws])))
        mass = np.outer(mass, (weights / weights.sum())[grid].prod(axis=1)).ravel()
    return np.exp(members[0] / 2) * np.cos(members[1]) @ mass


@pytest.mark.parametrize(("name", "noise"), CASES)
def test_the_weak_order(name, noise):
    """One step and two half steps differ by the local error, whose order is one more than the global one's."""
    times = (0.012, 0.006) if noise is Noise.NONE else (0.004, 0.002)
    long, short = (expectation_after(name, noise, time, 1) - expectation_after(name, noise, time, 2) for time in times)
    assert np.log2(long / short) - 1 == pytest.approx(SCHEMES[name].orders[noise].weak, abs=0.2)


@pytest.mark.parametrize("name", ["euler", "milstein", "heun"])
def test_the_limit_is_the_ito_solution(name):
    """dx = 0.8 x dW has mean 1 and log-mean -0.32 by Itô, but 1.38 and 0 by Stratonovich."""
    job = random_walk(
        model={"diffusion": "0.8 * x"},
        prior={"mean": 1, "covariance": 0},
        observations={"times": [1], "values": [None]},
        method=plan(1 / 256, [4000], scheme=name),
        statistics={"expectations": {"log": "log(x)"}},
    )
    result = run(job)
    assert_within_sampling_error(result.mean, 1, result.standard_error)
    assert_within_sampling_error(
        result.expectations["log"].value, -0.32, result.expectations["log"].standard_error, bias=0.002
    )


@pytest.mark.parametrize("name", SCHEMES)
def test_no_step_reads_the_time_beyond_its_end(name):
    job = random_walk(
        model={"drift": ["(t >= 0.3) + 10 * (t > 0.6)"], "diffusion": 0},
        prior={"covariance": 0},
        observations={"times": [0.1 * 3, 0.9], "values": [None, None]},
        method=plan(0.1, [2, 2], scheme=name),
    )
    assert run(job).mean[:, 0] == pytest.approx([0, 3.6], abs=1e-12)


@pytest.mark.parametrize("name", ["euler", "milstein", "heun"])
def test_bounds_keep_a_square_root_finite(name):
    model = {"drift": ["0.5 * (0.04 - x)"], "diffusion": "0.5 * sqrt(x)", "bounds": {"x": [0, None]}}
    job = random_walk(model=model, prior={"mean": 0, "covariance": 0}, method=plan(0.1, [500], scheme=name))
    assert np.all(run(job | {"statistics": {"quantiles": [1e-6]}}).quantiles.values >= 0)


@pytest.mark.parametrize(("name", "noise"), sorted({*itertools.product(SCHEMES, Noise)} - {*CASES}, key=str))
def test_a_scheme_is_refused_for_noise_that_it_cannot_take(name, noise):
    error = refusal_of(job_with(noise, scheme=name))
    assert error.field == "method.scheme"
    assert noise.value in error.message


@pytest.mark.parametrize("sampling", ["plain", "auto"])
def test_levels_telescope_where_the_noise_does_not_commute(sampling):
    """dx = y dW1, dy = x dW2 from (1, 1) has E[x^2] = exp(t). One step of heun gives 2.5 for e."""
    job = unread(["0", "0"], [["y", 0], [0, "x"]], 1) | {"statistics": {"expectations": {"square": "x^2"}}}
    levels, finest = (
        run(job | {"method": plan(step, members, scheme="heun", sampling=sampling)}).expectations["square"]
        for step, members in [(1, [200_000, 60_000, 30_000, 20_000]), (1 / 8, [100_000])]
    )
    assert_within_sampling_error(levels.value, finest.value, np.hypot(levels.standard_error, finest.standard_error))
    assert_within_sampling_error(finest.value, np.e, finest.standard_error, bias=np.e / 6 / 8**2)


def test_an_epidemic_with_demographic_noise_takes_few_steps():
    infections, recoveries = "1.7 * x * y / 763", "0.45 * y"
    diffusion = [[f"-sqrt({infections})", 0], [f"sqrt({infections})", f"-sqrt({recoveries})"]]
    job = unread([f"-{infections}", f"{infections} - {recoveries}"], diffusion, [700, 40], 4, range(1, 7))
    job["model"]["bounds"] = {"x": [0, None], "y": [0, None]}
    result, euler = run(job), run(job | {"method": plan(1 / 2000, [500], scheme="euler", sampling="auto")})
    assert_met(result, euler.mean[-1], euler.variance[-1] ** 0.5)
    assert result.plan.scheme == "srk4"
    assert result.plan.levels[0].cost <= 6 * 20
