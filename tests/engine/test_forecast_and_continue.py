import numpy as np
import pytest
from scipy import stats

from mlenkf_engine import JobError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import KALMAN, assert_within_sampling_error, nile, oscillator, plan, random_walk, refusal_of


@pytest.mark.parametrize("method", [KALMAN, {"name": "enkf", "seed": 1}, {"seed": 1}])
def test_the_nile_in_1971(method):
    statistics = {"quantiles": [0.9], "expectations": {"dry": "level < 700"}, "histogram_bins": 3}
    result = run(nile(method=method, forecast_times=[1971, 1980.5], statistics=statistics))
    forecast, variances = result.forecast, 4032.157942 + 1469.1 * np.array([1, 10.5])
    assert forecast.mean[:, 0] == pytest.approx(798.370293, abs=1e-6)
    assert forecast.variance[:, 0] == pytest.approx(variances, abs=1e-6)
    assert forecast.observed.variance[:, 0] == pytest.approx(variances + 15099, abs=1e-6)
    dry = forecast.expectations["dry"]
    assert_within_sampling_error(
        dry.value, stats.norm.cdf(700, 798.370293, variances**0.5), dry.standard_error, bias=1e-6
    )
    assert len(result.mean) == len(result.quantiles.values) == 100
    assert result.log_likelihood == pytest.approx(-641.585578, abs=1e-6)


def test_a_forecast_holds_the_inputs_and_speaks_in_dates():
    rows = {"times": ["2024-01-01", "2024-01-02"], "values": [0, None], "inputs": {"u": [1, 5]}}
    result = run(
        random_walk(model={"drift": ["u"]}, prior={"time": None}, observations=rows, forecast_times=["2024-01-04"])
    )
    assert (result.forecast.times.tolist(), result.forecast.mean.tolist()) == (["2024-01-04"], [[pytest.approx(11)]])


def test_a_far_forecast_gets_steps_that_suit_it():
    sections = {"model": {"drift": ["v", "-x"]}, "forecast_times": [60]}
    result, exact = run(oscillator(**sections, method={"seed": 1})), run(oscillator(**sections))
    assert np.all(np.abs(result.forecast.mean - exact.forecast.mean) < 0.03 * np.sqrt(exact.forecast.variance))


@pytest.mark.parametrize(("times", "field"), [([2], "forecast_times[0]"), ([4, 3], "forecast_times[1]")])
def test_forecast_times_must_rise_from_the_last_row(times, field):
    assert refusal_of(random_walk(forecast_times=times)).field == field


ROWS = {
    "times": [0, 0.3, 0.3, 1, 2.5, 2.6, 4],
    "values": [[0.8, 0.5], [1, None], [0.9, 0.2], [None, None], [None, -0.6], [0, -0.4], [-0.2, 0.1]],
}
PUSH = [0.1, -0.3, 0.2, 0, 0.5, 0.5, -1]


def piece(rows):
    return {name: column[rows] for name, column in ROWS.items()} | {"inputs": {"push": PUSH[rows]}}


def per_row(result):
    parts = [result.mean, result.covariance, result.standard_error, result.predicted.mean, result.innovations.variance]
    return [*parts, result.quantiles.values, result.histogram.probabilities, result.expectations["up"].value]


@pytest.mark.parametrize(
    "method",
    [
        KALMAN,
        plan(0.2, [700], 5, name="enkf"),
        plan(0.2, [9000, 40, 3], 7, sampling="auto", inflation=1.1, first_step=0.01),
    ],
)
def test_pieces_give_exactly_the_numbers_of_one_run(method):
    job = oscillator(
        model={"drift": ["v", "push - x" if method == KALMAN else "push - sin(x) + cos(t)"]},
        observations=piece(slice(None)),
        statistics={"quantiles": [0.3], "histogram_bins": 4, "expectations": {"up": "x > 0.5"}},
        method=method,
    )
    results = [run(job | {"observations": piece(slice(1)), "keep_state": True, "forecast_times": [9]})]
    for rows in (slice(1, 2), slice(2, 6), slice(6, 7)):
        results.append(run({"observations": piece(rows), "keep_state": True}, continue_from=results[-1]))
    whole = run(job)
    for expected, *parts in zip(per_row(whole), *map(per_row, results), strict=True):
        np.testing.assert_array_equal(np.concatenate(parts), expected)
    assert sum(result.log_likelihood for result in results) == pytest.approx(whole.log_likelihood)


def test_a_planned_job_hands_on_its_plan_its_numbering_and_a_state_of_fixed_size():
    def after(rows):
        return run(random_walk(observations={"times": None, "values": [0] * rows}, method={"seed": 1}, keep_state=True))

    parent = after(2000)
    child = run({"observations": {"values": [1, 2]}}, continue_from=parent)
    assert (child.times.tolist(), child.plan.members) == ([2001, 2002], parent.plan.members)
    assert len(parent._kept.arrays) == len(after(10)._kept.arrays)


def test_dates_go_on_as_they_were_read():
    rows = {"times": ["30/01/2024", "31/01/2024"], "values": [1, 2]}
    parent = run(random_walk(prior={"time": None}, observations=rows, keep_state=True))
    child = run({"observations": {"times": ["01/02/2024"], "values": [3]}}, continue_from=parent)
    assert (child.times.tolist(), child.mean[0, 0]) == (["2024-02-01"], pytest.approx(31 / 13))


@pytest.mark.parametrize(
    ("child", "words"),
    [
        ({"observations": {"times": [1.5], "values": [0]}}, r"observations.times\[0\]: is before the last row"),
        ({"observations": {"values": [0]}}, "observations.times: is required"),
        ({"observations": {"times": [3], "values": [0], "inputs": {"u": [1]}}}, "observations.inputs"),
        ({"observations": {"times": [3], "values": [0]}, "method": KALMAN}, "method: cannot stand"),
    ],
)
def test_a_child_that_does_not_fit_its_parent_is_refused(child, words):
    with pytest.raises(JobError, match=words):
        run(child, continue_from=run(random_walk(keep_state=True)))


def test_a_planned_state_that_is_too_large_is_dropped_with_a_warning():
    job = random_walk(method={"tolerance": 1e-3, "sampling": "plain", "seed": 1}, keep_state=True)
    result = solve(admit(job, Context(limits={"max_state_mib": 1})), None, None)
    assert [warning.code for warning in result.warnings] == ["state_not_kept"]
    with pytest.raises(JobError, match="kept no state"):
        run({"observations": {"times": [3], "values": [0]}}, continue_from=result)
