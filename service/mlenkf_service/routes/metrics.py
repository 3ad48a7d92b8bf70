"""Prometheus metrics. Those of jobs and workers come from Redis, and so cover the whole service."""

import time
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from fastapi import APIRouter, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, REGISTRY, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily
from redis import RedisError
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from mlenkf_service.dependencies import StoreDep
from mlenkf_worker.names import QUEUES
from mlenkf_worker.record import Status

router = APIRouter(tags=["health"])

_REQUESTS = Histogram("mlenkf_request_seconds", "Time to the start of an answer.", ["operation", "status"])


@dataclass
class TimeRequests:
    app: ASGIApp

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started = time.perf_counter()

        async def timed_send(message: Message) -> None:
            if message["type"] == "http.response.start":
                operation = getattr(scope.get("route"), "name", "other")  # never the path, which clients choose
                _REQUESTS.labels(operation, message["status"]).observe(time.perf_counter() - started)
            await send(message)

        await self.app(scope, receive, timed_send)


@dataclass
class _Census:
    counts: Counter[str] | None

    def collect(self) -> Iterator[Metric]:
        counts = self.counts
        yield GaugeMetricFamily(
            "mlenkf_store_up", "Whether Redis answers, as a primary that permits all we need.", counts is not None
        )
        if counts is None:
            return
        yield GaugeMetricFamily("mlenkf_workers", "Ready workers.", counts["workers"])
        yield GaugeMetricFamily("mlenkf_jobs_running", "Jobs being computed.", counts["running"])
        yield CounterMetricFamily("mlenkf_jobs_submitted", "Jobs accepted.", counts["submitted"])
        yield CounterMetricFamily("mlenkf_jobs_requeued", "Jobs taken back from a lost worker.", counts["requeued"])
        queued = GaugeMetricFamily("mlenkf_jobs_queued", "Jobs waiting.", labels=["queue"])
        for queue in QUEUES:
            queued.add_metric([queue], counts[queue])
        finished = CounterMetricFamily("mlenkf_jobs_finished", "Jobs that have ended.", labels=["status"])
        for status in (Status.SUCCEEDED, Status.FAILED, Status.CANCELLED):
            finished.add_metric([status.value], counts[status])
        yield from (queued, finished)


@router.head("/metrics", include_in_schema=False)
@router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(store: StoreDep) -> Response:
    """Counts of jobs and workers, and this API process's request times, for Prometheus."""
    try:
        counts: Counter[str] | None = await store.census() + Counter(workers=await store.ready_workers())
    except RedisError:
        counts = None
    return Response(generate_latest(REGISTRY) + generate_latest(_Census(counts)), media_type=CONTENT_TYPE_LATEST)
