"""Data without a job, or with part of one."""

import json

import numpy as np
import pandas as pd
import pytest

import mlenkf
from tests.jobs import random_walk

Y = np.cumsum(np.random.default_rng(1).normal(size=30)) + np.random.default_rng(2).normal(size=30)
HOURS = pd.date_range("2024-10-26 12:00", periods=30, freq="h", tz="Europe/Berlin")

DATA = {
    "a list": Y.tolist(),
    "two columns of an array": np.column_stack([Y, Y[::-1]]),
    "a zone": pd.Series(Y, HOURS),
    "periods": pd.Series(Y, pd.period_range("2020-01", periods=30, freq="M")),
    "durations": pd.Series(Y, HOURS - HOURS[0]),
    "labels that are numbers": pd.DataFrame({1: np.arange(30) ** 1.5, 0: Y}),
    "equal labels": pd.DataFrame(np.column_stack([Y, -Y]), HOURS, ["y", "y"]),
    "several series": pd.Series(Y, pd.MultiIndex.from_product([[4, 5], HOURS[:15]])),
    "the parts of a date": pd.Series(
        Y, pd.MultiIndex.from_product([range(2000, 2005), range(1, 7)], names=["year", "month"])
    ),
}


@pytest.mark.parametrize("data", DATA.values(), ids=DATA)
def test_data_alone_run_the_job_that_is_suggested(data):
    job, result = mlenkf.suggest(data), mlenkf.run(data)
    again = mlenkf.run(json.loads(json.dumps(job)), data=data)
    np.testing.assert_array_equal(result.readings.values[:, 0], Y)
    pd.testing.assert_frame_equal(again.to_frame(), result.to_frame())
    assert (result.notes, again.notes) == (job.notes, [])
    assert all(f"suggested: {note}" in result.summary() for note in job.notes)


@pytest.mark.parametrize("part", ["prior", "prior.covariance", "model.observation_covariance"])
def test_a_missing_part_is_filled_in_and_the_rest_is_kept(part):
    job = random_walk(prior={"time": None}) | {"observations": {}}
    section, _, name = part.partition(".")
    del (job[section] if name else job)[name or section]
    suggested = mlenkf.suggest(job, Y)
    assert all(job[own].items() <= suggested[own].items() for own in job)
    assert "from a suggested job" in repr(mlenkf.run(job, Y))


def test_the_harmonics_of_a_season_do_not_crowd_the_plot_or_the_summary():
    months = pd.date_range("2000", periods=60, freq="MS")
    result = mlenkf.run({"fit": {}}, pd.Series(np.resize(Y, 60) / 9 + np.sin(np.arange(60) * np.pi / 6), months))
    shown = result.summary() + "".join(panel.get_ylabel() for panel in result.plot().axes)
    assert "yearly1" in result.states
    assert "yearly1" not in shown


def test_a_misspelt_part_is_refused_and_not_filled_in():
    job = random_walk() | {"observations": {}}
    job["prio"] = job.pop("prior")
    with pytest.raises(mlenkf.JobError, match="did you mean 'prior'"):
        mlenkf.run(job, Y)


def test_a_suggestion_needs_data():
    with pytest.raises(mlenkf.JobError, match="data: is required for a suggestion"):
        mlenkf.suggest(random_walk())
