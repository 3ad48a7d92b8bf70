from tests.service.harness import SMALL_JOB, serve

NEXT_ROW = {"times": [4], "values": [0.3]}


def test_a_child_outlives_its_parent_and_equals_one_run(server):
    parent = server.finished(server.submit(SMALL_JOB | {"keep_state": True}))["id"]
    request = {
        "json": {"continue_from": parent, "observations": NEXT_ROW, "keep_state": True},
        "headers": {"Idempotency-Key": parent},
    }
    child = server.http.post("/jobs", **request).json()["id"]
    server.http.delete(f"/jobs/{parent}")
    assert server.http.post("/jobs", **request).json()["id"] == child
    server.finished(child)
    files = {"job": (None, f'{{"continue_from": "{child}"}}'), "data": ("rows.csv", "time,u\n5,-0.1\n")}
    last = server.finished(server.http.post("/jobs", files=files).json()["id"])["result"]
    whole = server.result(SMALL_JOB | {"observations": {"values": [0.41, None, -0.2, 0.3, -0.1]}})
    assert (last["mean"], last["standard_error"]) == (whole["mean"][-1:], whole["standard_error"][-1:])


def test_a_childs_request_names_its_parent_and_repeats_the_run(server):
    parent = server.finished(server.submit(SMALL_JOB | {"keep_state": True}))["id"]
    child = server.finished(server.submit({"continue_from": parent, "observations": NEXT_ROW}))
    request = server.http.get(f"/jobs/{child['id']}/request").json()
    assert (request["continue_from"], child["description"]) == (parent, "u (1 row), continued model of u")
    assert server.result(request)["mean"] == child["result"]["mean"]


def test_a_parent_that_cannot_be_continued_is_named(server):
    stateless = server.finished(server.submit(SMALL_JOB))["id"]
    for parent, words in [(stateless, "keep_state"), ("0" * 32, "no job"), (7, "no job")]:
        [error] = server.http.post("/jobs", json={"continue_from": parent, "observations": NEXT_ROW}).json()["errors"]
        assert error["field"] == "continue_from"
        assert words in error["message"]


def test_a_key_continues_only_its_own_jobs(tmp_path):
    with serve(tmp_path, MLENKF_API_KEYS="one,two") as api:
        api.http.headers["Authorization"] = "Bearer one"
        child = {
            "continue_from": api.finished(api.submit(SMALL_JOB | {"keep_state": True}))["id"],
            "observations": NEXT_ROW,
        }
        assert api.http.post("/jobs", json=child, headers={"Authorization": "Bearer two"}).status_code == 422
        assert api.result(child)["times"] == [4]
