"""What docs/architecture.md says of the tree, beyond the contracts that `make lint` checks."""

import configparser
import re
import sys

import pytest

from mlenkf_engine.filters.statistics import STATISTICS
from mlenkf_engine.schema.statistics import ReportedStatistics
from tests.service.harness import ROOT, run

READS_A_TABLE = """
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.tables.intake import take_in
job = {
    "model": {"preset": "double_well", "observation_covariance": 1},
    "prior": {"mean": 0, "covariance": 1},
    "statistics": {"quantiles": [0.5], "histogram_bins": 3, "expectations": {"up": "x > 0"}},
}
assert take_in(job, b"time,x\\n1,2\\n2,4\\n", Context()).series.values.tolist() == [[2], [4]]
"""


def test_the_picture_shows_the_layers_of_the_contract():
    contracts = configparser.ConfigParser()
    contracts.read(ROOT / ".importlinter")
    packages, engine = (contracts[f"importlinter:contract:{name}"]["layers"] for name in ("packages", "engine"))
    picture = re.search(r"```text\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.S)[1]
    drawn = re.findall(r"^│ +(\w+(?: \| \w+)*)  ", picture, re.M)
    assert drawn == [*packages.strip().splitlines(), *engine.strip().splitlines()]


def test_every_statistic_of_the_schema_is_computed():
    assert sorted(kind.field for kind in STATISTICS) == sorted(ReportedStatistics.model_fields)


@pytest.mark.parametrize(
    ("program", "unwanted"),
    [
        (READS_A_TABLE, ["mlenkf_service", "fastapi", "redis", "numba", "scipy.special"]),
        ("import mlenkf_service.app", ["mlenkf", "numba", "scipy.special", "matplotlib"]),
    ],
    ids=["reading a table", "the API"],
)
def test_a_part_loads_no_more_than_it_needs(program, unwanted):
    ended = run(sys.executable, "-c", f"{program}\nimport sys; print(*sys.modules)")
    assert ended.returncode == 0, ended.stderr
    assert not set(unwanted) & set(ended.stdout.split())
