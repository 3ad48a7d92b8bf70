"""Real processes, stopped and killed."""

import os
import signal
import stat
from contextlib import ExitStack

from redis import Redis

from service.redis_server import embedded_server
from tests.service.harness import ENDLESS_JOB, SMALL_JOB, Process, Server, is_running, serve, wait_until
from worker.queue import DEFAULT_QUEUE, message_key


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
        first_start = wait_until(lambda: server.job(job_id)["started_at"])
        assert server.worker_pid() == worker
        os.kill(worker, signal.SIGKILL)
        wait_until(lambda: server.job(job_id)["started_at"] not in (first_start, None))
        assert server.worker_pid() != worker


def test_a_busy_worker_holds_no_message_and_lost_ones_are_replaced(tmp_path):
    messages = message_key(DEFAULT_QUEUE)
    with (
        embedded_server(tmp_path) as url,
        Redis.from_url(url) as redis,
        Process("mlenkf", "worker", "--redis-url", url, "--threads", "1"),
        Server("mlenkf", "serve", "--redis-url", url, "--workers", "0") as api,
    ):
        endless = api.submit(ENDLESS_JOB)
        wait_until(lambda: api.job(endless)["progress"] > 0)
        waiting = api.submit(SMALL_JOB)
        progress = api.job(endless)["progress"]
        wait_until(lambda: api.job(endless)["progress"] > progress)
        assert redis.llen(messages) >= 1
        assert redis.info("clients")["blocked_clients"] == 0

        # Without its record the running job is abandoned, which frees the worker.
        redis.delete(messages, f"mlenkf:job:{endless}")
        assert api.finished(waiting)["status"] == "succeeded"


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
        assert api.output.count("Worker ready") == 1
