import re
from functools import partialmethod

import pytest
from tqdm import tqdm

import mlenkf
from tests.jobs import nile

FIT = nile(fit={"q": [1, 1e6], "r": [1, 1e6]})


@pytest.fixture(autouse=True)
def every_report(monkeypatch):
    """So that what is shown depends neither on the machine's speed nor on its terminal."""
    monkeypatch.setattr("mlenkf_engine.filters.thread_pool._REPORT_EVERY", 0)
    monkeypatch.setattr("mlenkf.progress.tqdm.__init__", partialmethod(tqdm.__init__, mininterval=0, ncols=300))


def test_the_bar_shows_the_time_left_and_the_best_values_and_never_100_per_cent(capsys):
    result = mlenkf.run(FIT, progress=True)
    shown = capsys.readouterr().err
    likelihoods = re.findall(r"about \d\d:\d\d left; best so far: q \S+, r \S+, log-likelihood (\S+)", shown)
    assert float(likelihoods[-1]) == pytest.approx(result.log_likelihood, abs=0.01)
    assert "100%" not in shown


def test_a_function_gets_the_shares_and_a_pipe_gets_no_bar(capsys):
    shares = []
    for progress in (shares.append, None, False):
        mlenkf.run(FIT, progress=progress)
    assert 0 <= shares[0] < shares[-1] <= 1
    assert capsys.readouterr().err == ""
