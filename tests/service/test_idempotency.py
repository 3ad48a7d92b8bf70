"""The bare and the quoted spelling of an Idempotency-Key."""

import hashlib

import pytest
from redis import Redis

from tests.service.harness import SMALL_JOB


def post(server, key, job=SMALL_JOB):
    return server.http.post("/jobs", json=job, headers={"Idempotency-Key": key})


@pytest.mark.parametrize(
    ("first", "second"),
    [("one", '"one"'), ('"two"', "two"), (r'"a \"b\" \\"', 'a "b" \\'), ("k" * 255, f'"{"k" * 255}"')],
    ids=["bare first", "quoted first", "escapes", "longest"],
)
def test_both_spellings_name_one_job(server, first, second):
    assert post(server, first).json()["id"] == post(server, second).json()["id"]
    assert post(server, second, SMALL_JOB | {"smooth": True}).status_code == 422


def test_keys_that_only_look_alike_stay_apart(server):
    keys = ["three", r'"\"three\""', '"three', '""', '""']  # an empty key is no key
    assert len({post(server, key).json()["id"] for key in keys}) == len(keys)


def test_a_key_that_is_too_long_is_refused(server):
    assert post(server, "k" * 256).json()["errors"][0]["field"] == "Idempotency-Key"


def test_two_jobs_that_an_earlier_release_stored_under_the_two_spellings_are_both_found(server, data_dir):
    jobs = {spelling: post(server, f"old {place}").json()["id"] for place, spelling in enumerate(["four", '"four"'])}
    with Redis(unix_socket_path=str(data_dir / "valkey.sock")) as redis:
        for spelling, job_id in jobs.items():
            redis.set(f"mlenkf:idempotency:{hashlib.sha256(f'local {spelling}'.encode()).hexdigest()}", job_id)
    assert {spelling: post(server, spelling).json()["id"] for spelling in jobs} == jobs
