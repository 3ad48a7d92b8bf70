import numba
import numpy as np
import pytest
from scipy import stats

from mlenkf_engine.kernels.ensemble import draw_prior, innovate
from mlenkf_engine.kernels.normals import box_muller
from mlenkf_engine.kernels.segments import CENTRED, MATCHED, PLAIN
from mlenkf_engine.kernels.simd import WIDTH, spread, total

COUNT = 2**22


def segments(count, level=0, manner=PLAIN):
    return np.array([[0, count, 1, level, 1, 0, manner, manner]])


def draws(count=COUNT, key=1, level=0, event=0):
    members = np.zeros((1, 2, count))
    innovate(members, segments(count, level), np.array([key], np.uint64), event, 0, np.zeros((1, 1)), np.eye(1)[None])
    return members[0, 0]


def test_moments():
    z = draws()
    for power in range(1, 9):
        variance = stats.norm.moment(2 * power) - stats.norm.moment(power) ** 2
        assert abs(np.mean(z**power) - stats.norm.moment(power)) < 4 * np.sqrt(variance / COUNT)


def test_the_whole_distribution():
    counts = np.bincount((stats.norm.cdf(draws()) * 4096).astype(int))
    assert 1e-4 < stats.chisquare(counts).pvalue < 1 - 1e-4


def test_both_tails():
    reaches, runs = np.array([3, 4, 4.5, 5]), 24
    counts = np.zeros((2, len(reaches)))
    for key in range(runs):
        z = draws(key=key)
        z = z[np.abs(z) > 3, None]
        counts += [(z > reaches).sum(axis=0), (z < -reaches).sum(axis=0)]
    low, high = stats.poisson.interval(1 - 1e-4, runs * COUNT * stats.norm.sf(reaches))
    assert np.all((low <= counts) & (counts <= high))


def test_the_transform_is_right_even_for_the_rarest_bits():
    @numba.njit
    def pair(bits):
        first, second = box_muller(spread(bits))
        return total(first) / WIDTH, total(second) / WIDTH

    for uniform in [0, 1, 2, 3, 2**10, 2**24 + 1, 1518500249, 2**31 - 2**20]:
        for turn in [-(2**31), -12345678, 0, 2**31 - 2]:
            radius, angle = np.sqrt(-2 * np.log((uniform + 0.5) / 2**31)), turn * np.pi / 4 / 2**31
            found = pair(np.uint64(uniform << 32 | turn % 2**32).view(np.int64))
            assert found == pytest.approx(radius * np.array([np.sin(angle), np.cos(angle)]), abs=3e-6)
    assert abs(np.hypot(*pair(-1))) < 1e-4


def assert_uncorrelated(rows):
    for values in (rows, rows**2):
        correlations = np.corrcoef(values)[np.triu_indices(len(values), 1)]
        assert np.abs(correlations).max() < stats.norm.isf(1e-4 / len(correlations)) / np.sqrt(values.shape[1])


def test_lanes_and_successive_draws_are_independent():
    assert_uncorrelated(draws().reshape(-1, 128).T)


def test_replicas_levels_and_rows_are_independent():
    grid = [(key, level, event) for key in range(4) for level in range(4) for event in range(4)]
    assert_uncorrelated(np.array([draws(2**15, *place) for place in grid]))


def test_the_first_draws_of_many_streams_are_normal():
    members = np.zeros((20_000, 2, 16))
    draw_prior(members, segments(16), np.arange(20_000, dtype=np.uint64), 0, 0, np.zeros(1), np.eye(1))
    assert stats.kstest(members[:, 0].ravel(), "norm").pvalue > 1e-4
    assert_uncorrelated(members[:, 0].T)


@pytest.mark.parametrize("manner", [CENTRED, MATCHED])
def test_matched_draws_have_their_moments_exactly(manner):
    members = np.zeros((1, 7, 112))
    states = members[0, 2:5] = np.random.default_rng(0).exponential(size=(3, 112))
    members[0, 4] = 7.0  # a state without spread
    innovate(members, segments(100, manner=manner), np.ones(1, np.uint64), 0, 3, np.zeros((1, 2)), np.eye(2)[None])
    z = members[0, :2, :100]
    np.testing.assert_allclose(z.mean(axis=1), 0, atol=1e-14)
    if manner == MATCHED:
        np.testing.assert_allclose(np.cov(z, states[:2, :100])[:2], np.eye(2, 4), atol=1e-12)
