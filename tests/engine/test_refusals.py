import subprocess
import sys

import pytest

from mlenkf_engine import Job, JobError, run
from mlenkf_engine.admission.admit import admit
from tests.jobs import oscillator, plan, random_walk, refusal_of

NOT_COMMUTATIVE = {"diffusion": [[1, 0], [0, "x"]]}


@pytest.mark.parametrize(
    ("sections", "field", "hint"),
    [
        ({"modle": {}}, "modle", "did you mean 'model'"),
        ({"model": {"drfit": []}}, "model.drfit", "did you mean 'drift'"),
        ({"model": {"drift": ["v"]}}, "model.drift", "needs 2"),
        ({"model": {"drift": ["v", True]}}, "model.drift[1]", "number"),
        ({"model": {"drift": ["v", "vv"]}}, "model.drift[1]", "did you mean 'v'"),
        ({"model": {"states": ["x", "x"]}}, "model.states[1]", "twice"),
        ({"model": {"states": ["x", "t"]}}, "model.states[1]", "another name"),
        ({"model": {"parameters": {"x": 1}}}, "model.parameters.x", "twice"),
        ({"model": {"parameters": {"a b": 1}}}, "model.parameters.a b", "not a name"),
        ({"model": {"parameters": {"a": "1"}}}, "model.parameters.a", "without quotes"),
        ({"model": {"parameters": {"a": float("inf")}}}, "model.parameters.a", "finite"),
        ({"model": {"diffusion": [[1, 2], [3]]}}, "model.diffusion[1]", "needs 2"),
        ({"model": {"diffusion": [[1, 2], 3]}}, "model.diffusion[1]", "list"),
        ({"model": {"observe": [1, 0]}}, "model.observe[0]", "row of H"),
        (
            {"model": {"observation_covariance": [[1, 2], [2, 1]]}},
            "model.observation_covariance",
            "semi-definite",
        ),
        (
            {"model": {"observation_covariance": [[1, 0.5], [0, 1]]}},
            "model.observation_covariance",
            "symmetric",
        ),
        ({"model": {"observation_covariance": "2 - t"}}, "model.observation_covariance", "at t = 2.5"),
        ({"model": {"observation_covariance": "x^2"}}, "model.observation_covariance", "state"),
        ({"model": {"transform": {"y": "log"}}}, "model.transform.y", "not a state"),
        ({"model": {"transform": {"v": "log"}}}, "prior.mean[1]", "positive"),
        ({"model": {"observation_transform": "log"}}, "observations.values[5][0]", "positive"),
        ({"prior": {"covariance": [[0, 1e-9], [1e-9, 1]]}}, "prior.covariance", "semi-definite"),
        ({"prior": {"mean": [-1e200, 0]}}, "prior.mean[0]", "below 1e+100"),
        ({"prior": {"covariance": -1}}, "prior.covariance", "negative"),
        ({"prior": {"mean": ["t", 0]}}, "prior.mean", "numbers, parameters and inputs"),
        ({"prior": {"time": 0.1}}, "prior.time", "after the first row"),
        ({"observations": {"times": [0, 1, 2, 1.5, 4, 5, 6]}}, "observations.times[3]", "sort"),
        ({"observations": {"times": [0, 1]}}, "observations.times", "needs 7"),
        ({"observations": {"values": []}}, "observations.values", "empty"),
        ({"observations": {"values": [1] * 7}}, "observations.values", "2 readings"),
        ({"observations": {"values": [[1, 2]] * 6 + [[1]]}}, "observations.values[6]", "needs 2"),
        ({"observations": {"values": [[1, "2"]] * 7}}, "observations.values[0][1]", "number"),
        ({"method": plan(1, [9, 9], name="enkf")}, "method.members", "one level"),
        ({"method": plan(1, [1])}, "method.members[0]", "2"),
        ({"method": {"members": [9]}}, "method.step", "required"),
        ({"method": {"name": "kalman", "members": [9]}}, "method.members", "remove"),
        (
            {"model": NOT_COMMUTATIVE, "method": plan(1, [9], scheme="milstein")},
            "method.scheme",
            "not commutative",
        ),
        ({"statistics": {"quantiles": [50]}}, "statistics.quantiles[0]", "less than 1"),
        ({"statistics": {"expectations": {"p": "w"}}}, "statistics.expectations.p", "unknown name"),
    ],
)
def test_a_refusal_names_the_field_and_the_remedy(sections, field, hint):
    error = refusal_of(oscillator(**{"method": plan(1, [9]), **sections}))
    assert error.field == field
    assert hint in error.message


def test_independent_faults_are_named_together():
    with pytest.raises(JobError) as refused:
        admit(oscillator(model={"drift": ["v", "?"], "diffusion": "s"}))
    assert [error.field for error in refused.value.errors] == ["model.drift[1]", "model.diffusion"]


def test_descending_rows_are_reversed():
    result = run(random_walk(observations={"times": [2, 1, 0], "values": [3, 2, 1]}))
    assert result.times.tolist() == [0, 1, 2]
    assert result.mean[:, 0] == pytest.approx([0.5, 1.4, 31 / 13])


def test_a_typed_job_survives_storage():
    job = admit(Job(**oscillator(method=plan(1, [1e2], seed=None)))).job
    assert Job.model_validate_json(job.model_dump_json(exclude_unset=True)) == job


def test_checking_a_job_loads_no_numba():
    program = "import sys, tests.jobs as j; j.admit(j.oscillator()); sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0
