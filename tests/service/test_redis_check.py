"""What the commands find out about a Redis server before they start."""

import pytest

from mlenkf.errors import CommandError
from mlenkf.processes import redis_check
from mlenkf.processes.redis_check import wait_for_server
from tests.service.harness import SMALL_JOB, Process, Server, run
from tests.service.networks import REDIS, RedisServer, free_port
from tests.service.test_real_redis import LEAST_PERMISSIONS


@pytest.fixture(scope="module")
def redis(tmp_path_factory):
    """Its user may not run CONFIG, as on a managed server."""
    with RedisServer(tmp_path_factory.mktemp("redis")) as server:
        server.client.execute_command("ACL", "SETUSER", *LEAST_PERMISSIONS)
        server.url = f"redis://mlenkf:PASSWORD@127.0.0.1:{server.port}"
        yield server


@pytest.mark.parametrize(
    ("policy", "memory", "warning"),
    [
        ("noeviction", "1gb", None),
        ("volatile-lru", "1gb", "finished jobs vanish"),
        ("volatile-ttl", "1gb", "finished jobs vanish"),
        ("allkeys-lru", 0, "if its memory is ever limited"),
    ],
)
def test_a_policy_that_can_drop_results_is_warned_of(redis, caplog, policy, memory, warning):
    redis.client.config_set("maxmemory-policy", policy, "maxmemory", memory)
    wait_for_server(redis.url)
    assert len(caplog.messages) == bool(warning)
    for message in caplog.messages:
        assert all(part in message for part in (policy, warning, "set maxmemory-policy to noeviction"))


def test_a_policy_that_can_drop_waiting_jobs_stops_the_api_and_the_worker(redis):
    redis.client.config_set("maxmemory-policy", "allkeys-lru", "maxmemory", "1gb")
    for command in (["serve", "--port", "0"], ["worker"]):
        ended = run("mlenkf", *command, MLENKF_REDIS_URL=redis.url)
        [line] = ended.stderr.splitlines()
        assert (ended.returncode, "set maxmemory-policy to noeviction" in line) == (1, True), line


def test_cluster_mode_is_refused_by_name(tmp_path):
    options = ["--cluster-enabled", "yes", "--cluster-port", str(free_port())]
    with RedisServer(tmp_path, *options) as redis, pytest.raises(CommandError, match="Cluster and serverless"):
        wait_for_server(redis.url)


def test_the_address_of_a_sentinel_is_refused_by_name(tmp_path):
    port, settings = free_port(), tmp_path / "sentinel.conf"
    settings.write_text(f"bind 127.0.0.1\nport {port}\n")
    with Process(REDIS, settings, "--sentinel") as sentinel:
        sentinel.wait_for("Sentinel ID")
        with pytest.raises(CommandError, match="Sentinel is not supported"):
            wait_for_server(f"redis://127.0.0.1:{port}")


@pytest.mark.parametrize("form", ["redis://odd:{password}@127.0.0.1:{port}/1", "unix://odd:{password}@{socket}"])
def test_a_job_is_queued_with_a_password_of_every_mark_and_no_part_of_it_is_logged(tmp_path_factory, form):
    password, folder = "secret".join(" ;/?#@:[]&=+%'\"\\é"), tmp_path_factory.mktemp("odd")
    with RedisServer(folder, "--unixsocket", folder / "socket") as redis:
        redis.client.execute_command("ACL", "SETUSER", "odd", "on", f">{password}", "~*", "&*", "+@all")
        redis.client.execute_command("ACL", "SETUSER", "default", "off")
        url = form.format(password=password, port=redis.port, socket=folder / "socket")
        with Server("mlenkf", "serve", "--workers", "0", MLENKF_REDIS_URL=url) as api:
            api.submit(SMALL_JOB)
            assert "WARNING" not in api.output  # as there would be if Celery could not log in
            assert "secret" not in api.output


@pytest.mark.parametrize("options", [[], ["--rename-command", "HELLO", "", "--rename-command", "AUTH", ""]])
def test_a_failed_login_is_told_without_the_password(tmp_path, monkeypatch, options):
    monkeypatch.setattr(redis_check, "_ANSWER_WAIT_SECONDS", 0.2)
    monkeypatch.setattr(RedisServer, "_answers", lambda server: "Ready to accept" in server.process.output)
    with RedisServer(tmp_path, *options) as redis, pytest.raises(CommandError, match="cannot use Redis") as error:
        wait_for_server(f"redis://nobody:secret@127.0.0.1:{redis.port}")
    assert "secret" not in str(error.value)


def test_a_misplaced_option_is_told_without_the_password():
    ended = run("mlenkf", "run", "--redis-url=redis://:secret@127.0.0.1:1")
    assert "--redis-url" in ended.stderr
    assert "secret" not in ended.stderr
