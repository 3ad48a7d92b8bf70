"""The HTTP server, which answers every client before it stops."""

import socket

import uvicorn

from mlenkf_service.app import create_app
from mlenkf_service.settings import ApiSettings

_GRACE_SECONDS = 3  # for requests that are still being read or checked


class Server(uvicorn.Server):
    def __init__(self, settings: ApiSettings, redis_url: str) -> None:
        self._app = create_app(settings, redis_url)
        super().__init__(
            uvicorn.Config(self._app, log_config=None, access_log=False, timeout_graceful_shutdown=_GRACE_SECONDS)
        )

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._app.state.resources.changes.end_waits()
        await super().shutdown(sockets)
