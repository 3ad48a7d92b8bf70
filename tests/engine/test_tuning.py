"""Inflation and localisation."""

import numpy as np
import pytest

from benchmarks.problems import lorenz63_twin, lorenz96_twin, tracking_score
from mlenkf_engine import run
from mlenkf_engine.problem.taper import gaspari_cohn
from tests.jobs import oscillator, plan, random_walk, refusal_of


@pytest.mark.parametrize("method", [{"name": "kalman"}, plan(1, [200, 50, 20], sampling="auto")])
def test_inflation_scales_the_deviations_after_each_update(method):
    result = run(random_walk(observations={"values": [1, None, 3]}, method=method | {"inflation": 2}))
    assert result.variance[:, 0] == pytest.approx([2, 3, 3.2])
    assert result.mean[:, 0] == pytest.approx([0.5, 0.5, 2.5])


def test_levels_with_inflation_and_localisation_telescope_to_the_finest():
    tuning = {"inflation": 1.2, "localization": {"radius": 1, "observation_positions": [0, 1]}, "sampling": "auto"}
    levels = run(oscillator(observations={"times": np.arange(7)}, method=plan(0.5, [100, 50, 50], **tuning)))
    finest = run(oscillator(observations={"times": np.arange(7)}, method=plan(0.125, [100], **tuning)))
    np.testing.assert_allclose(levels.mean, finest.mean, atol=1e-9)
    np.testing.assert_allclose(levels.covariance, finest.covariance, atol=1e-9)


def test_the_taper_has_its_published_values():
    assert gaspari_cohn(np.array([0, 0.5, 1, 1.5, 2, 9])) == pytest.approx([1, 263 / 384, 5 / 24, 19 / 1152, 0, 0])


@pytest.mark.parametrize(("period", "taper"), [(None, 0), (10, 5 / 24)])
def test_a_reading_moves_a_distant_state_by_the_taper(period, taper):
    job = oscillator(
        model={"observe": ["x"], "observation_covariance": 0.5},
        observations={"times": [0], "values": [2]},
        method=plan(1, [100], sampling="auto", localization={"radius": 1, "state_positions": [0, 9], "period": period}),
    )
    assert run(job).mean[0] == pytest.approx([1.5, 0.1 * taper])


def test_a_reading_of_several_states_needs_a_position():
    assert refusal_of(oscillator(method={"localization": {"radius": 1}})).field.endswith("observation_positions")


@pytest.mark.parametrize(("twin", "after", "published"), [(lorenz63_twin, 16, 0.56), (lorenz96_twin, 20, 0.22)])
def test_dappers_published_scores(twin, after, published):
    job, truth = twin(1)
    assert tracking_score(run(job), truth, after) == pytest.approx(published, rel=0.15)  # seeds spread by 5%


def test_localisation_lets_few_members_track_many_states():
    job, truth = lorenz96_twin(1, rows=300, size=120)
    assert tracking_score(run(job), truth, 10) > 2
    job["method"]["localization"] = {"radius": 7, "period": 120}
    assert tracking_score(run(job), truth, 10) < 0.35
