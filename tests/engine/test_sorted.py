"""Levels whose members are sorted and take their draws from a lattice."""

import numba
import numpy as np
import pytest
from scipy import stats

from benchmarks.grid import mean_field_filter
from benchmarks.problems import DOUBLE_WELL, double_well, rms
from mlenkf_engine import run
from mlenkf_engine.filters.ensemble.lattice import PLANNED_SIZES, generating_vector, is_lattice_size
from mlenkf_engine.kernels.normals import lattice_normals
from tests.jobs import assert_within_sampling_error, changed, oscillator, plan, unread


@numba.njit
def fill(name, dimension, stride, ranks, out):
    lattice_normals(name, dimension, stride, ranks.ctypes.data, out.ctypes.data, len(out))


def coordinate(size, dimension, name):
    ranks, out = np.arange(16 * (size // 16 + 1), dtype=float), np.empty(16 * (size // 16 + 1))
    fill(np.uint64(name), dimension, generating_vector(size)[dimension], ranks, out)
    return out[:size]


def test_the_planners_sizes_are_primes():
    assert all(size % divisor for size in PLANNED_SIZES for divisor in range(2, size))
    assert all(map(is_lattice_size, PLANNED_SIZES.tolist()))


def test_a_coordinate_has_a_draw_at_every_quantile_of_the_normal_law():
    """Folding leaves two interleaved grids, each with a point in every 2 / n of probability."""
    size = 4973
    probabilities = np.sort(stats.norm.cdf(coordinate(size, 3, name=1)))
    np.testing.assert_allclose(probabilities[2:] - probabilities[:-2], 2 / size, atol=2e-6)


def test_one_members_draws_are_normal_and_independent():
    draws = np.array([[coordinate(109, k, name)[57] for k in range(3)] for name in range(4000)])
    assert all(stats.kstest(column, "norm").pvalue > 1e-3 for column in draws.T)
    for powers in (draws, draws**2):
        assert np.abs(np.corrcoef(powers.T) - np.eye(3)).max() < 4 / 4000**0.5


def test_the_generating_vector_is_the_best_component_by_component():
    size, points = 109, np.arange(109)

    def squared_error(vector):
        x = np.outer(vector, points) % size / size
        weights = np.append(1, 1 / (2 * np.arange(1, len(vector))))[:, None]
        return np.prod(1 + weights * 2 * np.pi**2 * (x * x - x + 1 / 6), axis=0).mean() - 1

    vector = [1, *np.round(generating_vector(size)[:5] * size / 2**32).astype(int)]
    for k in range(1, len(vector)):
        best = min(squared_error([*vector[:k], z]) for z in range(1, size))
        assert squared_error(vector[: k + 1]) == pytest.approx(best, rel=1e-9)


def test_the_variance_falls_faster_than_monte_carlos_and_the_error_bars_are_true():
    job = double_well(20)
    exact = mean_field_filter(job, *DOUBLE_WELL)[0]
    small, large, unsorted = (run(job | {"method": plan(1 / 40, [n], 32, sampling="auto")}) for n in (293, 4973, 4976))
    assert rms(small.standard_error) > 2 * (4973 / 293) ** 0.5 * rms(large.standard_error)
    assert rms(unsorted.standard_error) > 3 * rms(large.standard_error)
    assert_within_sampling_error(large.mean[:, 0], exact, large.standard_error[:, 0], 32, bias=5e-5)


@pytest.mark.parametrize(("step", "members"), [(0.01, [431]), (0.04, [431, 109, 101])])
def test_sorted_levels_have_the_limit_of_plain_ones(step, members):
    job = oscillator(model={"drift": ["v", "-sin(2 * x) - 0.5 * v"], "diffusion": [[0.2, "0.2 * v"], ["0.3 * x", 0.4]]})
    found = run(job | {"method": plan(step, members, 64, sampling="auto", scheme="srk4")})
    plain = run(job | {"method": plan(0.01, [8000], 64, scheme="srk4")})
    assert_within_sampling_error(found.mean, plain.mean, np.hypot(found.standard_error, plain.standard_error), 64)
    np.testing.assert_allclose(found.variance, plain.variance, rtol=0.03)


def test_the_planner_sorts_at_a_tight_tolerance_and_its_plan_repeats_the_numbers():
    job = double_well(20) | {"method": {"tolerance": 5e-4, "seed": 4}}
    result = run(job)
    assert result.accuracy.met
    assert result.plan.members[0] in PLANNED_SIZES
    assert rms(result.mean[:, 0] - mean_field_filter(job, *DOUBLE_WELL)[0]) < 2 * 5e-4
    method = result.plan.model_dump(include={"scheme", "step", "first_step", "members", "replicas", "seed"})
    np.testing.assert_array_equal(run(job | {"method": method}, threads=1).mean, result.mean)
    assert not is_lattice_size(run(changed(job, method={"tolerance": 3e-3, "sampling": "plain"})).plan.members[0])


def test_heavy_tails_get_no_lattice_and_keep_their_promise():
    """With one, a few runs in a hundred missed the far members and were off by more than twice the limit."""
    law = stats.lognorm(1.8**0.5, scale=100 * np.exp(-0.75))
    job = unread("0.03 * x", "0.6 * x", 100, times=[5], transform={"x": "log"})
    for seed in range(12):
        result = run(job | {"method": {"seed": seed}})
        assert result.accuracy.met
        assert not is_lattice_size(result.plan.members[0])
        assert result.variance.item() ** 0.5 == pytest.approx(law.std(), rel=0.1)


@pytest.mark.parametrize("seed", [17, 82, 101, 105])
def test_a_gap_that_two_orders_cancel_in_does_not_hide_the_bias(seed):
    """Beside the grid, rk4's bias is 6.7e-4 with 4 steps and still 3.1e-4 with 8, where order 2 foretells half."""
    result = run(double_well() | {"method": {"tolerance": 2.5e-4, "seed": seed}})
    assert result.accuracy.met
    assert result.plan.step / 2 ** (len(result.plan.members) - 1) < 1 / 8
