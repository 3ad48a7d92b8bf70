"""Jobs that are suggested for tables whose make-up is known."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as some
from scipy.signal import lfilter

from benchmarks import suggestions
from mlenkf_engine import JobError
from mlenkf_engine.limits import Limits
from mlenkf_engine.presets import PRESETS, example_job
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from mlenkf_engine.suggesting.suggest import suggest
from mlenkf_engine.tables.intake import take_in

STEPS = np.arange(1500)
NOISE, OTHER_NOISE = np.random.default_rng(0).normal(size=(2, 1500))
MONTHS = np.array([-3, -4, 1, 0, 0, 4, 8, 8, 2, -3, -8, -5])[STEPS % 12]


def table_of(values, spacing=None, **columns):
    times = pd.date_range("2000", periods=len(values), freq=spacing) if spacing else np.arange(len(values))
    return pd.DataFrame({"time": times, "y": values} | columns).to_csv(index=False).encode()


def job_for(table, **document):
    return suggest(document, table, Limits()).job


def result_for(table, **document):
    return solve(take_in(json.loads(json.dumps(job_for(table, **document))), table, Context()), 1, None)


def wave(period):
    return np.sin(2 * np.pi * STEPS / period)


@pytest.mark.parametrize(
    ("table", "parts", "unit"),
    [
        pytest.param(table_of(NOISE[:120], "MS"), set(), "year", id="white noise"),
        pytest.param(table_of(NOISE.cumsum(), "min"), set(), "hour", id="a walk"),
        pytest.param(table_of(lfilter([1], [1, -0.9], NOISE), "D"), {"anomaly"}, "year", id="red noise"),
        pytest.param(
            table_of(lfilter([1], [1, -0.92 * np.exp(0.5j)], NOISE + 1j * OTHER_NOISE).real),
            {"cycle"},
            None,
            id="a loose cycle",
        ),
        pytest.param(table_of((0.2 * STEPS + NOISE)[:60]), {"slope"}, None, id="a line"),
        pytest.param(table_of((MONTHS + NOISE)[:36], "MS"), {"yearly"}, "year", id="three years"),
        pytest.param(table_of((MONTHS + NOISE)[:96]), {"season"}, None, id="numbered months"),
        pytest.param(
            table_of(8 * wave(365.25) + 2 * (STEPS % 7 == 1) + NOISE, "D"), {"yearly", "weekly"}, "year", id="days"
        ),
        pytest.param(table_of(wave(24) + wave(12.42) + NOISE / 5, "h"), {"daily", "season"}, "day", id="a tide"),
    ],
)
def test_it_has_the_parts_that_the_readings_have(table, parts, unit):
    job = job_for(table)
    assert {name.removesuffix("_lead").rstrip("123456") for name in job["model"]["states"]} == {"level", *parts}
    assert job["observations"].get("time_unit") == unit


def test_a_growing_season_is_modelled_in_logarithms_and_forecast_within_its_band():
    values = np.exp(0.012 * STEPS + MONTHS / 40 + 0.02 * NOISE + 0.01 * OTHER_NOISE.cumsum())
    observed = result_for(table_of(values[:144], "MS")).forecast.observed
    assert np.abs((np.log(values[144:168]) - observed.mean[:, 0]) / observed.variance[:, 0] ** 0.5).max() < 3.3
    assert observed.variance.max() < 0.1**2


def test_a_period_that_is_no_whole_number_is_fitted_despite_gaps():
    values = np.where((STEPS % 5 == 0) | (STEPS // 40 == 3), np.nan, 2 * wave(17.3) + NOISE)[:300]
    result = result_for(table_of(values))
    assert result.fit.parameters["season_period"] == pytest.approx(
        17.3, abs=4 * result.fit.standard_errors["season_period"]
    )
    assert np.abs(result.smoothed.signal.mean[120:160, 0] - 2 * wave(17.3)[120:160]).max() < 0.5


def test_co2_is_forecast_as_well_as_by_statsmodels_with_as_many_harmonics():
    known, truth = suggestions.co2().iloc[:-104], suggestions.co2().iloc[-104:].to_numpy()
    result, _ = suggestions.ours(known, "2 years")
    harmonics = sum(name.endswith("_lead") for name in result.states)
    theirs = suggestions.theirs(known, 104, 365.25 / 7, harmonics)
    assert suggestions.error(result.forecast.signal.mean[:, 0], truth) <= suggestions.error(theirs, truth)


@pytest.mark.parametrize(
    ("text", "fields"),
    [
        (
            "id,kg,t,c\n1,70,0,1\n1,70,1,2\n1,70,2,4\n2,81,0,2\n2,81,3,5",
            {"series_column": "id", "value_columns": ["c"]},
        ),
        ("site,day,flow\na,1,5\nb,1,3\na,2,6\nb,2,2\na,3,5\nb,3,4", {"series_column": "site", "time_column": "day"}),
        ("t,mark,a,mark2,b\n1,,3,,5\n2,<,1,,6\n3,,2,<,4", {"value_columns": ["a"], "censoring_columns": ["mark"]}),
        ("t,wind dir,speed\n1,350,3\n2,10,5\n3,4,4", {"value_columns": ["speed"]}),
        ("t,a\n1,3\n2,-999\n3,4\n4,-999\n5,2", {"missing": [-999]}),
        ("a,b,c\n3,1,4\n1,5,9\n2,6,5", {"time_column": None, "value_columns": ["a"]}),
        ("t,record,a\n" + "".join(f"{k},{k + 500},{k * k % 7}\n" for k in range(12)), {"value_columns": ["a"]}),
    ],
)
def test_columns_are_chosen_and_the_notes_say_so(text, fields):
    suggested = suggest({}, text.encode(), Limits())
    assert {name: suggested.job["observations"][name] for name in fields} == fields
    assert len(suggested.notes) > ("record" not in text)


@pytest.mark.parametrize("scale", [1e-3, 1e4])
def test_a_preset_is_brought_to_the_scale_of_the_readings(scale):
    rates = 5 + lfilter([1], [1, -0.9], 0.4 * NOISE)
    job = job_for(table_of(scale * rates, "MS"), model={"preset": "cox_ingersoll_ross"})
    found = job["model"]["parameters"]
    assert job["fit"].keys() == found.keys()
    expected = 1.2, 5 * scale, 0.4 * (12 * scale / 5) ** 0.5  # those of Euler steps of a month
    assert (found["kappa"], found["theta"], found["sigma"]) == pytest.approx(expected, rel=0.3)


def test_prey_and_predators_are_told_apart_in_either_order():
    rows = example_job("lotka_volterra")["observations"]
    prey, predators = np.transpose(rows["values"])
    for columns in ({"lynx": predators, "hare": prey}, {"hare": prey, "lynx": predators}):
        table = pd.DataFrame({"time": rows["times"]} | columns).to_csv(index=False).encode()
        assert job_for(table, model={"preset": "lotka_volterra"})["observations"]["value_columns"] == ["hare", "lynx"]


def test_own_equations_get_parameters_inputs_noise_and_a_prior():
    push = 3 * wave(50)[:400]
    table = table_of(lfilter([0, 1], [1, -0.8], 2 * push + NOISE[:400]), push=push)
    fit = result_for(table, model={"states": ["y"], "drift": ["gain * push - rate * y"], "diffusion": "sigma"}).fit
    for name, truth in {"rate": -np.log(0.8), "gain": -10 * np.log(0.8)}.items():
        assert fit.parameters[name] == pytest.approx(truth, abs=4 * fit.standard_errors[name])


def test_what_is_given_stays_and_is_not_fitted():
    table = table_of(NOISE[:15].cumsum(), "D")
    given = {
        "model": {"parameters": {"level_noise": 2}},
        "prior": {"mean": 7},
        "smooth": False,
        "forecast_times": ["2001-01-01"],
    }
    job = job_for(table, **given, observations={"time_unit": "week"}, method={"name": "enkf"})
    assert (job["model"]["parameters"]["level_noise"], job["prior"]["mean"], [*job["fit"]]) == (2, 7, ["reading_noise"])
    assert (job["smooth"], job["method"], job["observations"]["time_unit"]) == (False, {"name": "enkf"}, "week")
    assert "forecast_horizon" not in job
    assert job_for(table, fit={})["fit"] == {}
    assert job_for(table, **job) == job


@pytest.mark.parametrize(
    ("document", "values", "field"),
    [
        ({"prio": {}}, [1, 2], "prio"),
        ({"continue_from": "abc"}, [1, 2], "continue_from"),
        ({"model": {"observe": ["x"]}}, [1, 2], "model.states"),
        ({"model": {"states": ["x"], "parameters": {"rate": 1}, "drift": ["-rat * x"]}}, [1, 2], "model.drift[0]"),
        ({"model": {"preset": "heat"}, "observations": {"value_columns": ["y"]}}, [1, 2], "observations.value_columns"),
        ({"observations": {"value_columns": ["y"]}}, [None, None], "observations.value_columns"),
        ({}, [1e60, 2e60], "data"),
    ],
)
def test_refusals(document, values, field):
    with pytest.raises(JobError) as refused:
        job_for(table_of(values), **document)
    assert refused.value.errors[0].field == field


@settings(max_examples=120, deadline=None, derandomize=True, database=None)
@given(
    some.lists(some.none() | some.integers(-2, 2) | some.floats(-1e40, 1e40), min_size=1, max_size=30),
    some.sampled_from([None, "10ms", "h", "B", "ME", "YS"]),
    some.sampled_from([None] * 10 + [name for name, preset in PRESETS.items() if not preset.sizes]),
)
def test_any_table_gets_a_job_that_is_admitted_or_a_refusal(values, spacing, preset):
    table = table_of(values, spacing)
    try:
        job = job_for(table, model={"preset": preset})
    except JobError:
        return
    assert len(take_in(json.loads(json.dumps(job, allow_nan=False)), table, Context()).series.given) == len(values)
