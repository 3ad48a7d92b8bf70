"""The steps of the ensemble filter that need no ensemble, against the paper's formulas in plain NumPy."""

import numpy as np
from scipy import stats

from mlenkf_engine.filters.ensemble.filter import JointMoments, drop_negative_directions, kalman_gain
from mlenkf_engine.filters.ensemble.readings import Reading

READINGS, STATES = 3, 2


def test_the_gain_and_the_likelihood_use_only_the_readings_that_are_present():
    generator = np.random.default_rng(1)
    root = generator.normal(size=(READINGS + STATES, 8))
    mean, covariance = generator.normal(size=READINGS + STATES), (root @ root.T)[:, :READINGS]
    noise, value, present = np.eye(READINGS) + 0.2, np.array([0.5, np.nan, -1]), [0, 2]
    reading = Reading(value, noise, np.linalg.cholesky(noise), is_missing=False)

    gain = kalman_gain(JointMoments(mean[None], covariance[None].copy()), reading, np.inf)

    total = (covariance[:READINGS] + noise)[np.ix_(present, present)]
    np.testing.assert_allclose(gain.matrix[0][:, present], covariance[READINGS:, present] @ np.linalg.inv(total))
    assert not gain.matrix[0][:, 1].any()
    expected = stats.multivariate_normal(mean[present], total).logpdf(value[present])
    np.testing.assert_allclose(gain.scores.log_likelihood.sum(), expected)


def test_a_negative_direction_leaves_both_factors_of_the_gain_and_only_in_its_own_replica():
    # The first C_hh has the eigenvalues 3 along (1, 1) and -1 along (1, -1). Below each stands a row of C_vh.
    covariance = np.array([[[1, 2], [2, 1], [4, 0]], [[1, 0.5], [0.5, 1], [4, 0]]])
    sound = covariance[1].copy()
    shares = drop_negative_directions(covariance, noise=np.eye(2) / 2)
    np.testing.assert_allclose(covariance[0], [[1.5, 1.5], [1.5, 1.5], [2, 2]])
    np.testing.assert_array_equal(covariance[1], sound)
    np.testing.assert_allclose(shares, [0.25, 0])
