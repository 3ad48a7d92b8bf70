"""Several series in one job, and the tables that hold them or hold limits."""

import csv
import io

import numpy as np
import orjson
import pytest
from scipy import optimize, stats

from mlenkf_engine import FilterError, JobError, run
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from mlenkf_engine.tables.intake import take_in
from mlenkf_engine.tables.result_csv import result_csv
from tests.jobs import KALMAN, assert_within_sampling_error, changed, field, oscillator, plan, random_walk, refusal_of

# Interleaved, with one that runs backward and one of a single row.
LABELS, TIMES = ["b", 7, "b", "c", 7, "b", 7], [1, 3, 2, 2.5, 2, 2, 0.5]
VALUES = [[0.8, 0.5], [1, None], [0.9, 0.2], [0.1, None], [None, -0.6], [0, -0.4], [-0.2, 0.1]]


def uploaded(table, model=None, method=None, **observations):
    job = random_walk(model=model or {}, prior={"time": None}, method=method or {"seed": 1})
    return solve(take_in(job | {"observations": observations}, table.encode(), Context()), 1, None)


@pytest.mark.parametrize("prior_time", [None, 0])
@pytest.mark.parametrize(
    "method", [KALMAN, {"seed": 1}, plan(0.1, [1000, 100]), {"name": "particle", "seed": 1}], ids=str
)
def test_each_series_is_filtered_as_if_alone(method, prior_time):
    job = oscillator(model={"after_row": {"v": "v + kick"}}, smooth=True, forecast_times=[4, 5])
    job, kicks = changed(job, prior={"time": prior_time, "mean": ["kick", 0]}), np.linspace(0.1, 0.7, 7)
    alone = []
    for label in ["b", 7, "c"]:
        rows = [row for row, own in enumerate(LABELS) if own == label]
        own = {
            "times": [TIMES[row] for row in rows],
            "values": [VALUES[row] for row in rows],
            "inputs": {"kick": kicks[rows]},
        }
        alone.append(run(changed(job, observations=own)))
    together = {"times": TIMES, "values": VALUES, "series": LABELS, "inputs": {"kick": kicks}}
    result = run(changed(job, observations=together, method=method))

    assert orjson.loads(result.to_json())["series"] == ["b"] * 3 + [7] * 3 + ["c"]
    assert result.forecast.series.tolist() == ["b", "b", 7, 7, "c", "c"]
    assert result.log_likelihood == pytest.approx(
        sum(each.log_likelihood for each in alone), abs=1e-9 if method == KALMAN else 0.1
    )
    for part_of in (lambda r: r, lambda r: r.smoothed, lambda r: r.forecast):
        found = part_of(result)
        times, mean, variance = (
            np.concatenate([getattr(part_of(r), name) for r in alone]) for name in ("times", "mean", "variance")
        )
        np.testing.assert_array_equal(found.times, times)
        assert_within_sampling_error(found.mean, mean, found.standard_error, bias=0.005 * (method != KALMAN))
        np.testing.assert_allclose(found.variance, variance, rtol=1e-9 if method == KALMAN else 0.12)


def test_without_times_each_series_counts_its_own_rows():
    result = run(random_walk(observations={"times": None, "values": [1, 2, 3], "series": ["a", "b", "a"]}))
    assert result.times.tolist() == [1, 2, 1]
    assert result.readings.values[:, 0].tolist() == [1, 3, 2]


def test_each_series_passes_through_the_repeated_hour_by_itself():
    times = [f"2024-10-27T{clock}" for clock in ["02:00", "02:30", "02:00", "02:30"] for _ in "ab"]
    rows = {"times": times, "values": [0] * 8, "series": [*"ab"] * 4, "time_zone": "Europe/Berlin", "time_unit": "hour"}
    result = run(random_walk(observations=rows, prior={"time": None}))
    assert [time[-5:] for time in result.times] == ["02:00", "02:00", "01:00", "01:00"] * 2


def decays(count, seed=0):
    """Curves a exp(-k t), each with its own a and k."""
    generator, times = np.random.default_rng(seed), np.arange(8.0)
    sizes, rates = generator.uniform([3, 0.1], [12, 0.7], (count, 2)).T
    values = sizes[:, None] * np.exp(-np.outer(rates, times)) + generator.normal(0, 0.2, (count, 8))
    model = {
        "parameters": {"a": 5, "k": 0.3, "s": 1},
        "drift": ["-k * x"],
        "diffusion": 0,
        "observation_covariance": "s^2",
    }
    rows = {"times": np.tile(times, count), "values": values.ravel(), "series": np.arange(count).repeat(8)}
    job = random_walk(model=model, prior={"mean": ["a"], "covariance": 0}, observations=rows)
    return changed(job, fit={"a": [0, 50], "k": [0.001, 5], "s": [0.01, 5]}, fit_each=["a", "k"]), times, values


@pytest.mark.parametrize(
    ("method", "drift"), [(KALMAN, "-k * x"), (plan(0.1, [2], 1), "-k * abs(x)")], ids=["exact", "stepped"]
)
def test_fit_each_gives_least_squares_in_each_series(method, drift):
    job, times, values = decays(40)
    fit = run(changed(job, model={"drift": [drift]}, method=method)).fit
    curves = [
        optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), times, y, [5, 0.3], absolute_sigma=True) for y in values
    ]
    residuals = [y - a * np.exp(-k * times) for y, ((a, k), _) in zip(values, curves, strict=True)]
    freedom = values.size - 2 * len(values)
    deviation = np.sqrt(np.sum(np.square(residuals)) / freedom)
    assert fit.converged
    assert fit.parameters == pytest.approx({"s": deviation}, rel=1e-3)
    assert fit.standard_errors["s"] == pytest.approx(deviation / np.sqrt(2 * freedom), rel=0.01)
    for label, (point, covariance) in enumerate(curves):
        own = fit.series[str(label)]
        assert list(own.parameters.values()) == pytest.approx(point, rel=1e-3)
        # Least squares takes the expected information, and the fit the observed one.
        assert list(own.standard_errors.values()) == pytest.approx(deviation * np.diag(covariance) ** 0.5, rel=0.15)


def test_fit_each_names_the_series_on_a_bound_and_the_one_without_readings():
    job, _, values = decays(3)
    values[1], values[2] = 5 + 0.1 * np.arange(8), np.nan
    result = run(changed(job, observations={"values": values.ravel()}))
    warnings, series = {each.code: each.message for each in result.warnings}, result.fit.series
    assert "bound of 'k' in series '1'," in warnings["fit_on_bound"]
    assert "'a' in series '2', 'k' in series '2'" in warnings["fit_not_identified"]
    assert series["1"].parameters["k"] == 0.001
    assert [series[label].standard_errors["a"] is None for label in "012"] == [False, False, True]
    assert result.fit.standard_errors["s"] > 0


@pytest.mark.parametrize("method", [KALMAN, {"name": "particle", "seed": 1}], ids=["exact", "particles"])
def test_a_fitted_prior_gives_the_closed_form_of_random_effects(method):
    generator = np.random.default_rng(2)
    values = 3 + generator.normal(0, 1, (10, 1)) + generator.normal(0, 0.7, (10, 4))
    within = np.var(values, axis=1, ddof=1).mean()
    expected = {"m": values.mean(), "between": (values.mean(axis=1).var() - within / 4) ** 0.5, "s": within**0.5}
    model = {"parameters": {"m": 2, "between": 2, "s": 1}, "diffusion": 0, "observation_covariance": "s^2"}
    model["observe"] = ["x" if method == KALMAN else "max(x, -99)"]  # which hides that it is linear
    rows = {"times": None, "values": values.ravel(), "series": np.arange(10).repeat(4)}
    job = random_walk(model=model, prior={"mean": ["m"], "covariance": "between^2"}, observations=rows, method=method)
    fit = run(changed(job, fit={"m": [-9, 9], "between": [0.01, 9], "s": [0.01, 9]})).fit
    assert fit.series is None
    for name, value in expected.items():
        assert fit.parameters[name] == pytest.approx(value, abs=0.15 * fit.standard_errors[name])
    assert fit.standard_errors["m"] == pytest.approx(stats.sem(values.mean(axis=1), ddof=0), rel=0.15)


@pytest.mark.parametrize("method", [KALMAN, {"seed": 1}, {"name": "particle"}], ids=str)
def test_the_series_that_fails_is_named(method):
    rows = {"series": ["a", "b", "b"], "inputs": {"u": [1, -1, -1]}}
    with pytest.raises(FilterError, match="in series 'b'"):
        run(random_walk(model={"drift": ["sqrt(u)"]}, observations=rows, method=method))


def test_the_series_that_is_far_from_the_prior_is_named():
    [warning, *_] = run(random_walk(observations={"values": [1, 50, 50], "series": ["a", "b", "b"]})).warnings
    assert "first reading in series 'b' is far" in warning.message


THREE = {"series": ["a", "a", "b"]}


@pytest.mark.parametrize(
    ("job", "at_fault", "words"),
    [
        (random_walk(observations={"series": ["a"]}), "observations.series", "needs 3"),
        (random_walk(observations={"series": ["a", None, "a"]}), "observations.series[1]", "number"),
        (random_walk(observations={"series": [2**60] * 3}), "observations.series[0]", "in quotes"),
        (random_walk(observations={"series_column": "id"}), "observations.series_column", "uploaded table"),
        (
            random_walk(observations={"times": [1, 2, 3, 1, 2], "values": [0] * 5}),
            "observations.times[3]",
            "series_column",
        ),
        (
            random_walk(observations={"times": [1, 0, 3, 2], "values": [0] * 4, "series": [*"abaa"]}),
            "observations.times[3]",
            "in series 'a'",
        ),
        (random_walk(observations=THREE, keep_state=True), "keep_state", "one series"),
        (random_walk(observations=THREE, forecast_times=[1.5]), "forecast_times[0]", "last row"),
        (random_walk(observations=THREE, fit_each=["k"]), "fit_each[0]", "not in fit"),
        (random_walk(model={"parameters": {"k": 1}}, fit={"k": [0, 2]}, fit_each=["k"]), "fit_each", "series_column"),
        (
            random_walk(observations=THREE | {"inputs": {"u": [1, 1, None]}}, prior={"mean": "u"}),
            "observations.inputs.u[2]",
            "the prior",
        ),
        (
            random_walk(observations=THREE | {"inputs": {"u": [1, 1, -1]}}, prior={"covariance": "u"}),
            "prior.covariance",
            "in series 'b'",
        ),
        (changed(field(), observations={"series": ["a"]}), "observations.series", "not for fields"),
    ],
)
def test_refusals(job, at_fault, words):
    fault = refusal_of(job)
    assert fault.field == at_fault
    assert words in fault.message


def test_forecasts_count_in_every_series_against_the_limit():
    assert refusal_of(random_walk(observations=THREE, forecast_times=[3, 4]), max_rows=6).field == "forecast_times"


def test_a_table_by_region_with_its_date_in_parts():
    lines = [
        f"States,{region},2018,{week},{week + k}" for week in (40, 41, 42) for k, region in enumerate(["NA", "007"])
    ]
    result = uploaded(
        "\n".join(["TYPE,REGION,YEAR,WEEK,total", *lines]), series_column="region", value_columns=["total"]
    )
    assert result.series.tolist() == ["NA"] * 3 + ["007"] * 3
    assert result.times.tolist() == ["2018-10-01", "2018-10-08", "2018-10-15"] * 2
    assert result.readings.values[:, 0].tolist() == [40, 41, 42, 41, 42, 43]
    assert result.source.series_column == "REGION"


@pytest.mark.parametrize("other", ["ZOË", "Zoe\N{COMBINING DIAERESIS}", "Zoë."])
def test_two_spellings_of_a_label_are_warned_of(other):
    [warning] = run(random_walk(observations={"series": ["Zoë", other, "Zoe"]})).warnings
    assert warning.code == "similar_labels"


def test_a_label_that_looks_like_no_reading_is_a_label():
    assert uploaded("site,t,y\nX,1,1\nY,1,X\nX,2,3\nY,2,4", series_column="site").series.tolist() == [*"XXYY"]


@pytest.mark.parametrize(
    ("table", "fields"), [("t,age,y\n1,>65,1\n2,>65,2", {}), ("t,<5,>65\n1,7,1\n2,8,2", {"value_columns": [">65"]})]
)
def test_classes_of_age_are_no_limits(table, fields):
    assert uploaded(table, **fields).readings.values[:, 0].tolist() == [1, 2]


def test_a_label_stays_text_in_the_csv():
    labels = ["=1+1", "a;@b", "-3", "plain"]
    result = run(random_walk(observations={"times": [1] * 4, "values": [0] * 4, "series": labels}, forecast_times=[2]))
    rows = list(csv.DictReader(io.StringIO(result_csv(orjson.loads(result.to_json())))))
    assert [row["series"] for row in rows] == ["'=1+1", "a;'@b", "-3", "plain"] * 2


@pytest.mark.parametrize(
    ("table", "fields"),
    [
        ("t;y\n1;<0,5\n2;1,25\n3;\N{GREATER-THAN OR EQUAL TO} 2\n4;", {}),
        ("t,flag,y\n1,<,.5\n2,,1.25\n3,>,2\n4,,", {"censoring_columns": ["flag"]}),
        ("t,y,flag\n1,<0.5,<LOD\n2,1.25,=\n3,>2,\n4,,E", {"censoring_columns": [3], "missing": ["E"]}),
    ],
)
def test_limits_in_a_table(table, fields):
    result = uploaded(table, **fields)
    assert (result.plan.method, result.warnings) == ("particle", [])
    np.testing.assert_array_equal(result.readings.values[:, 0], [0.5, 1.25, 2, np.nan])
    rows = csv.DictReader(io.StringIO(result_csv(orjson.loads(result.to_json()))))
    assert [row["censoring_0"] for row in rows] == ["<", "", ">", ""]


COUNTS = {"observation_covariance": None, "observation_noise": {"distribution": "poisson"}}


@pytest.mark.parametrize(
    ("table", "fields", "words"),
    [
        ("t,f,y\n1,<,1\n2,E,2", {"censoring_columns": ["f"]}, "'E' in row 3 of column 'f' is neither"),
        ("t,f,y\n1,,1\n2,<,\n3,,1", {"censoring_columns": ["f"]}, "row 3 is marked <, but column 'y' gives no limit"),
        ("t,f,y\n1,,1\n2,<,>2", {"censoring_columns": ["f"]}, "opposite mark"),
        ("t,f,y\n1,<,1\n2,,2", {"censoring_columns": ["f", None]}, "censoring_columns: has 2 entries"),
        ("t,y\n<1,1\n2,2\n3,3", {}, "'<1' in row 2 of column 't' is a limit"),
        ("id,t,y\na,1,1\n,2,2\nb,1,1", {"series_column": "id"}, "row 3 has no label"),
        ("id,t,y\na,1,1\nb,1,2", {"series_column": "idd"}, "did you mean 'id'"),
        ("id,t,y\na,1,1\nb,1,2", {"series": ["a", "b"]}, "series_column instead"),
        ("id,t,y\nb,1,1\na,1,2\nb,2,2.5", {"series_column": "id", "model": COUNTS}, "row 4 of the table .* a count"),
    ],
)
def test_faults_in_such_a_table(table, fields, words):
    with pytest.raises(JobError, match=words):
        uploaded(table, **fields)
