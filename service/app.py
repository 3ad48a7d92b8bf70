"""The ASGI application."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from importlib.metadata import version

from fastapi import FastAPI
from fastapi.concurrency import run_in_threadpool
from fastapi_offline import FastAPIOffline

from service.dependencies import Resources
from service.openapi import add_schemas
from service.problems import add_problem_handlers
from service.routes import health, jobs, models
from service.settings import Settings
from worker.queue import WorkQueue
from worker.store import JobStore


def create_app(settings: Settings, redis_url: str) -> FastAPI:
    @asynccontextmanager
    async def lifespan(app: FastAPI) -> AsyncIterator[None]:
        resources = app.state.resources = Resources(settings, JobStore(redis_url), WorkQueue(redis_url))
        # Celery loads much on its first message, which should not be a client's.
        await run_in_threadpool(resources.queue.announce)
        yield
        await resources.store.close()
        resources.queue.close()

    app = FastAPIOffline(
        title="mlenkf",
        summary="Filter time series with the multilevel ensemble Kalman filter.",
        version=version("mlenkf"),
        redoc_url=None,
        lifespan=lifespan,
    )
    app.include_router(jobs.router)
    app.include_router(models.router)
    app.include_router(health.router)
    add_problem_handlers(app)
    add_schemas(app)
    return app
