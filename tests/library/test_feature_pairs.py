"""Every pair of features is refused by name, or gives all that was asked for and agrees with equivalent jobs."""

import re
from itertools import combinations

import numpy as np
import orjson
import pandas as pd
import pytest

import mlenkf
from tests.features import FEATURES, LABELS, TIMES, job_with
from tests.jobs import changed

METHODS = {"kalman", "enkf", "mlenkf", "particle", "auto"}
PAIRS = [pair for pair in combinations(FEATURES, 2) if not METHODS.issuperset(pair)]
REFUSED = {
    *(("kalman", name) for name in ("bounds", "limits", "fields")),
    *((name, "fields") for name in ("particle", "smoothing", "transforms", "angles", "limits", "series")),
    ("continuation", "series"),
    ("bounds", "angles"),
    ("transforms", "angles"),
    ("angles", "limits"),
}


@pytest.mark.parametrize("pair", PAIRS, ids="+".join)
def test_a_pair_of_features(pair, tmp_path):
    job = job_with(*pair)
    if pair in REFUSED:
        with pytest.raises(mlenkf.JobError) as refused:
            mlenkf.run(job)
        assert all(re.search(FEATURES[name].words, str(refused.value)) for name in pair), refused.value
        return

    result = mlenkf.run(job)
    assert [name for name in pair if not FEATURES[name].shows_in(result)] == []
    assert result.accuracy.met, result.warnings
    assert_the_same_from_tables(job, result, tmp_path / "rows.csv")
    if "series" in pair:
        assert_the_same_apart(job, result)
    elif "smoothing" not in pair or "continuation" in pair:
        assert_the_same_in_a_chain(job, result)


def assert_the_same_from_tables(job, result, path):
    rows = job["observations"]
    frame = pd.DataFrame({"time": rows["times"], "level": rows["values"], **rows.get("inputs", {})})
    columns = {"time_column": "time", "value_columns": ["level"]}
    if "inputs" in rows:
        columns["input_columns"] = {name: name for name in rows["inputs"]}
    if "series" in rows:
        frame["site"], columns["series_column"] = rows["series"], "site"
    frame.to_csv(path, index=False)
    for data in (frame, path):
        assert numbers_of(mlenkf.run(job | {"observations": columns}, data)) == numbers_of(result)


def numbers_of(result):
    found = orjson.loads(result.to_json())
    del found["source"], found["plan"]["seconds"]
    return found | {"warnings": [warning["code"] for warning in found["warnings"]]}


def assert_the_same_apart(job, together):
    for number, label in enumerate(LABELS):
        rows = slice(number * len(TIMES), (number + 1) * len(TIMES))
        alone = mlenkf.run(as_fitted(job, together) | {"observations": rows_of(job, rows)})
        for name in ("smoothed", "forecast", None):
            part, own = (getattr(result, name) if name else result for result in (together, alone))
            if part:
                assert_alike(job, own, part, part.series == label, together.accuracy.tolerance)


def assert_the_same_in_a_chain(job, whole):
    """The first job has one row, and so no interval. A chain cannot smooth what its earlier jobs have reported."""
    first = as_fitted(job, whole) | {"observations": rows_of(job, slice(1)), "keep_state": True}
    first["method"] = first["method"] | {"name": whole.plan.method}  # later rows may have decided it
    link, ahead = mlenkf.run(first), {name: job[name] for name in ["forecast_times"] if name in job}
    for rows in (slice(1, 2), slice(2, None)):
        link = mlenkf.run({"observations": rows_of(job, rows), "keep_state": True} | ahead, continue_from=link)
        assert link.accuracy.met, link.warnings
        assert_alike(job, link, whole, rows, whole.accuracy.tolerance)
    if ahead:
        assert_alike(job, link.forecast, whole.forecast, slice(None), whole.accuracy.tolerance)


def as_fitted(job, result):
    parameters = job["model"]["parameters"] | (result.fit.parameters if result.fit else {})
    return changed(job, model={"parameters": parameters}) | {"fit": {}}


def rows_of(job, rows):
    given = job["observations"]
    inputs = {name: values[rows] for name, values in given.get("inputs", {}).items()}
    return {"times": given["times"][rows], "values": given["values"][rows], "inputs": inputs}


def assert_alike(job, part, other, rows, tolerance):
    """Each of the two may be off by its tolerance, by 5% in a deviation, and by 0.02 in a probability."""
    gap = part.mean - other.mean[rows]
    if period := job["model"].get("periods", {}).get("u"):
        gap = (gap + period / 2) % period - period / 2
    assert np.sqrt(np.mean((gap / tolerance) ** 2)) < 2
    np.testing.assert_allclose(part.variance**0.5, other.variance[rows] ** 0.5, rtol=0.1)
    if getattr(part, "quantiles", None) and not period:
        np.testing.assert_allclose(part.quantiles.values, other.quantiles.values[rows], atol=4 * tolerance.max())
        square, expected = (each.expectations["square"].value for each in (part, other))
        np.testing.assert_allclose(square, expected[rows], atol=4 * tolerance.max() * 2 * part.mean.max())
