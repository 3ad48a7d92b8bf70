"""Random jobs whose readings do not come from their model: they shift, spike, or turn round during a gap."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import stats

from benchmarks.claims.families import Case, Dice, linear, log_normal
from benchmarks.claims.references import Array, Grid, Truth
from benchmarks.posterior.cases import censored
from benchmarks.posterior.grid import distribution, likelihood, normal_masses, posterior

_MARGIN = 14  # of the grid beyond the path, in deviations of one row's noise
_LEAST_RESULTANT = 0.1  # of an angle whose mean is scored


def _shift(dice: Dice, rows: int, largest: float) -> Array:
    """It may begin at any row, the first and the last included, and may end again."""
    offsets, first = np.zeros(rows), dice.one_of(0, rows - 1, *dice.generator.integers(rows, size=6))
    length = dice.generator.integers(2, 12) if dice.chance(0.3) else rows
    offsets[first : first + length] = dice.one_of(-1, 1) * dice.spanning(5, largest)
    return offsets


def _spikes(dice: Dice, rows: int, largest: float) -> Array:
    offsets = np.zeros(rows)
    for row in dice.generator.integers(rows, size=dice.one_of(1, 2, 4)):
        offsets[row] = dice.one_of(-1, 1) * dice.spanning(4, largest)
    return offsets


def _disturbed(
    dice: Dice,
    disturbance: Callable[[Dice, int, float], Array],
    noise: dict[str, Any],
    reading: tuple[str, Callable[[Array], Array]] = ("z", lambda z: z),
    width: float = 1,
    largest: float = 50,
    has_limits: bool = False,
) -> Case:
    """z takes a noise of deviation 1 in each row, and a reading tells it to about `width`."""
    dice.rows = dice.one_of(3, 5, 8, 14, 25, 40)
    count, generator, unit, pace = dice.rows + dice.forecasts, dice.generator, dice.unit, dice.pace
    kind, pull = dice.one_of("walk", "walk", "reverting", "map", "growth"), 0.0
    model = {"drift": [0], "diffusion": unit * pace**0.5, "definitions": {"z": f"x / {unit}"}}
    if kind == "reverting":
        pull = dice.spanning(0.005, 0.1)
        model |= {"drift": [f"-{pull * pace} * x"], "diffusion": unit * (2 * pull * pace / -np.expm1(-2 * pull)) ** 0.5}
    elif kind == "map":
        model["after_row"] = {"x": f"x + {unit} * 0.4 * sin(z / 2)"}
    elif kind == "growth":  # z is a random walk, but the engine has to step x
        model = {
            "drift": [f"{pace * 0.02**2 / 2} * (x + {50 * unit})"],
            "diffusion": f"{0.02 * pace**0.5} * (x + {50 * unit})",
        }
        model["definitions"] = {"z": f"50 * log(1 + x / {50 * unit})"}

    def expected(z: Array, row: int) -> Array:
        return z * np.exp(-pull) + (0.4 * np.sin(z / 2) if kind == "map" and row else 0)

    path, z = np.zeros(count), 0.0
    for row in range(count):
        path[row] = z = expected(z, row) + generator.normal()
    path[: dice.rows] += disturbance(dice, dice.rows, largest)
    text, centre = reading
    values = distribution(noise, centre(path)).rvs(random_state=generator)
    limits = (-np.inf, np.inf)
    if has_limits:
        limits = tuple(np.quantile(values[: dice.rows], [dice.spanning(0.02, 0.3), 1 - dice.spanning(0.02, 0.3)]))
    readings = [censored(y, limits) if row < dice.rows and dice.chance(0.9) else None for row, y in enumerate(values)]

    margin = _MARGIN + 4 * count**0.5 + 4 * width
    nodes = np.arange(min(path.min(), 0) - margin, max(path.max(), 0) + margin, min(width / 2.5, 0.4))
    first, later = (normal_masses(nodes, expected(nodes, row), 1) for row in (0, 1))
    spread = 0.5 if kind != "growth" else 0  # a normal prior of x would not be one of z
    prior = normal_masses(nodes, 0, spread) if spread else normal_masses(nodes, 0, 1)
    steps, law = [first if spread else None, *[later] * (count - 1)], distribution(noise, centre(nodes))
    states = 50 * np.expm1(nodes / 50) if kind == "growth" else nodes
    truth = posterior(states, prior, steps, [likelihood(law, each) for each in readings]).in_units(unit)
    model |= {"states": ["x"], "observe": [text], "observation_noise": noise}
    moments = {"mean": [0], "covariance": (spread * unit) ** 2}
    return Case(
        model, moments, np.arange(1, count + 1) / pace, readings, replace(truth, below=truth.below if spread else None)
    )


def _student(dice: Dice) -> tuple[dict[str, Any], float]:
    scale = dice.spanning(0.15, 5)
    return {"distribution": "student_t", "scale": scale, "df": dice.spanning(1, 8)}, scale


def shifts(dice: Dice) -> Case:
    noise, scale = _student(dice)
    return _disturbed(dice, _shift, noise, width=scale)


def spikes(dice: Dice) -> Case:
    noise, scale = _student(dice)
    return _disturbed(dice, _spikes, noise, width=scale)


def shifts_and_limits(dice: Dice) -> Case:
    noise, scale = _student(dice)
    return _disturbed(dice, _shift, noise, width=scale, largest=30, has_limits=True)


def curved_shifts(dice: Dice) -> Case:
    noise, scale = _student(dice)
    reading = dice.one_of(("z + z^3 / 1000", lambda z: z + z**3 / 1000), ("abs(z)", np.abs))
    return _disturbed(dice, _shift, noise, reading, width=scale / 2, largest=20)


def shifted_counts(dice: Dice) -> Case:
    size, slope = dice.spanning(3, 100), dice.spanning(0.03, 0.15)
    noise = dice.one_of(
        {"distribution": "poisson"}, *[{"distribution": "negative_binomial", "size": dice.spanning(0.7, 20)}] * 2
    )
    reading = f"{size} * exp({slope} * z)", lambda z: size * np.exp(slope * z)
    return _disturbed(dice, dice.one_of(_shift, _shift, _spikes), noise, reading, width=0.4, largest=20)


def normal_shifts(dice: Dice) -> Case:
    sd = dice.spanning(0.3, 4)
    return _disturbed(dice, dice.one_of(_shift, _spikes), {"distribution": "normal", "sd": sd}, width=sd, largest=15)


def shifts_of_two_states(dice: Dice) -> Case:
    """The reading is of a sum of the states. Their difference is a random walk that nothing reads."""
    noise, scale = _student(dice)
    while (case := _disturbed(dice, _shift, noise, width=scale, largest=30)).model["drift"] != [
        0
    ] or "after_row" in case.model:
        pass
    size, truth = dice.spanning(0.2, 2), case.truth
    unread = size**2 * dice.unit**2 * case.times[:, None] * dice.pace + case.prior["covariance"]
    model = case.model | {"states": ["x", "y"], "drift": [0, 0], "definitions": {"z": f"(x + y) / {dice.unit}"}}
    model["diffusion"] = case.model["diffusion"] * np.array([[1, size], [1, -size]]) / 2
    means = {name: np.tile(getattr(truth, name) / 2, 2) for name in ("mean", "smoothed_mean")}
    names = ("variance", "predicted_variance", "smoothed_variance")
    variances = {name: np.tile((getattr(truth, name) + unread) / 4, 2) for name in names}
    prior = {"mean": [0, 0], "covariance": case.prior["covariance"] / 2}
    return Case(model, prior, case.times, case.readings, replace(truth, **means, **variances, below=None))


def _angle(dice: Dice, solve: Callable[..., Truth | None]) -> Case:
    """A heading with gaps, from a prior that may be wide. Jobs in which it has no mean direction are drawn again."""
    while True:
        dice.rows, period = dice.one_of(3, 5, 8, 14), dice.unit
        count, noise, sd, spread = dice.rows + dice.forecasts, *(dice.spanning(0.02, top) for top in (0.13, 0.1, 0.3))
        path = np.cumsum(
            dice.generator.normal(0, noise, count) + dice.generator.random(count) * (dice.generator.random(count) < 0.2)
        )
        is_read = (dice.generator.random(count) < 0.6) & (np.arange(count) < dice.rows)
        is_read[1:] &= (np.abs(np.diff(path)) < 3 * noise) | ~is_read[:-1]
        readings = np.where(is_read, (path + dice.generator.normal(0, sd, count)) % 1, np.nan)
        if truth := solve(np.linspace(0, 1, 360, endpoint=False), spread, noise, sd, readings):
            break
    model = {"states": ["x"], "drift": [0], "diffusion": noise * period * dice.pace**0.5, "periods": {"x": period}}
    model["observation_covariance"] = (sd * period) ** 2
    prior, times = {"mean": [0], "covariance": (spread * period) ** 2}, np.arange(1, count + 1) / dice.pace
    values = [None if np.isnan(value) else value * period for value in readings]
    return Case(model, prior, times, values, replace(truth.in_units(period), below=None))


def _wrapped(differences: Array, deviation: float) -> Array:
    return sum(stats.norm.pdf(differences + turns, 0, deviation) for turns in range(-4, 5))


def _about_the_mean_direction(nodes: Array, masses: Array) -> tuple[Array, float]:
    """Returns the nodes within half a turn of it, and the length of the mean unit vector."""
    resultant = masses @ np.exp(2j * np.pi * nodes) / masses.sum()
    return nodes - np.round(nodes - np.angle(resultant) / (2 * np.pi)), abs(resultant)


def _truth_on_a_circle(nodes: Array, predicted: list[Array], *beliefs: list[Array]) -> Truth | None:
    """`beliefs` holds the filtered masses of each row, and perhaps the smoothed ones."""
    tables = []
    for rows in (predicted, *beliefs):
        places, lengths = map(np.array, zip(*(_about_the_mean_direction(nodes, each) for each in rows), strict=True))
        if lengths.min() < _LEAST_RESULTANT:
            return None
        masses = np.array(rows) / np.sum(rows, axis=1, keepdims=True)
        mean = np.sum(masses * places, axis=1, keepdims=True)
        tables += [mean, np.sum(masses * (places - mean) ** 2, axis=1, keepdims=True)]
    return Truth(tables[2], tables[3], tables[1], *tables[4:])


def posterior_on_a_circle(nodes: Array, spread: float, noise: float, sd: float, readings: Array) -> Truth | None:
    step, masses = _wrapped(nodes[:, None] - nodes, noise) / len(nodes), _wrapped(nodes, spread) / len(nodes)
    weights = [np.ones(len(nodes)) if np.isnan(value) else _wrapped(value - nodes, sd) for value in readings]
    predicted, filtered, smoothed, later = [], [], [], np.ones(len(nodes))
    for own in weights:
        predicted.append(step @ masses)
        filtered.append(masses := predicted[-1] * own)
    for own, belief in zip(weights[::-1], filtered[::-1], strict=True):
        smoothed.insert(0, belief * later)
        later = (later * own) @ step
    return _truth_on_a_circle(nodes, predicted, filtered, smoothed)


def _mean_field_on_a_circle(nodes: Array, spread: float, noise: float, sd: float, readings: Array) -> Truth | None:
    step, masses, predicted, filtered = _wrapped(nodes[:, None] - nodes, noise), _wrapped(nodes, spread), [], []
    for value in readings:
        masses = step @ masses
        predicted.append(masses := masses / masses.sum())
        if not np.isnan(value):
            places, _ = _about_the_mean_direction(nodes, masses)
            mean = masses @ places
            variance = masses @ (places - mean) ** 2
            gain, nearest = variance / (variance + sd**2), value - np.round(value - mean)
            masses = _wrapped(nodes[:, None] - places - gain * (nearest - places), gain * sd) @ masses
        filtered.append(masses)
    return _truth_on_a_circle(nodes, predicted, filtered)


def angles(dice: Dice) -> Case:
    return _angle(dice, posterior_on_a_circle)


def ensemble_angles(dice: Dice) -> Case:
    return _angle(dice, _mean_field_on_a_circle)


def _with_disturbed_readings(dice: Dice, family: Callable[[Dice], Case], largest: float) -> Case:
    """The family solves for whatever readings its dice give. The offsets count in deviations of those."""
    ordinary = dice.readings

    def readings(solve: Callable[[Array], tuple[Array, Array]], noise: float, share: float = 0.75) -> Array:
        values = ordinary(solve, noise, share)
        return values + dice.one_of(_shift, _spikes)(dice, len(values), largest) * noise**0.5

    dice.readings = readings
    return family(dice)


def linear_shifts(dice: Dice) -> Case:
    return _with_disturbed_readings(dice, linear, 50)


def log_normal_shifts(dice: Dice) -> Case:
    return _with_disturbed_readings(dice, log_normal, 10)


def _double_well(dice: Dice) -> Case:
    nodes, sigma, noise = np.linspace(-7, 7, 2000), dice.spanning(0.4, 0.9), dice.spanning(0.01, 0.1)
    dice.rows, unit, pace = min(dice.rows, 8), dice.unit, dice.pace
    grid, intervals = Grid(nodes, nodes - nodes**3, np.full(len(nodes), sigma**2)), dice.intervals(0.1, 1) * pace
    readings = dice.readings(lambda none: (np.ones(len(none)), np.full(len(none), 0.1)), noise).clip(-4, 4)
    model = {"states": ["x"], "drift": [f"{pace} * (x - x^3 / {unit**2})"], "diffusion": sigma * unit * pace**0.5}
    model["observation_covariance"] = noise * unit**2
    truth = grid.filter(1, 0.1, intervals, noise, readings).in_units(unit)
    return Case(
        model, {"mean": [unit], "covariance": 0.1 * unit**2}, np.cumsum(intervals) / pace, readings * unit, truth
    )


def double_well_shifts(dice: Dice) -> Case:
    return _with_disturbed_readings(dice, _double_well, 20)


FOR_PARTICLES = [
    shifts,
    spikes,
    shifts_and_limits,
    curved_shifts,
    shifted_counts,
    normal_shifts,
    shifts_of_two_states,
    angles,
]
FOR_ENSEMBLES = [linear_shifts, log_normal_shifts, double_well_shifts, ensemble_angles]
