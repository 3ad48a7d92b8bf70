"""Probes for supervisors and load balancers."""

from typing import Literal

from fastapi import APIRouter, HTTPException
from pydantic import BaseModel, Field

from mlenkf_service.dependencies import StoreDep
from mlenkf_service.openapi import refusals

router = APIRouter(tags=["health"])


class Alive(BaseModel):
    status: Literal["alive"] = Field(description="Always the same.")


class Ready(BaseModel):
    status: Literal["ready"] = Field(description="Always the same.")
    workers: int = Field(description="How many are ready.")


@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_alive() -> Alive:
    """The API process is running."""
    return Alive(status="alive")


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=refusals(503))
async def check_ready(store: StoreDep) -> Ready:
    """Redis can take jobs, and at least one worker has loaded its kernels."""
    workers = await store.ready_workers()
    if not workers:
        raise HTTPException(
            503,
            "No worker is ready, so jobs will wait. A worker's first start compiles for a minute or two; "
            "if none is running, start one with `mlenkf worker`.",
        )
    return Ready(status="ready", workers=workers)
