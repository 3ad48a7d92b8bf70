import numpy as np
import pytest

from mlenkf_engine import run
from tests.jobs import changed, field, random_walk


def job_with(values, **sections):
    job = random_walk(observations={"inputs": {"rain": values}}, forecast_times=[3, 4])
    return changed(job, **sections)


def held(result):
    return [(each.code, each.message) for each in result.warnings if each.code in ("held_input", "repeated_input")]


@pytest.mark.parametrize(
    "sections",
    [
        {"model": {"drift": ["rain - x"]}},
        {"model": {"drift": ["wet"], "definitions": {"wet": "2 * rain"}}},
        {"model": {"diffusion": ["1 + rain"]}},
        {"model": {"observe": ["x + rain"]}},
        {"model": {"observation_covariance": "1 + rain"}},
        {"statistics": {"expectations": {"above": "x > rain"}}},
    ],
)
def test_an_input_that_has_varied_is_named_wherever_the_forecast_uses_it(sections):
    [(code, message)] = held(run(job_with([1, 2, 0], **sections)))
    assert code == "held_input"
    assert "'rain'" in message
    assert "last value, 0," in message


@pytest.mark.parametrize(
    "model",
    [
        {"boundary": {"u": {"x": [{"value": "rain"}, {"slope": 0}]}}},
        {"observe": ["at(u, rain)"]},
        {"drift": "rain * x - u"},
    ],
)
def test_fields_hold_inputs_too(model):
    job = field(times=[1, 2], method={"step": 1, "members": [4], "replicas": 1, "grid": 8}, **model)
    [(code, _)] = held(run(changed(job, observations={"inputs": {"rain": [0.2, 0.4]}}, forecast_times=[3])))
    assert code == "held_input"


@pytest.mark.parametrize(
    "job",
    [
        job_with([2, 2, 2], model={"drift": ["rain"]}),
        job_with([1, 2, 3], model={"drift": ["rain"]}, forecast_times=[]),
        job_with([1, 2, 3]),
        job_with([1, 2, 3], prior={"mean": ["rain"]}),
        job_with([1, 2, 3], model={"after_row": {"x": "x + rain"}}, forecast_times=[3]),
        job_with([1, 2, 0], model={"after_row": {"x": "x + rain"}}),
        job_with([1, 1, 3], model={"drift": ["rain"]}, observations={"series": [*"aab"]}),
    ],
    ids=[
        "constant",
        "no forecast",
        "unused",
        "only in the prior",
        "applied after the only forecast",
        "no dose",
        "a covariate",
    ],
)
def test_no_warning_where_holding_guesses_nothing(job):
    assert not held(run(job))


def test_each_of_several_inputs_is_named_if_it_varies_in_any_series():
    inputs = {"rain": [1, 2, 3], "area": [5, 5, 6], "sun": [0, 1, 1]}
    job = job_with([], model={"drift": ["rain * area - sun"]}, observations={"inputs": inputs, "series": [*"aab"]})
    [(_, first), (_, second)] = held(run(job))
    assert "'rain'" in first
    assert "'sun'" in second
    assert "in each series" in first


def test_the_last_rain_falls_for_the_whole_forecast_and_the_remedy_stops_it():
    model = {"drift": ["rain - x / 10"], "diffusion": 0}
    rows = {"values": [None] * 3}
    job = job_with([0, 0, 3], model=model, prior={"covariance": 0}, observations=rows, forecast_times=[92])
    result = run(job)
    assert result.forecast.mean[-1, 0] == pytest.approx(30 * (1 - np.exp(-9)))
    assert "add rows" in held(result)[0][1]

    rows = {"times": [0, 1, 2, 3, 92], "values": [None] * 5, "inputs": {"rain": [0, 0, 3, 0, 0]}}
    result = run(changed(job, observations=rows, forecast_times=[]))
    assert result.mean[-1, 0] == pytest.approx(30 * (1 - np.exp(-0.1)) * np.exp(-8.9))
    assert not result.warnings


@pytest.mark.parametrize("model", [{"drift": ["rain"]}, {"after_row": {"x": "x + rain"}}])
@pytest.mark.parametrize("values", [[0, 1, 1], [1, 1, 2], [2, 1, 0], [1, 1, 1]])
def test_a_chain_of_single_rows_warns_as_one_long_job_does(model, values):
    def row(k):
        return {"times": [k], "values": [k + 1], "inputs": {"rain": [values[k]]}}

    result = run(random_walk(model=model, observations=row(0), keep_state=True))
    for k in (1, 2):
        result = run({"observations": row(k), "keep_state": True, "forecast_times": [3, 4]}, continue_from=result)
    assert held(result) == held(run(job_with(values, model=model)))
    is_no_dose = "after_row" in model and not values[-1]
    assert len(held(result)) == (len(set(values)) > 1 and not is_no_dose)
