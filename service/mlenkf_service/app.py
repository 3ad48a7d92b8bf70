"""The ASGI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline

from mlenkf_service.checkers import Checkers
from mlenkf_service.dependencies import Resources
from mlenkf_service.openapi import add_schemas
from mlenkf_service.problems import AnswerWhenCutOff, add_problem_handlers
from mlenkf_service.routes import health, jobs, metrics, models, page, suggestions
from mlenkf_service.settings import ApiSettings
from mlenkf_worker.changes import Changes
from mlenkf_worker.names import QUICK
from mlenkf_worker.queue import WorkQueue
from mlenkf_worker.store import JobStore


def create_app(settings: ApiSettings, redis_url: str) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        store = JobStore(redis_url)
        resources = app.state.resources = Resources(
            settings, store, WorkQueue(redis_url, QUICK), Changes(store), Checkers()
        )
        await resources.checkers.start()
        listening = asyncio.create_task(resources.changes.listen())
        # Celery loads much on its first message, which should not be a client's.
        await run_in_threadpool(resources.queue.announce)
        yield
        listening.cancel()
        await resources.checkers.close()
        await store.close()
        resources.queue.close()

    app = FastAPIOffline(
        title="mlenkf",
        summary="Filter time series with the multilevel ensemble Kalman filter.",
        description="In the examples, `$URL` is this server and `$ID` is the id of a job.",
        version=version("mlenkf"),
        docs_url=None,  # the page has its own, with paths that hold behind a proxy's prefix
        redoc_url=None,
        lifespan=lifespan,
        generate_unique_id_function=lambda route: route.name,
    )
    for resource in (jobs, suggestions, models, health, metrics, page):
        app.include_router(resource.router)
    app.add_middleware(AnswerWhenCutOff)
    app.add_middleware(metrics.TimeRequests)
    add_problem_handlers(app)
    add_schemas(app)
    return app
