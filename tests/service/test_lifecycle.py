"""Listing, waiting, following, cancelling and deleting."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta

import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.harness import ENDLESS_JOB, LARGE_JOB, SMALL_JOB, serve, wait_until

WAIT = {"Prefer": "respond-async, wait=100"}


def test_a_post_can_wait_for_its_result(server):
    answer = server.http.post("/jobs", json=SMALL_JOB, headers=WAIT)
    job = answer.json()
    assert (answer.status_code, job["status"], "Retry-After" in answer.headers) == (202, "succeeded", False)
    assert datetime.fromisoformat(job["expires_at"]) - datetime.fromisoformat(job["finished_at"]) == timedelta(days=7)
    server.wait_for(f"Job {job['id']} succeeded")


def test_a_cancelled_job_keeps_its_record_and_frees_its_worker(server):
    job_id = server.submit(ENDLESS_JOB)
    server.wait_for(f"{job_id} is running on the long")
    unfinished = server.http.get(f"/jobs/{job_id}", headers={"Prefer": "wait=0.1"})
    assert (unfinished.json()["expires_at"], unfinished.headers["Retry-After"]) == (None, "1")
    cancelled = server.http.post(f"/jobs/{job_id}/cancel").json()
    assert (cancelled["status"], cancelled["result"]) == ("cancelled", None)
    server.wait_for(f"{job_id} is no longer")
    assert server.http.post(f"/jobs/{job_id}/cancel").json() == server.job(job_id) == cancelled


def test_a_deleted_job_is_gone_and_frees_its_worker(server):
    job_id = server.submit(ENDLESS_JOB)
    server.wait_for(f"{job_id} is running on the long")
    assert [server.http.delete(f"/jobs/{job_id}").status_code for _ in range(2)] == [204, 404]
    server.wait_for(f"{job_id} is no longer")
    assert job_id not in server.http.get("/jobs").text
    for route in ("", "/events"):
        assert server.http.get(f"/jobs/{job_id}{route}").status_code == 404


def test_events_follow_a_job_to_its_end(server):
    with server.http.stream("GET", f"/jobs/{server.submit(LARGE_JOB)}/events") as stream:
        assert stream.headers["Content-Type"].startswith("text/event-stream")
        events = [json.loads(line[6:]) for line in stream.iter_lines() if line.startswith("data: ")]
    assert any(event["status"] == "running" for event in events)
    assert (events[-1]["status"], events[-1]["progress"]) == ("succeeded", 1)


def test_an_idempotency_key_makes_one_job_of_one_body(server):
    seedless, headers = SMALL_JOB | {"method": {}}, {"Idempotency-Key": "a key:*"}
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda _: server.http.post("/jobs", json=seedless, headers=headers), range(8)))
    answers.append(server.http.post("/jobs", content=json.dumps(seedless, sort_keys=True, indent=1), headers=headers))
    [job_id] = {answer.json()["id"] for answer in answers}
    other = server.http.post("/jobs", json=SMALL_JOB, headers=headers)
    assert (other.status_code, other.json()["errors"][0]["field"]) == (422, "Idempotency-Key")
    server.http.delete(f"/jobs/{job_id}")
    assert server.http.post("/jobs", json=SMALL_JOB, headers=headers).status_code == 202


@pytest.mark.parametrize(
    ("route", "field"),
    [
        ("/jobs?limit=0", "limit"),
        ("/jobs?cursor=x", "cursor"),
        ("/jobs?status=done", "status"),
        ("/jobs?state=queued", "state"),
    ],
)
def test_a_bad_parameter_is_named(server, route, field):
    answer = server.http.get(route)
    assert (answer.status_code, answer.json()["errors"][0]["field"]) == (422, field)


@pytest.mark.parametrize("preference", ["wait=soon", "wait=-1", "wait", "wait=, return=minimal"])
def test_a_preference_that_cannot_be_honoured_is_ignored(server, preference):
    assert server.http.post("/jobs", json=SMALL_JOB, headers={"Prefer": preference}).status_code == 202


@pytest.mark.parametrize("probe", ["/healthz", "/readyz", "/metrics"])
def test_a_probe_answers_head(server, probe):
    answer = server.http.head(probe)
    assert (answer.status_code, answer.content) == (200, b"")
    assert server.http.post(probe).headers["Allow"] == "GET, HEAD"


@pytest.mark.parametrize(
    ("prefix", "kept"), [("/a/b/", "/a/b"), ("//elsewhere.invalid", ""), ("/..", ""), ("/a b", "")]
)
def test_the_location_of_a_job_has_a_proxys_prefix(server, prefix, kept):
    answer = server.http.post("/jobs", json=SMALL_JOB, headers={"X-Forwarded-Prefix": prefix})
    assert answer.headers["Location"] == f"{kept}/jobs/{answer.json()['id']}"


def test_pages_a_full_queue_expiry_and_metrics(tmp_path):
    with serve(tmp_path, "--workers", "0", "--max-queued", "5", "--keep-seconds", "2", "--max-rows", "3") as api:
        ids = [api.submit(SMALL_JOB) for _ in range(5)]
        full = api.http.post("/jobs", json=SMALL_JOB)
        assert (full.status_code, "Retry-After" in full.headers) == (429, True)
        assert "--max-rows" in api.http.post("/jobs", json=LARGE_JOB).text

        pages, query = [], {"limit": 2}
        while query:
            page = api.http.get("/jobs", params=query).json()
            pages.append([job["id"] for job in page["jobs"] if "result" not in job])
            query = page["next"] and query | {"cursor": page["next"]}
        assert pages == [ids[:2:-1], ids[2:0:-1], ids[:1]]

        api.http.post(f"/jobs/{ids[2]}/cancel")
        assert [job["id"] for job in api.http.get("/jobs?status=cancelled").json()["jobs"]] == [ids[2]]
        families = text_string_to_metric_families(api.http.get("/metrics").text)
        samples = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
        assert samples["mlenkf_jobs_queued", "quick"] == 4
        assert samples["mlenkf_jobs_finished_total", "cancelled"] == 1
        assert samples["mlenkf_request_seconds_count", "submit_job", "202"] == 5

        wait_until(lambda: api.http.get(f"/jobs/{ids[2]}").status_code == 404)
        assert len(api.http.get("/jobs").json()["jobs"]) == 4
