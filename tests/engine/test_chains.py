"""A chain of continued jobs is as right as one long job, and warns as that would."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from mlenkf_engine import JobError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.planning import grid_allocation, planner
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import KALMAN, changed, field, random_walk, robertson, unread, why_not_met


def chain(job, first=1):
    """Runs the first rows as one job, and each later row as a job that continues the last."""

    def piece(rows):
        return {"observations": {name: cut(column, rows) for name, column in job["observations"].items()}}

    def cut(column, rows):
        return {name: own[rows] for name, own in column.items()} if isinstance(column, dict) else column[rows]

    links = [run(job | piece(slice(first)) | {"keep_state": True})]
    for row in range(first, len(job["observations"]["times"])):
        links.append(run(piece(slice(row, row + 1)) | {"keep_state": True}, continue_from=links[-1]))
    return links


def assert_right(links, expected):
    """Each link is met, and their errors are within their tolerances in the mean square."""
    assert all(link.accuracy.met for link in links), [link.warnings for link in links]
    errors = [(link.mean[-1] - mean) / link.accuracy.tolerance for link, mean in zip(links, expected, strict=True)]
    assert np.sqrt(np.mean(np.square(errors))) < 1


def codes(result):
    return {warning.code for warning in result.warnings}


def fast_return(method):
    values = (1 + 0.45 * np.random.default_rng(1).normal(size=12)).tolist()
    model = {"drift": ["2.5 * (1 - x) - 0.1 * x * abs(x)"], "diffusion": 0.5, "observation_covariance": 0.1}
    rows = {"times": list(range(0, 24, 2)), "values": values}
    return random_walk(model=model, prior={"mean": [1], "covariance": 0.05}, observations=rows, method=method)


@pytest.mark.parametrize(
    "method", [{"name": "auto"}, {"name": "particle", "relative_tolerance": 0.04}, {"tolerance": 0.002}]
)
def test_a_series_that_begins_with_one_reading_plans_its_steps_later(method):
    job = fast_return(method | {"seed": 1})
    whole = run(fast_return({"name": method.get("name", "enkf"), "tolerance": 8e-4, "seed": 2}))
    links = chain(job)
    assert_right(links, whole.mean)
    if "tolerance" in method:
        assert links[-1].accuracy.tolerance == [0.002]


@pytest.mark.parametrize("reading", [1.5, 1.7, 2.0])
def test_a_child_shortens_the_step_that_suited_its_parents_calm_rows(reading):
    model = {"drift": ["-x^3"], "diffusion": 0.3, "observation_covariance": 0.01}
    rows = {"times": [1, 2, 3, 4, 5], "values": [0.2, 0.1, 0.2, reading, None]}
    job = random_walk(model=model, prior={"mean": [0.2], "covariance": 0.01}, observations=rows, method={"seed": 1})
    parent = run(changed(job, observations={name: own[:3] for name, own in rows.items()}, keep_state=True))
    child = run({"observations": {name: own[3:] for name, own in rows.items()}}, continue_from=parent)
    assert_right([child], [{1.5: 0.6032, 1.7: 0.6203, 2.0: 0.6379}[reading]])
    assert child.plan.step < parent.plan.step


def test_the_bias_of_many_links_does_not_gather_where_nothing_is_forgotten():
    times = np.arange(60) / 2
    job = unread(["y", "-sin(x)"], mean=[1, 0], times=times.tolist(), method={"tolerance": 1e-3, "scheme": "heun"})
    exact = solve_ivp(lambda t, u: [u[1], -np.sin(u[0])], (0, 30), [1, 0], t_eval=times, rtol=1e-10, atol=1e-10)
    assert_right(chain(job), exact.y.T)


def test_a_child_takes_up_adaptive_steps_when_its_rows_turn_stiff():
    job = robertson(observations={"times": [0, 0.4, 4, 40], "values": [1, 0.985, 0.906, 0.716]})
    links = chain(job)
    assert links[-1].plan.scheme == "rosenbrock"
    assert_right(links[1:], run(changed(job, method={"relative_tolerance": 0.005, "seed": 2})).mean[1:])


def test_a_child_refines_the_grid_of_its_parent():
    times, points = [0, 0.25, 0.5, 0.75], np.arange(17) / 17
    job = field("-diff(u, x)", mean="sin(2 * pi * x)", times=times, method={"tolerance": 0.02})
    links = chain(job)
    assert_right(links, [np.sin(2 * np.pi * (points - time)) for time in times])
    assert links[-1].plan.grid > links[0].plan.grid


def test_fields_on_several_levels_go_on_with_finer_grids(monkeypatch):
    monkeypatch.setattr(grid_allocation, "_COST_OF_A_LEVEL", -0.99)  # so that a small job takes levels
    monkeypatch.setattr(planner, "MOST_LEVELS", 2)
    monkeypatch.setattr(planner.GridSelection, "work_on_one_level", lambda self: np.inf)
    rows = {"times": [0.1, 0.2, 0.8], "values": [0.5, 0.2, -0.3]}
    job = field("0.002 * diff(u, x, 2) - 0.5 * diff(u, x)", diffusion=[0.3], mean="sin(2 * pi * x)")
    job = changed(job, observations=rows, method={"relative_tolerance": 0.1, "seed": 1})
    links = chain(job, first=2)
    assert len(links[1].plan.members) == len(links[0].plan.members) > 1
    assert links[1].plan.grid > links[0].plan.grid
    assert_right(links[1:], run(changed(job, method={"name": "enkf", "relative_tolerance": 0.04, "seed": 2})).mean[2:])


def test_members_that_one_hard_row_needed_are_not_carried_for_ever():
    model = {"drift": ["x - x^3"], "diffusion": 0.5, "observation_covariance": 0.1}
    job = level([1, 1, 12, 1, 1, 1, 1, 1], model=model, prior={"mean": [1], "covariance": 0.1}, method={"seed": 1})
    links = chain(job)
    sizes = [link.plan.members[0] * link.plan.replicas for link in links]
    assert max(sizes) > 2 * sizes[-1]
    assert_right(links[-1:], run(changed(job, method={"seed": 2})).mean[-1:])


def test_a_child_owns_up_to_its_parents_bias_until_that_is_forgotten():
    rows = {"times": list(range(300, 400)), "values": [None] * 100}
    model = {"drift": ["sin(t) - 0.2 * x - 0.01 * x^3"], "diffusion": 0.03}
    method = {"scheme": "euler", "seed": 1}
    job = random_walk(model=model, prior={"time": 300}, observations=rows, method=method, keep_state=True)
    parent = solve(admit(job, Context(limits={"max_work_seconds": 0.01})), None, None)
    assert not parent.accuracy.met
    child = run({"observations": {"times": [399.01], "values": [None]}, "keep_state": True}, continue_from=parent)
    assert "inherits its errors" in why_not_met(child)
    for time in range(420, 540, 20):
        child = run({"observations": {"times": [time], "values": [None]}, "keep_state": True}, continue_from=child)
    assert child.accuracy.met


def test_the_exact_filter_keeps_its_tolerance_too():
    assert chain(random_walk(method=KALMAN | {"tolerance": 0.1}))[-1].accuracy.tolerance == [0.1]


def level(values, **sections):
    rows = {"times": list(range(len(values))), "values": values}
    return changed(random_walk(model={"diffusion": 0.05}, observations=rows), **sections)


def test_a_track_that_is_lost_to_outlier_sigma_is_reported_by_a_long_job_and_across_links():
    noise = np.random.default_rng(1).normal(size=206)
    job = level((noise + np.repeat([0, 20], [200, 6])).tolist(), method=KALMAN | {"outlier_sigma": 4})
    assert [codes(link) for link in chain(job, first=200)] == [set()] * 4 + [{"many_outliers"}] * 3
    [warning] = run(job).warnings
    assert "6 of 206 readings were left out as outliers, 6 of 'x' in a row up to t = 205" in warning.message


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([3, -3] * 6, "model_mismatch"),
        ([0.3, -0.8, 1.1, 0.2, -999], "missing_code"),
        ([None, None, 30], "far_from_prior"),
    ],
)
def test_a_warning_that_needs_earlier_rows_reaches_the_last_link(values, code):
    links = chain(level(values))
    assert code not in codes(links[0])
    assert code in codes(links[-1]) == codes(run(level(values)))


def test_a_limit_that_comes_after_the_method_was_chosen_is_not_taken_in_silence():
    assert codes(chain(level([1, "<0.5"], method={"seed": 1}))[-1]) == {"limits_approximated"}
    assert codes(chain(level([1, "<0.5"], method={"name": "enkf", "seed": 1}))[-1]) == set()
    with pytest.raises(JobError, match="begin the series with particle"):
        chain(level([1, "<0.5"], method={"name": "auto"}))


def test_an_angle_stays_signed_on_a_link_whose_reading_is_not():
    job = level([-2, -1, None], model={"periods": {"x": 360}}, method={"seed": 1})
    assert chain(job)[-1].signal.mean[0, 0] == pytest.approx(-1, abs=0.05)
