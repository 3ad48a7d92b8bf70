"""Run the API and workers, on an embedded Valkey server unless --redis-url names another."""

import gc
import os
import socket
import sys
from contextlib import ExitStack
from ipaddress import ip_address
from urllib.request import getproxies

from mlenkf.cli.settings import Settings
from mlenkf.cli.work import worker_processes
from mlenkf.errors import CommandError
from mlenkf.processes.redis_check import wait_for_server
from mlenkf.processes.supervisor import supervised
from mlenkf_engine.limits import Limits
from mlenkf_service.examples import first_command

SETTINGS = (
    *("host", "port", "data_dir", "redis_url", "workers", "threads", "keep_seconds"),
    *("allow_unauthenticated", "allowed_hosts", "max_queued", "max_body_bytes", *Limits.model_fields),
)
SECRETS = ("api_keys",)  # settings that are only variables


def main(settings: Settings) -> None:
    # Unwinds in reverse: the API stops first, then the workers hand back their jobs, then Valkey stops.
    with ExitStack() as stack:
        listener = stack.enter_context(_listen(settings))
        if redis_url := settings.redis_url:
            wait_for_server(redis_url)
        elif sys.platform == "win32":
            raise CommandError("the service does not run on Windows; use WSL or a container")
        else:
            from mlenkf.processes.redis_server import embedded_server  # noqa: PLC0415 - it needs POSIX

            redis_url = stack.enter_context(embedded_server(settings.data_dir))
        stack.enter_context(supervised(worker_processes(settings, redis_url)))
        _serve_api(settings, redis_url, listener)


def local_url(host: str, port: int) -> str:
    """Where a client on this machine finds a server that listens on `host`."""
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


def _listen(settings: Settings) -> socket.socket:
    host, port = settings.host, settings.port
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
    except (socket.gaierror, UnicodeError):
        raise CommandError(f"--host: {host!r} is not an address or a known name") from None
    if not (ip_address(address[0]).is_loopback or settings.api_keys or settings.allow_unauthenticated):
        raise CommandError(f"{host} is open to other machines; set MLENKF_API_KEYS, or pass --allow-unauthenticated")
    try:
        listener = socket.create_server(address, family=family, backlog=2048)
    except OSError as error:
        reason = os.strerror(error.errno or 0)
        raise CommandError(f"cannot listen on {host} port {port} ({reason}); choose another --port or --host") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _serve_api(settings: Settings, redis_url: str, listener: socket.socket) -> None:
    # Imported late, so that the workers load meanwhile and the other commands start quickly.
    from mlenkf_service.server import Server  # noqa: PLC0415

    server = Server(settings, redis_url)
    url = local_url(settings.host, listener.getsockname()[1])
    key = ' -H "Authorization: Bearer $KEY"' if settings.api_keys else ""
    direct = " --noproxy '*'" if getproxies().keys() & {"http", "all"} else ""  # curl would send the key to the proxy
    print(
        f"Serving on {url}, with a page there and the API reference at {url}/docs. Ctrl-C stops it. Try:\n\n"
        f"  {first_command(url)}{key}{direct}\n",
        flush=True,
    )
    gc.freeze()  # keeps full collections short
    server.run(sockets=[listener])
