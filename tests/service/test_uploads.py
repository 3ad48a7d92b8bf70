"""Tables and JSON as they arrive over HTTP."""

import csv
import io
import json

import numpy as np
import pytest

from tests.engine.test_tables import DATES, SAME, job_for
from tests.jobs import random_walk


def test_an_upload_runs_and_its_result_says_how_it_was_read(server):
    job = job_for() | {"statistics": {"expectations": {"=1+1;@x": "x > 0"}}}
    files = {"job": (None, json.dumps(job)), "data": ("rows.csv", SAME["decimal comma"].encode("utf-16"))}
    finished = server.finished(server.http.post("/jobs", files=files).json()["id"])
    source = {"time_column": "date", "value_columns": ["flow"], "date_format": "ISO 8601", "decimal": ","}
    assert source.items() <= finished["result"]["source"].items()

    answer = server.http.get(f"/jobs/{finished['id']}/result.csv")
    rows = list(csv.DictReader(io.StringIO(answer.text)))
    assert [row["time"] for row in rows] == DATES
    assert [[float(row["mean_x"])] for row in rows] == finished["result"]["mean"]
    assert rows[1]["innovation_0"] == ""
    assert "expectation__1_1__x" in rows[0]


@pytest.mark.parametrize("parts", [["data"], ["job", "file"], ["job", "data", "data"]])
def test_an_upload_with_the_wrong_parts_is_refused(server, parts):
    assert server.http.post("/jobs", files=[(name, ("f", b"{}")) for name in parts]).status_code == 422


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_json_as_people_send_it(server, encoding):
    body = json.dumps(random_walk(observations={"values": [1, np.nan, 3]})).encode(encoding)
    job = server.http.post("/jobs", content=body, headers={"Prefer": "wait=100"}).json()
    assert job["result"]["mean"][2] == pytest.approx([2.285714], abs=1e-6)
