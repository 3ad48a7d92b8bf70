"""What routes are given. Each provider is async, because FastAPI sends plain functions to a thread."""

from dataclasses import dataclass
from typing import Annotated, Any

from fastapi import Depends, Request

from mlenkf_service.checkers import Checkers
from mlenkf_service.errors import RequestError
from mlenkf_service.settings import ApiSettings
from mlenkf_worker.changes import Changes
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.store import JobStore


@dataclass(frozen=True)
class Resources:
    settings: ApiSettings
    store: JobStore
    queue: WorkQueue
    changes: Changes
    checkers: Checkers


def _resources(request: Request) -> Resources:
    resources: Resources = request.app.state.resources
    return resources


async def _settings(request: Request) -> ApiSettings:
    return _resources(request).settings


async def _store(request: Request) -> JobStore:
    return _resources(request).store


async def _queue(request: Request) -> WorkQueue:
    return _resources(request).queue


async def _changes(request: Request) -> Changes:
    return _resources(request).changes


async def _checkers(request: Request) -> Checkers:
    return _resources(request).checkers


def only_query(*known: str) -> Any:
    """Refuses other query parameters, and repeated ones, which would be ignored in silence."""

    async def check(request: Request) -> None:
        for name in request.query_params:
            if name not in known:
                takes = f"only {', '.join(known)}" if known else "no query parameters"
                raise RequestError(name, f"This route takes {takes}. Remove it.")
            if len(request.query_params.getlist(name)) > 1:
                raise RequestError(name, "This parameter is given twice. Keep one.")

    return Depends(check)


SettingsDep = Annotated[ApiSettings, Depends(_settings)]
StoreDep = Annotated[JobStore, Depends(_store)]
QueueDep = Annotated[WorkQueue, Depends(_queue)]
CheckersDep = Annotated[Checkers, Depends(_checkers)]
ChangesDep = Annotated[Changes, Depends(_changes)]
