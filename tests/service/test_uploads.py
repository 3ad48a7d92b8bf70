"""Tables and JSON as they arrive over HTTP."""

import csv
import io
import json

import numpy as np
import psutil
import pytest

from tests.engine.test_tables import DATES, SAME, job_for
from tests.jobs import random_walk
from tests.service.harness import wait_until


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

    again = server.result(server.http.get(f"/jobs/{finished['id']}/request").json())
    assert all(again[part] == finished["result"][part] for part in ("times", "readings", "mean", "expectations"))


def test_a_description_is_one_short_line_whatever_the_names(server):
    table = 't,"a\x1b[2J' + "b" * 99 + '"\n1,2\n2,3\n'
    files = {"job": (None, json.dumps(job_for())), "data": ("Höhe.csv", table)}
    job = server.http.post("/jobs", files=files).json()
    assert job["description"] == f"a [2J{'b' * 32}... in Höhe.csv (2 rows), model of x"
    assert server.http.get("/jobs").json()["jobs"][0]["description"] == job["description"]


@pytest.mark.parametrize("parts", [["data"], ["job", "file"], ["job", "data", "data"]])
def test_an_upload_with_the_wrong_parts_is_refused(server, parts):
    assert server.http.post("/jobs", files=[(name, ("f", b"{}")) for name in parts]).status_code == 422


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_json_as_people_send_it(server, encoding):
    body = json.dumps(random_walk(observations={"values": [1, np.nan, 3]})).encode(encoding)
    job = server.http.post("/jobs", content=body, headers={"Prefer": "wait=100"}).json()
    assert job["result"]["mean"][2] == pytest.approx([2.285714], abs=1e-6)


def test_a_large_upload_is_checked_in_another_process_with_the_same_outcome(server):
    def checkers():
        return [child for child in psutil.Process(server.popen.pid).children() if "checking" in child.cmdline()[-1]]

    def post(job, rows):
        table = "t;mark;y\n" + "".join(f"{t};{'<' * (t == 9)};{t % 7}\n" for t in rows)
        return server.http.post("/jobs", files={"job": (None, json.dumps(job)), "data": table}).json()

    first = server.finished(post(job_for() | {"keep_state": True}, range(10_000))["id"])
    assert first["result"]["readings"]["values"] == [[t % 7] for t in range(10_000)]
    assert first["result"]["warnings"][0]["code"] == "limit_marks"
    child = post({"continue_from": first["id"]}, range(10_000, 20_000))
    assert server.finished(child["id"])["result"]["times"][-1] == 19_999
    [error] = post(job_for(), [*range(10_000), 5])["errors"]
    assert error["message"].startswith("row 10002 of the table")

    [checker] = checkers()
    checker.kill()
    wait_until(lambda: not checker.is_running())
    assert post(job_for(), range(10_000))["status"] == "queued"


@pytest.mark.parametrize(("rows", "given"), [(30, {}), (9000, {"job": '{"fit": {}, "smooth": false}'})])
def test_a_suggested_job_runs_beside_its_table_and_keeps_what_was_given(server, rows, given):
    table = {"data": "t,y\n" + "".join(f"{t},{(t * t) % 11}\n" for t in range(rows))}
    suggestion = server.http.post("/suggestions", files=table | given).json()
    assert (suggestion["preview"]["rows"], suggestion["source"]["value_columns"]) == (rows, ["y"])
    posted = server.http.post("/jobs", files=table | {"job": json.dumps(suggestion["job"])})
    result = server.finished(posted.json()["id"])["result"]
    assert (result["fit"] is None, result["smoothed"] is None) == (bool(given), bool(given))


@pytest.mark.parametrize(
    ("sent", "field"),
    [
        ({"json": {}}, "data"),
        ({"files": {"job": "{}"}}, "data"),
        ({"files": {"data": ""}}, "data"),
        ({"files": {"data": "1\n2\n", "job": "[]"}}, "job"),
        ({"files": {"data": "1\n2\n", "job": '{"model": {"preset": "sri"}}'}}, "model.preset"),
    ],
)
def test_a_refused_suggestion_names_its_field(server, sent, field):
    assert [error["field"] for error in server.http.post("/suggestions", **sent).json()["errors"]] == [field]


def test_a_table_for_a_suggestion_has_the_limit_of_any_body(server):
    assert server.http.post("/suggestions", files={"data": "1\n" * 600_000}).status_code == 413
