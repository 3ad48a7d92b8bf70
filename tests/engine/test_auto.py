import pytest

from mlenkf_engine import run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.presets import example_job
from tests.jobs import changed, field, nile, random_walk, refusal_of

AUTO = {"name": "auto"}


def noise(**fields):
    return {"observation_covariance": None, "observation_noise": fields}


@pytest.mark.parametrize(
    ("job", "fields", "name"),
    [
        (random_walk(), {}, "kalman"),
        (random_walk(), {"tolerance": 0.1, "outlier_sigma": 4}, "kalman"),
        (random_walk(model=noise(distribution="normal", sd=1)), {}, "kalman"),
        (random_walk(), {"step": 1, "members": [100]}, "mlenkf"),
        (random_walk(model={"drift": ["-x^3"]}), {}, "mlenkf"),
        (random_walk(model={"bounds": {"x": [-9, None]}}), {}, "mlenkf"),
        (random_walk(model={"drift": ["c * x^2"], "parameters": {"c": 0}}, fit={"c": [0, 1]}), {}, "mlenkf"),
        (changed(example_job("cox_ingersoll_ross"), model={"parameters": {"sigma": 0}}), {}, "mlenkf"),
        (random_walk(model=noise(distribution="poisson")), {}, "particle"),
        (random_walk(model=noise(distribution="normal", sd=1) | {"drift": ["-x^3"]}), {}, "particle"),
        (random_walk(observations={"values": [1, "<2", 3]}), {}, "particle"),
        (changed(field(), observations={"values": ["<2"]}), {}, "mlenkf"),
    ],
)
def test_the_filter_that_auto_takes(job, fields, name):
    problem = admit(changed(job, method=AUTO | fields))
    assert (problem.job.method.name, problem.accepted.method.name) == (name, "auto")
    assert problem.accepted.method.seed == problem.seed


def test_the_plan_names_it_and_a_child_keeps_it():
    parent = run(nile(method=AUTO, keep_state=True))
    assert (parent.plan.method, parent.log_likelihood) == ("kalman", pytest.approx(-641.585578))
    assert run({"observations": {"times": [1971], "values": [900]}}, continue_from=parent).plan.method == "kalman"


def test_a_fault_is_refused_as_it_is_under_any_filter():
    assert refusal_of(random_walk(model={"drift": ["y"]}, method=AUTO)).field == "model.drift[0]"
