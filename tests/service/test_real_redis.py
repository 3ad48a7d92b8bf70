"""What a Redis server of one's own can do to the service: fail over, deny, refuse, and answer slowly."""

import json
import re

import numpy as np
import pytest

from mlenkf_worker.names import QUICK, message_key
from mlenkf_worker.parts import PART_BYTES
from tests.jobs import random_walk
from tests.service.harness import LARGE_JOB, ROOT, SMALL_JOB, Process, Server, expected, numbers, run, wait_until
from tests.service.networks import Proxy, RedisServer, replicated

# Its request, its kept state and its result of some 3 MB are all stored in parts.
BULKY_JOB = random_walk(
    observations={"times": None, "values": np.random.default_rng(1).normal(size=12_000).tolist()},
    statistics={"quantiles": [0.1, 0.9]},
    method={"step": 1, "members": [16], "seed": 1},
)
KEEPS_MUCH = SMALL_JOB | {"method": SMALL_JOB["method"] | {"members": [10_000]}, "keep_state": True}
LEAST_PERMISSIONS = re.search(r"ACL SETUSER (.*?)```", (ROOT / "docs" / "production.md").read_text(), re.S)[1].split()


def serve_on(url, *options):
    return Server("mlenkf", "serve", "--redis-url", url, *options)


def store_up(api):
    return float(re.search(r"^mlenkf_store_up (.*)", api.http.get("/metrics").text, re.M)[1])


@pytest.fixture
def redis(tmp_path):
    with RedisServer(tmp_path) as server:
        yield server


def test_after_a_failover_the_service_says_that_it_is_down_until_the_name_moves_and_then_goes_on(tmp_path):
    with replicated(tmp_path) as pair, serve_on(pair.url) as api:
        before, running = api.finished(api.submit(SMALL_JOB)), api.submit(LARGE_JOB)
        pair.swap_roles()
        assert (api.http.post("/jobs", json=SMALL_JOB).status_code, api.http.get("/readyz").status_code) == (503, 503)
        assert store_up(api) == 0
        pair.move_name()
        assert numbers(api.result(SMALL_JOB)) == numbers(before["result"])
        assert numbers(api.finished(running)["result"]) == expected(LARGE_JOB)
        assert (api.job(before["id"]), store_up(api)) == (before, 1)
        # Celery's two ends have moved too.
        wait_until(lambda: pair.primary.client.info("clients")["blocked_clients"] == 2)
        wait_until(lambda: api.result(SMALL_JOB) and "cmdstat_lpush" in pair.primary.client.info("commandstats"))


def test_the_documented_permissions_are_enough_and_every_key_is_under_our_prefix(redis):
    redis.client.execute_command("ACL", "SETUSER", *LEAST_PERMISSIONS)
    with serve_on(f"redis://mlenkf:PASSWORD@127.0.0.1:{redis.port}/2") as api:
        parent = api.finished(api.submit(KEEPS_MUCH))["id"]
        for job in (BULKY_JOB, LARGE_JOB, {"continue_from": parent, "observations": {"times": [4], "values": [0]}}):
            assert api.result(job)["mean"]
        repeated = api.http.post("/jobs", json=LARGE_JOB, headers={"Idempotency-Key": "a"}).json()["id"]
        answers = [api.http.post(f"/jobs/{repeated}/cancel"), api.http.delete(f"/jobs/{parent}"), api.http.get("/jobs")]
        assert all(answer.is_success for answer in answers)
        assert store_up(api) == 1
    assert redis.client.execute_command("ACL", "LOG") == []


def test_the_scripts_check_for_every_command_that_they_run():
    scripts = "".join(path.read_text() for path in (ROOT / "worker" / "mlenkf_worker" / "lua").iterdir())
    checked = re.search(r"local function expect_permissions.*?\nend", scripts, re.S)[0]
    commands = {command.lower() for command in re.findall(r"redis\.p?call\(\s*'(\w+)'", scripts)}
    assert commands - set(re.findall(r"\w+", checked)) == {"info", "time"}  # which run before anything is written
    assert {f"+{command}" for command in commands} <= set(LEAST_PERMISSIONS)


@pytest.mark.parametrize(
    ("denial", "named"), [("resetchannels", "publish"), ("-zadd", "zadd"), ("-evalsha", "evalsha")]
)
def test_a_missing_permission_is_named_at_start(redis, denial, named):
    redis.client.execute_command("ACL", "SETUSER", *LEAST_PERMISSIONS, denial)
    for command in (["serve", "--port", "0"], ["worker"]):
        ended = run("mlenkf", *command, MLENKF_REDIS_URL=f"redis://mlenkf:PASSWORD@127.0.0.1:{redis.port}")
        [line] = ended.stderr.splitlines()
        assert (ended.returncode, named in line, "docs/production.md" in line) == (1, True, True), line


def test_one_that_is_taken_away_later_leaves_no_half_record(redis):
    redis.client.execute_command("ACL", "SETUSER", *LEAST_PERMISSIONS)
    with serve_on(f"redis://mlenkf:PASSWORD@127.0.0.1:{redis.port}") as api:
        wait_until(lambda: api.http.get("/readyz").is_success)
        redis.client.execute_command("ACL", "SETUSER", "mlenkf", "resetchannels")
        assert (api.http.post("/jobs", json=SMALL_JOB).status_code, api.http.get("/readyz").status_code) == (503, 503)
        assert (redis.client.keys("mlenkf:job:*"), api.http.get("/jobs").json()["jobs"]) == ([], [])


def test_damaged_records_break_no_list_and_no_worker_and_can_be_deleted(redis):
    damages = [
        lambda key: redis.client.hdel(key, "status", "progress", "queue"),  # what a submission that was denied left
        lambda key: redis.client.hset(key, "created_at", "yesterday"),
        lambda key: redis.client.hdel(key, "request"),
        lambda key: redis.client.set(key, "not a hash"),
    ]
    with serve_on(redis.url, "--workers", "0") as api:
        *damaged, _, sound = ids = [api.submit(SMALL_JOB) for _ in range(len(damages) + 1)]
        for damage, job_id in zip(damages, ids, strict=False):
            damage(f"mlenkf:job:{job_id}")
        with Process("mlenkf", "worker", "--redis-url", redis.url):
            assert api.finished(sound)["status"] == "succeeded"
        listed = {job["id"]: job["error"] and job["error"]["code"] for job in api.http.get("/jobs").json()["jobs"]}
        assert listed == dict.fromkeys(damaged, "damaged_record") | {sound: None}
        assert [api.http.get(f"/jobs/{job_id}/request").status_code for job_id in ids] == [200, 200, 409, 404, 200]
        for job_id in damaged:
            assert api.http.post("/jobs", json={"continue_from": job_id}).status_code == 422
            assert api.http.post(f"/jobs/{job_id}/cancel").json()["status"] == "failed"
            assert api.http.delete(f"/jobs/{job_id}").status_code == 204


def test_large_values_pass_the_smallest_limit_on_a_command_compactly_and_leave_nothing_behind(redis):
    redis.client.config_set("proto-max-bulk-len", "1mb")
    with serve_on(redis.url) as api:
        job, parent = api.finished(api.submit(BULKY_JOB)), api.finished(api.submit(KEEPS_MUCH))
        assert numbers(job["result"]) == expected(BULKY_JOB)
        stored = sum(map(len, redis.client.hvals(f"mlenkf:parts:{job['id']}:result")))
        assert stored < len(json.dumps(job["result"], separators=",:")) / 2 > 2**20 / 2
        assert api.http.get(f"/jobs/{job['id']}/request").json()["observations"] == BULKY_JOB["observations"]

        child = api.submit({"continue_from": parent["id"], "observations": {"times": [3], "values": [None]}})
        api.http.delete(f"/jobs/{parent['id']}")
        assert api.finished(child)["result"]["mean"][0] == pytest.approx(parent["result"]["mean"][-1])
        assert all(redis.client.ttl(key) > 86400 for key in redis.client.keys("mlenkf:parts:*"))
        api.http.delete(f"/jobs/{job['id']}")
        assert redis.client.keys("mlenkf:parts:*") == []


def test_a_result_that_can_never_be_stored_fails_its_job_and_frees_its_worker(redis):
    def refusing_large_commands(sent):
        return None if len(sent) > 20_000 else sent

    job = random_walk(statistics={"histogram_bins": 2000})
    with Proxy(redis.port, rewrite=refusing_large_commands) as proxy, serve_on(f"redis://{proxy.address}") as api:
        failed = api.finished(api.submit(job))
        assert failed["error"]["code"] == "result_not_stored"
        assert f"Redis refuses the outcome of job {failed['id']}" in api.output
        assert api.result(SMALL_JOB)["mean"]


def test_a_result_that_takes_longer_than_the_timeout_to_travel_arrives_in_every_format(redis):
    with serve_on(redis.url) as api:
        job = api.finished(api.submit(BULKY_JOB))
    whole = json.dumps(job["result"]).encode()
    assert len(whole) > 10 * PART_BYTES
    old = redis.client.hgetall(f"mlenkf:job:{job['id']}") | {b"format": 2, b"result": whole}
    del old[b"result_parts"]
    redis.client.hset(f"mlenkf:job:{'0' * 32}", mapping=old)
    with Proxy(redis.port, len(whole) / 4) as slow, serve_on(f"redis://{slow.address}", "--workers", "0") as api:
        assert api.job(job["id"]) == job
        assert api.job("0" * 32) == job | {"id": "0" * 32}
    assert redis.client.hmget(f"mlenkf:job:{'0' * 32}", "format", "result") == [b"7", None]
    assert redis.client.ttl(f"mlenkf:parts:{'0' * 32}:result") > 0


def test_variables_meant_for_others_stop_nothing(redis):
    variables = {
        "MLENKF_PORT": "tcp://127.0.0.1:80",
        "MLENKF_PORT_80_TCP_ADDR": "127.0.0.1",
        "MLENKF_SERVICE_HOST": "127.0.0.1",
        "MLENKF_MAX_ROWS": "only the API reads this",
    }
    celery = {
        "CELERY_RESULT_BACKEND": "db+nothing://",
        "CELERY_BROKER_WRITE_URL": "memory://",
        "CELERY_LOADER": "no.such",
    }
    with Server("mlenkf", "serve", "--redis-url", redis.url, "--workers", "0", **celery) as api:
        job_id = api.submit(SMALL_JOB)
        assert redis.client.llen(message_key(QUICK))
        with Process("mlenkf", "worker", "--redis-url", redis.url, **variables, **celery) as worker:
            assert api.finished(job_id)["status"] == "succeeded"
            assert "WARNING" not in worker.output + api.output
    with Process("mlenkf", "serve", "--host", "0.0.0.0", MLENKF_PORT=variables["MLENKF_PORT"]) as refused:
        refused.popen.wait()
        assert "--allow-unauthenticated" in refused.output  # so it got past the port, and listened nowhere
