import json

import pytest

from tests.service.harness import SMALL_JOB

GOOD = json.dumps(SMALL_JOB)


def problem(response, status):
    assert response.status_code == status, response.text
    assert response.headers["Content-Type"] == "application/problem+json"
    document = response.json()
    assert document["status"] == status
    assert document["title"]
    assert document["detail"]
    return document


BAD_BODIES = {
    "empty": ("", "job"),
    "cut short": (GOOD[:-1], "job"),
    "not UTF-8": (b'{"model": "\xff"}', "job"),
    "deep": ("[" * 100 + "]" * 100, "job"),
    "deeper than the stack": ("[" * 200_000, "job"),
    "repeated key": (GOOD.replace('"seed": 7', '"seed": 7, "seed": 8'), "method.seed"),
    "surrogate in a value": (GOOD.replace('"-u"', '"\\ud800"'), "model.drift[0]"),
    "surrogate in a key": (GOOD.replace('"drift"', '"\\ud800"'), "model"),
    "huge integer": (GOOD.replace("0.41", "9" * 5000), "observations.values"),
    "infinity": (GOOD.replace("0.41", "1e999"), "observations.values"),
    "NaN where nothing can be missing": (GOOD.replace("0.25", "NaN"), "method.step"),
    "unknown name": (GOOD.replace('"-u"', '"-v"'), "model.drift[0]"),
    "unknown field": (GOOD.replace('"seed"', '"sead"'), "method.sead"),
}


@pytest.mark.parametrize(("body", "field"), BAD_BODIES.values(), ids=BAD_BODIES)
def test_a_bad_body_is_refused_with_its_field(server, body, field):
    (error,) = problem(server.http.post("/jobs", content=body), 422)["errors"]
    assert error["field"].startswith(field)
    assert error["message"]


@pytest.mark.parametrize("body", ["null", "[]", "3", '"job"', "{}"])
def test_json_that_is_no_job_is_refused(server, body):
    errors = problem(server.http.post("/jobs", content=body), 422)["errors"]
    assert errors
    assert all(error["field"] for error in errors)


def test_a_query_parameter_is_not_ignored(server):
    assert problem(server.http.post("/jobs?seed=3", content=GOOD), 422)["errors"][0]["field"] == "seed"


@pytest.mark.parametrize("chunked", [False, True])
def test_a_large_body_is_refused_with_the_limit(server, chunked):
    body = b" " * 1_000_001
    response = server.http.post("/jobs", content=iter([body]) if chunked else body)
    assert "1000000 bytes" in problem(response, 413)["detail"]


@pytest.mark.parametrize("path", ["/jobs/" + "0" * 32, "/jobs/%2A", "/jobs/%ff%0d%0a", "/nowhere"])
def test_an_unknown_path_is_not_found(server, path):
    problem(server.http.get(path), 404)


def test_a_wrong_method_is_told_the_right_one(server):
    response = server.http.put("/jobs")
    problem(response, 405)
    assert response.headers["Allow"] == "POST, GET"
