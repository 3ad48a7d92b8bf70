"""Run workers for the jobs on a Redis server."""

import signal
import sys

from mlenkf.cli.settings import Settings
from mlenkf.errors import CommandError
from mlenkf.processes.redis_check import wait_for_server
from mlenkf.processes.supervisor import Child, supervised
from mlenkf_worker.names import QUEUES

SETTINGS = ("redis_url", "workers", "threads")


def main(settings: Settings) -> None:
    if settings.redis_url is None:
        raise CommandError("a worker needs --redis-url (or MLENKF_REDIS_URL), the same as the API's")
    if settings.workers == 0:
        raise CommandError("with no workers there is nothing to run; set --workers to 1 or more")
    wait_for_server(settings.redis_url)
    with supervised(worker_processes(settings, settings.redis_url)):
        while True:
            signal.pause()


def worker_processes(settings: Settings, redis_url: str) -> list[Child]:
    # -P: a file in the current directory must not stand in for a package.
    command = [sys.executable, "-P", "-m", "mlenkf_worker"]
    if settings.threads is not None:
        command += ["--threads", str(settings.threads)]
    environment = {"MLENKF_REDIS_URL": redis_url}
    return [Child(f"{queue} worker", [*command, "--queue", queue], environment) for queue in QUEUES] * settings.workers
