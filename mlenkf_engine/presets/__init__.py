"""Well-known equations by name, each with a job that runs it."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from importlib.resources import files
from typing import Any, NamedTuple

from mlenkf_engine.errors import quoted, refusal, suggestion
from mlenkf_engine.job import Model
from mlenkf_engine.schema.space import Space


class WrittenModel(NamedTuple):
    states: list[str]
    parameters: dict[str, float]
    drift: list[Any]
    diffusion: Any
    bounds: dict[str, list[float | None]]
    space: Space | None


@dataclass(frozen=True)
class Preset:
    summary: str
    parameters: dict[str, float]
    drift: dict[str, str] | Callable[[int], dict[str, str]]  # by state; a function of the size where that is free
    diffusion: Any
    sizes: range | None = None
    default_size: int = 0
    never_negative: bool = False
    space: dict[str, Any] | None = None

    def written(self, size: int | None = None) -> WrittenModel:
        drift = self.drift(size or self.default_size) if callable(self.drift) else self.drift
        bounds: dict[str, list[float | None]] = {name: [0, None] for name in drift if self.never_negative}
        space = Space.model_validate(self.space) if self.space else None
        return WrittenModel(list(drift), self.parameters, list(drift.values()), self.diffusion, bounds, space)


def _lorenz96(size: int) -> dict[str, str]:
    return {f"x{i}": f"(x{(i + 1) % size} - x{(i - 2) % size}) * x{(i - 1) % size} - x{i} + F" for i in range(size)}


PRESETS = {
    "ornstein_uhlenbeck": Preset(
        "Relaxation towards a mean; the paper's example 4.1",
        {"theta": 1, "mu": 0, "sigma": 0.5},
        {"u": "theta * (mu - u)"},
        "sigma",
    ),
    "alternating_gbm": Preset(
        "Geometric Brownian motion whose drift is on in every other unit of time; the paper's example 4.2",
        {"sigma": 0.25},
        {"u": "(mod(floor(t), 2) == 0) * sigma^2 * u"},
        "sigma * u",
        never_negative=True,
    ),
    "double_well": Preset("Two stable states with jumps between them", {"sigma": 0.5}, {"x": "x - x^3"}, "sigma"),
    "langevin": Preset(
        "A particle with friction in a double well",
        {"friction": 1, "temperature": 0.25},
        {"x": "v", "v": "x - x^3 - friction * v"},
        [0, "sqrt(2 * friction * temperature)"],
    ),
    "cox_ingersoll_ross": Preset(
        "An interest rate that reverts to a mean",
        {"kappa": 0.5, "theta": 0.04, "sigma": 0.1},
        {"r": "kappa * (theta - r)"},
        "sigma * sqrt(r)",
        never_negative=True,
    ),
    "constant_velocity": Preset(
        "A target with random acceleration", {"sigma": 0.5}, {"x": "v", "v": "0"}, [0, "sigma"]
    ),
    "lotka_volterra": Preset(
        "Prey and predators, with noise in proportion to each",
        {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "sigma": 0.1},
        {"prey": "(alpha - beta * predators) * prey", "predators": "(delta * prey - gamma) * predators"},
        ["sigma * prey", "sigma * predators"],
        never_negative=True,
    ),
    "sir": Preset(
        "An epidemic among N people, with a noisy rate of infection",
        {"beta": 1.7, "gamma": 0.45, "N": 763, "sigma": 0.2},
        {"S": "-beta * S * I / N", "I": "beta * S * I / N - gamma * I", "R": "gamma * I"},
        [["-sigma * S * I / N"], ["sigma * S * I / N"], [0]],
        never_negative=True,
    ),
    "lorenz63": Preset(
        "Lorenz's chaotic convection model",
        {"sigma": 10, "rho": 28, "beta": 8 / 3, "noise": 0},
        {"x": "sigma * (y - x)", "y": "x * (rho - z) - y", "z": "x * y - beta * z"},
        "noise",
    ),
    "lorenz96": Preset(
        "Lorenz's chaotic ring of any size", {"F": 8, "noise": 0}, _lorenz96, "noise", range(4, 100_001), 40
    ),
    "heat": Preset(
        "The temperature along a rod that is held warm at one end and insulated at the other",
        {"kappa": 0.02, "warm": 1, "sigma": 0.2},
        {"u": "kappa * diff(u, x, 2)"},
        "sigma",
        space={
            "axes": {"x": [0, 1]},
            "boundary": {"u": {"x": [{"value": "warm"}, {"slope": 0}]}},
            "noise_length": 0.15,
        },
    ),
    "pollutant": Preset(
        "A pollutant that a source feeds into a river, where it drifts, spreads and decays",
        {"speed": 1, "mixing": 0.1, "decay": 0.1, "release": 2, "source": 2, "width": 0.4, "sigma": 0.15},
        {"c": "mixing * diff(c, x, 2) - speed * diff(c, x) - decay * c + release * exp(-((x - source) / width)^2)"},
        "sigma",
        space={"axes": {"x": [0, 10]}, "boundary": {"c": {"x": [{"value": 0}, {"slope": 0}]}}, "noise_length": 1},
    ),
    "reaction_front": Preset(
        "Nagumo's front, by which the state 1 invades the state 0",
        {"kappa": 0.1, "rate": 4, "threshold": 0.25, "sigma": 0.08},
        {"u": "kappa * diff(u, x, 2) + rate * u * (1 - u) * (u - threshold)"},
        "sigma",
        space={"axes": {"x": [0, 5]}, "boundary": {"u": {"x": [{"slope": 0}, {"slope": 0}]}}, "noise_length": 0.5},
    ),
    "plume": Preset(
        "A plume on two axes, which the wind carries from its source",
        {"wind": 0.3, "mixing": 0.02, "release": 4, "sigma": 0.15},
        {"c": "mixing * laplacian(c) - wind * diff(c, x) + release * exp(-((x - 0.3)^2 + (y - 0.5)^2) / 0.02)"},
        "sigma",
        space={
            "axes": {"x": [0, 1.5], "y": [0, 1]},
            "boundary": {"c": {"x": [{"value": 0}, {"slope": 0}], "y": [{"slope": 0}, {"slope": 0}]}},
            "points": [30, 20],
            "noise_length": 0.25,
        },
    ),
}


def example_job(name: str) -> dict[str, Any]:
    job: dict[str, Any] = json.loads((files(__name__) / "examples" / f"{name}.json").read_text())
    return job


def written_out(model: Model) -> WrittenModel:
    """The model's own equation, or its preset's."""
    if model.preset is None:
        if model.states is None or model.drift is None:
            raise refusal("model.drift" if model.states else "model.states", "is required; add it, or name a preset")
        if model.size is not None:
            raise refusal("model.size", "is only for a preset; remove it")
        diffusion = 0 if model.diffusion is None else model.diffusion
        return WrittenModel(model.states, model.parameters, model.drift, diffusion, {}, model.space)
    if model.preset not in PRESETS:
        raise refusal("model.preset", f"unknown preset {quoted(model.preset)}; {suggestion(model.preset, PRESETS)}")
    for name in ("states", "drift", "diffusion"):
        if getattr(model, name) is not None:
            raise refusal(f"model.{name}", "cannot stand beside a preset; remove one of the two")
    preset = PRESETS[model.preset]
    if model.size is not None and model.size not in (preset.sizes or [len(preset.written().states)]):
        raise refusal("model.size", f"must be at least {preset.sizes[0]}" if preset.sizes else "is fixed; remove it")
    written, own = preset.written(model.size), {name: entry for name, entry in model.space or [] if entry is not None}
    space = written.space.model_copy(update=own) if written.space else model.space
    return written._replace(parameters=preset.parameters | model.parameters, space=space)
