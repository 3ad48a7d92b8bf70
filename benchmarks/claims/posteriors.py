"""Random jobs for the particle filter. Most families are one kind of reading, of a state that moves in four ways."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import expit

from benchmarks.claims.families import Case, Dice, linear
from benchmarks.claims.references import Array
from benchmarks.grid import spectral_transition
from benchmarks.posterior.cases import censored
from benchmarks.posterior.grid import distribution, likelihood, normal_masses, posterior

_NODES = np.linspace(-6, 6, 640, endpoint=False)  # of z, the state in its own unit


def _motion(dice: Dice, count: int) -> tuple[dict[str, Any], Array, list[Array | None]]:
    """The model's fields for it, the intervals, and their transitions."""
    kind, noise, unit = (
        dice.one_of("reverting", "reverting", "wells", "map", "still"),
        dice.spanning(0.4, 0.9),
        dice.unit,
    )
    lengths = np.full(count, dice.spanning(0.3, 2))
    model: dict[str, Any] = {"drift": [0], "diffusion": noise * unit * dice.pace**0.5}
    if kind == "reverting":
        lengths, model["drift"] = dice.intervals(0.1, 3) * dice.pace, [f"-{dice.pace} * x"]
        steps = [normal_masses(_NODES, np.exp(-h) * _NODES, noise * np.sqrt(-np.expm1(-2 * h) / 2)) for h in lengths]
    elif kind == "wells":
        model["drift"] = [f"{dice.pace * unit} * (z - z^3)"]
        steps = [spectral_transition(_NODES, lambda z: z - z**3, lambda _: noise, lengths[0])] * count
    elif kind == "map":
        model["after_row"], deviation = {"x": f"{unit} * 1.5 * sin(2 * z)"}, 0.7 * noise * lengths[0] ** 0.5
        model["diffusion"] *= 0.7
        steps = [normal_masses(_NODES, _NODES, deviation)]
        steps += [normal_masses(_NODES, 1.5 * np.sin(2 * _NODES), deviation)] * (count - 1)
    else:
        model["diffusion"], steps = 0, [None] * count
    return model, lengths / dice.pace, steps


def _case(
    dice: Dice,
    observe: str,
    centre: Callable[[Array], Array],
    noise: dict[str, Any],
    on_nodes: dict[str, Array] | None = None,
    has_limits: bool = False,
) -> Case:
    """`on_nodes` has the values of those entries of `noise` that use the state."""
    dice.rows = dice.one_of(dice.rows, dice.rows, dice.rows, 60)
    model, intervals, steps = _motion(dice, dice.rows + dice.forecasts)
    mean, deviation = dice.generator.normal(0, 0.4), dice.spanning(0.15, 0.8)
    prior, generator, places = normal_masses(_NODES, mean, deviation), dice.generator, []

    def drawn(masses: Array) -> int:
        return generator.choice(len(_NODES), p=np.maximum(masses, 0) / np.maximum(masses, 0).sum())

    place = drawn(prior)
    for step in steps:
        places.append(place := place if step is None else drawn(step[:, place]))
    law = distribution(noise | (on_nodes or {}), centre(_NODES))
    values = [law.rvs(random_state=generator)[place] for place in places]
    limits = (-np.inf, np.inf)
    if has_limits:
        low, high = np.quantile(law.rvs(random_state=generator)[np.abs(_NODES) < 1], np.sort(generator.random(2)))
        limits = (max(round(low), 1), max(round(high), 1)) if hasattr(law, "pmf") else (low, high)
    readings = [censored(y, limits) if row < dice.rows and dice.chance(0.85) else None for row, y in enumerate(values)]

    truth = posterior(_NODES, prior, steps, [likelihood(law, reading) for reading in readings]).in_units(dice.unit)
    model |= {
        "states": ["x"],
        "definitions": {"z": f"x / {dice.unit}"},
        "observe": [observe],
        "observation_noise": noise,
    }
    moments = {"mean": [mean * dice.unit], "covariance": (deviation * dice.unit) ** 2}
    return Case(model, moments, np.cumsum(intervals), readings, truth)


def _counts(dice: Dice, noise: dict[str, Any], has_limits: bool = False) -> Case:
    size = dice.spanning(0.3, 100)
    return _case(dice, f"{size} * exp(z)", lambda z: size * np.exp(z), noise, has_limits=has_limits)


def normal(dice: Dice) -> Case:
    return _case(dice, "z", lambda z: z, {"distribution": "normal", "sd": dice.spanning(0.08, 2)})


def volatility(dice: Dice) -> Case:
    return _case(dice, "0", np.zeros_like, {"distribution": "normal", "sd": "exp(z)"}, {"sd": np.exp(_NODES)})


def student_t(dice: Dice, has_limits: bool = False) -> Case:
    noise = {"distribution": "student_t", "scale": dice.spanning(0.1, 1), "df": dice.spanning(1, 10)}
    return _case(dice, "z", lambda z: z, noise, has_limits=has_limits)


def poisson(dice: Dice, has_limits: bool = False) -> Case:
    return _counts(dice, {"distribution": "poisson"}, has_limits)


def negative_binomial(dice: Dice, has_limits: bool = False) -> Case:
    return _counts(dice, {"distribution": "negative_binomial", "size": dice.spanning(0.5, 50)}, has_limits)


def binomial(dice: Dice, has_limits: bool = False) -> Case:
    noise = {"distribution": "binomial", "trials": dice.one_of(1, 5, 30, 200)}
    return _case(dice, "1 / (1 + exp(-z))", expit, noise, has_limits=has_limits)


def limits(dice: Dice) -> Case:
    if dice.chance(0.5):
        return dice.one_of(student_t, poisson, negative_binomial, binomial)(dice, has_limits=True)
    return _case(dice, "z", lambda z: z, {"distribution": "normal", "sd": dice.spanning(0.1, 1)}, has_limits=True)


def two_modes(dice: Dice) -> Case:
    return _case(dice, "z^2", np.square, {"distribution": "normal", "sd": dice.spanning(0.25, 1)})


def several_states(dice: Dice) -> Case:
    """Linear, with priors so wide and readings so sharp that particles often collapse."""
    while not (case := linear(dice)).model["observation_covariance"]:
        pass
    return case


FAMILIES = [normal, volatility, student_t, poisson, negative_binomial, binomial, limits, two_modes, several_states]
