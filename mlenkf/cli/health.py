"""Exit with 0 if this machine's API or worker is well. For a container's health check."""

import argparse
import asyncio
import socket
import urllib.request

from redis import RedisError

from mlenkf.cli.serve import local_url
from mlenkf.cli.settings import Settings
from mlenkf.errors import CommandError
from mlenkf.processes.redis_check import cannot_use_redis
from mlenkf_worker.store import JobStore

SETTINGS = ("host", "port", "redis_url")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("part", choices=["api", "worker"])


def main(settings: Settings, part: str) -> None:
    if part == "api":
        _check_api(local_url(settings.host, settings.port))
    elif settings.redis_url is None:
        raise CommandError("checking a worker needs --redis-url (or MLENKF_REDIS_URL)")
    else:
        asyncio.run(_check_worker(settings.redis_url))


def _check_api(url: str) -> None:
    without_proxy = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        without_proxy.open(f"{url}/healthz", timeout=3).close()
    except OSError as error:
        raise CommandError(f"the API at {url} does not answer ({error})") from None


async def _check_worker(redis_url: str) -> None:
    store = JobStore(redis_url)
    try:
        names = await store.ready_processes()
    except RedisError as error:
        raise CommandError(cannot_use_redis(error)) from None
    finally:
        await store.close()
    if not any(name.startswith(f"{socket.gethostname()}:") for name in names):
        raise CommandError("no worker on this machine is ready")
