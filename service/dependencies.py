"""What routes are given. Each provider is async, because FastAPI sends plain functions to a thread."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import Depends, Request

from service.errors import RequestError
from service.settings import Settings
from worker.queue import WorkQueue
from worker.store import JobStore


@dataclass(frozen=True)
class Resources:
    settings: Settings
    store: JobStore
    queue: WorkQueue


def _resources(request: Request) -> Resources:
    resources: Resources = request.app.state.resources
    return resources


async def _settings(request: Request) -> Settings:
    return _resources(request).settings


async def _store(request: Request) -> JobStore:
    return _resources(request).store


async def _queue(request: Request) -> WorkQueue:
    return _resources(request).queue


async def no_query(request: Request) -> None:
    """Refuse query parameters, which would otherwise be ignored in silence."""
    if request.query_params:
        raise RequestError(next(iter(request.query_params)), "This route takes no query parameters. Remove it.")


SettingsDep = Annotated[Settings, Depends(_settings)]
StoreDep = Annotated[JobStore, Depends(_store)]
QueueDep = Annotated[WorkQueue, Depends(_queue)]
