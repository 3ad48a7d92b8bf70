"""Real processes, stopped and killed."""

import os
import re
import signal
import socket
import stat
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

from redis import Redis

from benchmarks.faults import run_faults
from mlenkf.processes.redis_server import embedded_server
from mlenkf_engine.arrays import pack, unpack
from mlenkf_worker.names import LONG, message_key
from mlenkf_worker.turns import JOBS_OF_AN_OWNER
from tests.service.harness import (
    ENDLESS_JOB,
    LARGE_JOB,
    SMALL_JOB,
    Process,
    Server,
    expected,
    is_running,
    numbers,
    serve,
    wait_until,
)


def test_jobs_survive_a_restart_even_in_an_awkward_directory(tmp_path):
    data_dir = tmp_path / ("too long for a socket, and with a 'β' " * 3)
    with serve(data_dir) as first:
        done = first.finished(first.submit(SMALL_JOB))
        interrupted = first.submit(ENDLESS_JOB)
        wait_until(lambda: first.job(interrupted)["progress"] > 0)
        worker = first.worker_pid()
        first.popen.send_signal(signal.SIGINT)
        assert first.popen.wait() == 0
        assert not is_running(worker)
        assert "Traceback" not in first.output

    with serve(data_dir, "--workers", "0") as second:
        assert second.job(done["id"]) == done
        assert second.job(interrupted)["status"] == "queued"
    assert stat.S_IMODE(data_dir.stat().st_mode) == 0o700


def test_a_killed_parent_takes_its_children_along_and_loses_no_job(tmp_path):
    with serve(tmp_path, "--workers", "0") as first:
        job_id = first.submit(SMALL_JOB)
        first.popen.kill()

    with serve(tmp_path) as second:  # it can start only if the first Valkey is gone
        assert second.finished(job_id)["status"] == "succeeded"
        worker = second.worker_pid()
        second.popen.kill()
        wait_until(lambda: not is_running(worker))


def test_killed_children_come_back_and_the_job_runs_again(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("d")  # short enough to hold the socket
    with serve(data_dir) as server, Redis(unix_socket_path=str(data_dir / "valkey.sock")) as redis:
        worker = server.worker_pid()
        done = server.finished(server.submit(SMALL_JOB))
        os.kill(redis.info("server")["process_id"], signal.SIGKILL)
        server.wait_for("Valkey server was killed")
        wait_until(lambda: server.http.get("/readyz").is_success)
        assert server.job(done["id"]) == done

        job_id = server.submit(ENDLESS_JOB)
        server.wait_for(f"{job_id} is running on the long")
        first_start = server.job(job_id)["started_at"]
        assert server.worker_pid() == worker
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: server.job(job_id)["started_at"] not in (first_start, None))
        assert server.worker_pid() != worker


def test_long_jobs_hold_up_no_shorter_one_and_lost_messages_lose_no_job(tmp_path):
    messages = message_key(LONG)
    with (
        embedded_server(tmp_path) as url,
        Redis.from_url(url) as redis,
        Process("mlenkf", "worker", "--redis-url", url, "--threads", "1") as worker,
        Server("mlenkf", "serve", "--redis-url", url, "--workers", "0") as api,
    ):
        endless = [api.submit(ENDLESS_JOB)]
        worker.wait_for(f"{endless[0]} is running on the long")
        endless += [api.submit(ENDLESS_JOB) for _ in range(JOBS_OF_AN_OWNER - 1)]
        for job_id in endless:
            worker.wait_for(f"{job_id} is running on the long")
        started = {job_id: api.job(job_id)["started_at"] for job_id in endless}
        assert redis.llen(messages) >= 1
        assert redis.info("clients")["blocked_clients"] <= 1  # the idle quick process
        assert api.finished(api.submit(SMALL_JOB))["status"] == "succeeded"

        job = LARGE_JOB | {"method": LARGE_JOB["method"] | {"replicas": 24}}
        shorter = api.submit(job)
        redis.delete(messages)
        assert numbers(api.finished(shorter)["result"]) == expected(job)
        [replaced] = [job_id for job_id in endless if f"{job_id} makes room for a shorter one" in worker.output]
        wait_until(lambda: all(api.job(job_id)["status"] == "running" for job_id in endless))
        progress = {job_id: api.job(job_id)["progress"] for job_id in endless}
        wait_until(lambda: all(api.job(job_id)["progress"] > progress[job_id] for job_id in endless))
        assert [job_id for job_id in endless if api.job(job_id)["started_at"] != started[job_id]] == [replaced]

        # Without its record a job is abandoned, whether or not it is paused.
        redis.delete(*(f"mlenkf:job:{job_id}" for job_id in endless))
        for job_id in set(endless) - {replaced}:
            worker.wait_for(f"{job_id} is no longer")


def test_a_server_that_stops_answers_every_client_with_its_job_or_a_503(tmp_path):
    with serve(tmp_path, "--workers", "0") as server, ThreadPoolExecutor() as pool:
        waiting = pool.submit(server.http.post, "/jobs", json=SMALL_JOB, headers={"Prefer": "wait=100"})
        job_id = server.wait_for(r"Job (\w+) accepted")[1]
        with (
            server.http.stream("GET", f"/jobs/{job_id}/events") as events,
            socket.create_connection(("127.0.0.1", server.http.base_url.port)) as unfinished,
        ):
            unfinished.sendall(b"POST /jobs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
            server.http.get("/healthz")
            assert server.stop() == 0
            assert '"queued"' in events.read().decode()
            assert re.search(rb"(?s)^HTTP/1.1 503.*problem\+json", unfinished.recv(10_000))
        answer = waiting.result()
        assert (answer.status_code, answer.json()["id"], answer.json()["status"]) == (202, job_id, "queued")
        assert "Traceback" not in server.output


def test_without_redis_the_api_refuses_and_then_recovers(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("d")
    with ExitStack() as stack:
        with embedded_server(data_dir) as url:
            api = stack.enter_context(Server("mlenkf", "serve", "--redis-url", url))
            api.result(SMALL_JOB)
        api.wait_for("Waiting for Redis")
        refused = api.http.post("/jobs", json=SMALL_JOB)
        assert (refused.status_code, refused.headers["Content-Type"]) == (503, "application/problem+json")
        assert "Retry-After" in refused.headers
        assert api.http.get("/healthz").is_success
        with embedded_server(data_dir):
            assert api.finished(api.submit(SMALL_JOB))["status"] == "succeeded"
        assert api.output.count("Worker ready") == 2


def test_a_frozen_or_full_redis_gets_503_and_the_service_recovers(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("d")
    with serve(data_dir) as server, Redis(unix_socket_path=str(data_dir / "valkey.sock")) as redis:
        done, valkey = server.finished(server.submit(SMALL_JOB)), redis.info("server")["process_id"]
        os.kill(valkey, signal.SIGSTOP)
        try:
            frozen = server.http.get(f"/jobs/{done['id']}")
        finally:
            os.kill(valkey, signal.SIGCONT)
        large = server.submit(LARGE_JOB)
        redis.config_set("maxmemory", 1)
        full = server.http.post("/jobs", json=SMALL_JOB)
        assert [(r.status_code, "Retry-After" in r.headers) for r in (frozen, full)] == [(503, True)] * 2
        assert server.finished(large)["status"] == "succeeded"
        redis.config_set("maxmemory", 0)
        assert server.result(SMALL_JOB) | {"plan": None} == done["result"] | {"plan": None}


def test_a_worker_that_starts_on_a_full_redis_lives_and_finishes_what_was_accepted(tmp_path):
    with (
        embedded_server(tmp_path) as url,
        Redis.from_url(url) as redis,
        Server("mlenkf", "serve", "--redis-url", url, "--workers", "0") as api,
    ):
        job_id = api.submit(LARGE_JOB)
        redis.config_set("maxmemory", 1)
        with Process("mlenkf", "worker", "--redis-url", url) as worker:
            assert api.finished(job_id)["status"] == "succeeded"
            redis.config_set("maxmemory", 0)
            assert api.result(SMALL_JOB)["states"] == ["u"]
            assert "starting it again" not in worker.output


def test_a_large_job_spreads_over_workers_and_gives_the_same_numbers(tmp_path):
    with (
        embedded_server(tmp_path) as url,
        Process("mlenkf", "worker", "--redis-url", url, "--threads", "1", "--workers", "2") as workers,
        Server("mlenkf", "serve", "--redis-url", url, "--workers", "0") as api,
    ):
        wait_until(lambda: api.http.get("/readyz").json().get("workers") == 2)
        assert numbers(api.result(LARGE_JOB)) == expected(LARGE_JOB)
        assert "computed batches" in workers.output


def test_a_lost_job_keeps_its_finished_replicas(tmp_path_factory):
    data_dir = tmp_path_factory.mktemp("d")
    with serve(data_dir, "--threads", "1") as server, Redis(unix_socket_path=str(data_dir / "valkey.sock")) as redis:
        worker, job_id = server.worker_pid(), server.submit(LARGE_JOB)
        tallies = f"mlenkf:tallies:{job_id}"
        wait_until(lambda: redis.hlen(tallies) >= 2)
        os.kill(worker, signal.SIGKILL)
        # Mark a kept batch, to see that it is read and not computed again.
        name, packed = next(iter(redis.hgetall(tallies).items()))
        arrays = unpack(packed)
        redis.hset(tallies, name, pack(arrays | {"predicted_variance": arrays["predicted_variance"] + 1e6}))
        result, undisturbed = numbers(server.finished(job_id)["result"]), expected(LARGE_JOB)
        assert result.pop("predicted")["variance"][0][0] > 1e3 > undisturbed.pop("predicted")["variance"][0][0]
        assert result == undisturbed
        assert not redis.exists(tallies)


def test_jobs_end_once_and_right_through_repeated_kills():
    assert run_faults(jobs=40, kills=4) == {"succeeded with the right result": 40}
