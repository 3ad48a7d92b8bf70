"""Readings without any noise get the parts that they have, and a likelihood that means something."""

import numpy as np
import pandas as pd
import pytest

import mlenkf

DAYS = np.arange(100.0)


@pytest.mark.parametrize(
    ("values", "has_season"),
    [(DAYS, False), (1e9 + DAYS, False), (1e-12 * DAYS, False), (0 * DAYS + 0.1, False), (DAYS % 7, True)],
    ids=["line", "with an offset", "tiny", "constant", "weekly"],
)
def test_an_exact_series(values, has_season):
    result = mlenkf.run(pd.Series(values, pd.date_range("2024-01-01", periods=100), name="y"), threads=1)
    assert result.log_likelihood > 10 * len(values)  # as for a deviation of less than 1e-5
    assert len(result.states) == 7 if has_season else {*result.states} <= {"level", "slope"}
    assert not result.fit or "fit_exact" in [warning.code for warning in result.warnings]


def test_a_fit_that_leaves_no_noise_says_so():
    model = {"states": ["x"], "parameters": {"s": 1}, "drift": [1], "observation_covariance": "s^2"}
    job = {"model": model, "prior": {"mean": [0], "covariance": 1}, "observations": {"values": DAYS[:10].tolist()}}
    result = mlenkf.run(job | {"fit": {"s": [0, None]}, "method": {"name": "auto"}})
    assert 0 < result.fit.parameters["s"] < 1e-6
    assert result.log_likelihood > 100
    assert "fit_exact" in [warning.code for warning in result.warnings]
