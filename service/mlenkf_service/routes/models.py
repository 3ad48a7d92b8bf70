"""The presets."""

from functools import cache
from typing import Any

from fastapi import APIRouter
from pydantic import BaseModel, Field

from mlenkf_engine.presets import PRESETS, example_job
from mlenkf_engine.schema.space import Space
from mlenkf_service.dependencies import only_query
from mlenkf_service.openapi import refusals

router = APIRouter(tags=["models"])


class PresetView(BaseModel):
    name: str = Field(description="The value for `model.preset`.")
    description: str = Field(description="What it models.")
    states: list[str] = Field(description="The names of its states.")
    parameters: dict[str, float] = Field(description="Its defaults, which `model.parameters` overrides.")
    drift: list[str] = Field(description="As in `model.drift`.")
    diffusion: Any = Field(description="As in `model.diffusion`.")
    bounds: dict[str, list[float | None]] = Field(description="Its own, which `model.bounds` overrides by state.")
    space: Space | None = Field(description="For fields, as in `model.space`, which overrides it by entry.")
    free_size: bool = Field(description="Whether `model.size` sets the number of states.")
    example: dict[str, Any] = Field(description="A whole job with simulated readings, ready to post.")


class PresetList(BaseModel):
    models: list[PresetView] = Field(description="Every preset.")


@cache
def _presets() -> PresetList:
    return PresetList(
        models=[
            PresetView(
                name=name,
                description=preset.summary,
                free_size=preset.sizes is not None,
                example=example_job(name),
                **preset.written()._asdict(),
            )
            for name, preset in PRESETS.items()
        ]
    )


@router.get("/models", dependencies=[only_query()], responses=refusals(422))
async def list_models() -> PresetList:
    """Equations that a job can name in `model.preset`, each with an example that runs."""
    return _presets()
