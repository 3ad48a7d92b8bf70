import json
import resource
import subprocess
import sys

import pytest

from mlenkf_engine.admission.admit import admit
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.solving import solve
from tests.jobs import plan, random_walk, refusal_of

RING = {"preset": "lorenz96", "states": None, "drift": None, "diffusion": None}
TOO_LARGE = {
    "max-rows": {"observations": {"times": None, "values": [0] * 1_000_001}},
    "max-states": {"model": RING | {"size": 99_999}},
    "max-expression-length": {"model": {"drift": ["x+" * 10_000 + "x"]}},
    "max-nesting": {"model": {"drift": ["(" * 51 + "x" + ")" * 51]}},
    "max-model-size": {"model": {"diffusion": [[0] * 2_000_000]}},
    "max-memory-mib": {"method": plan(1, [10**10])},
    "max-work-seconds": {"method": plan(1e-300, [1000])},
    "max-state-mib": {"method": plan(1, [10**6]), "keep_state": True},
    "max-result-mib": {"observations": {"times": None, "values": [0] * 5000}, "statistics": {"histogram_bins": 9999}},
}
UNDER_A_CAP = """
import json, sys
from mlenkf_engine import JobError
from mlenkf_engine.runner import admit
for line in sys.stdin:
    try:
        admit(json.loads(line))
    except JobError as error:
        print(error)
"""


def test_each_limit_refuses_without_spending_what_it_guards():
    def cap():
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
        if sys.platform == "linux":
            resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))

    jobs = "".join(json.dumps(random_walk(**sections)) + "\n" for sections in TOO_LARGE.values())
    ended = subprocess.run(
        [sys.executable, "-c", UNDER_A_CAP],
        input=jobs,
        capture_output=True,
        text=True,
        preexec_fn=cap,
        env={"OPENBLAS_NUM_THREADS": "1"},
    )
    assert [line.rpartition("--")[2] for line in ended.stdout.splitlines()] == list(TOO_LARGE), ended.stderr


@pytest.mark.parametrize("method", [{"name": "kalman"}, {}, {"allocation": "theorem", "tolerance": 0.01, "step": 1}])
def test_the_work_limit_holds_for_every_method(method):
    assert "--max-work-seconds" in refusal_of(random_walk(method=method), max_work_seconds=1e-5).message


def test_the_planner_keeps_to_the_work_limit():
    job = random_walk(model={"drift": ["-x^3"]}, method={"tolerance": 1e-5, "seed": 1})
    result = solve(admit(job, Context(limits={"max_work_seconds": 0.05})), None, None)
    assert not result.accuracy.met
    assert result.plan.replicas * result.plan.members[0] * result.plan.levels[0].cost < 5e7
