"""A random job from a seed, and its result's true errors in units of what docs/accuracy.md promises."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from benchmarks.claims import families, posteriors, surprises
from benchmarks.claims.families import Case, Dice
from benchmarks.claims.references import Array, Truth
from benchmarks.problems import rms
from mlenkf_engine import Result

FIRST_OF_PARTICLES = 100_000  # seed
_DEVIATION, _PROBABILITY = 0.05, 0.02
_SECONDS_FOR_A_SURPRISE = 10


class Part(NamedTuple):
    """A part of the study. Its families serve all seeds from its first up to the next part's."""

    name: str
    seeds: range
    families: list[Callable[[Dice], Case]]
    has_particles: bool


PARTS = [
    Part("ensembles", range(7000, 8200), families.FAMILIES, False),
    Part("particles", range(FIRST_OF_PARTICLES, FIRST_OF_PARTICLES + 2700), posteriors.FAMILIES, True),
    Part("surprised ensembles", range(200_000, 200_200), surprises.FOR_ENSEMBLES, False),
    Part("surprised particles", range(300_000, 300_240), surprises.FOR_PARTICLES, True),
]


def part_of(seed: int) -> Part:
    return next((part for part in reversed(PARTS) if seed >= part.seeds.start), PARTS[0])


def draw_job(seed: int) -> tuple[str, dict[str, Any], Truth]:
    """The name of its family, the job, and its answer."""
    part = part_of(seed)
    dice, family = Dice(seed), part.families[seed % len(part.families)]
    case = family(dice)
    rows, truth = dice.rows, case.truth
    deviation = np.sqrt(np.median(truth.variance[:rows], axis=0))
    scale = np.where(deviation > 1e-6 * rms(truth.mean, 0), deviation, 1e-3 * rms(truth.mean, 0) + 1e-6 * dice.unit)
    largest = np.sqrt(truth.variance.max(axis=0))
    method = dice.one_of(
        {},
        {},
        {"relative_tolerance": dice.spanning(0.005, 0.2)},
        {"tolerance": np.maximum(scale, largest / 3) * dice.spanning(0.01, 2)},
    )
    method |= {
        "seed": seed,
        "name": dice.one_of("mlenkf", "mlenkf", "enkf"),
        "sampling": dice.one_of(*["auto"] * 5, "plain"),
    }
    method |= {"name": "particle"} if part.has_particles else {}
    if dice.chance(0.2):
        method["max_seconds"] = dice.spanning(1e-3, 3)
    if family is posteriors.several_states:  # some would be met only after many minutes
        method.setdefault("max_seconds", 3)
    if family in surprises.FOR_PARTICLES:
        method.setdefault("max_seconds", _SECONDS_FOR_A_SURPRISE)
    statistics = {}
    if truth.below and dice.chance(0.4):
        statistics["quantiles"] = dice.one_of([0.5], [0.05, 0.95], [0.01, 0.25, 0.9])
    if truth.below and dice.chance(0.2):
        statistics["histogram_bins"] = dice.one_of(3, 10, 40)
    if truth.below and dice.chance(0.3):
        threshold = truth.mean[-1, 0] + dice.generator.normal(0, 0.5) * truth.variance[-1, 0] ** 0.5
        statistics["expectations"] = {f"{threshold}": f"{case.model['states'][0]} < {threshold}"}
    job = {
        "model": case.model,
        "prior": case.prior | {"time": 0},
        "observations": {"times": case.times[:rows], "values": case.readings[:rows]},
        "forecast_times": case.times[rows:],
        "smooth": truth.smoothed_mean is not None and dice.chance(0.35),
        "statistics": statistics,
        "method": method,
    }
    return family.__name__, job, truth


def true_errors(job: dict[str, Any], result: Result, truth: Truth) -> dict[str, float]:
    found: dict[str, float] = {}
    if periods := job["model"].get("periods"):
        truth = _turned_towards(result, truth, *periods.values())
    for name, errors in _errors(job, result, truth):
        found[name] = max(found.get(name, 0), float(np.max(errors)))
    return found


def _turned_towards(result: Result, truth: Truth, period: float) -> Truth:
    """Moves the true means of an angle by whole turns, to lie beside the result's."""

    def beside(means: Array, found: Array) -> Array:
        return means - period * np.round((means - found) / period)

    ahead = [result.forecast.mean] if result.forecast else []
    turned = replace(truth, mean=beside(truth.mean, np.vstack([result.mean, *ahead])))
    if result.smoothed:
        turned.smoothed_mean = beside(truth.smoothed_mean[: len(result.times)], result.smoothed.mean)
    return turned


def _errors(job: dict[str, Any], result: Result, truth: Truth) -> Iterator[tuple[str, Array]]:
    method, rows = job["method"], len(result.times)
    before = np.vstack([np.full(len(result.states), job["prior"]["covariance"]), truth.variance[:-1]])
    vanished = 1e-14 * (np.abs(job["prior"]["mean"]) + np.sqrt(before[0])) + 1e-100
    no_spread = np.maximum(1e-6 * np.sqrt(before), 1e-11 * np.abs(truth.mean)) + vanished

    def of_means(found: Array, mean: Array, variance: Array) -> Array:
        deviation, size = np.sqrt(variance.mean(axis=0)), rms(mean, 0)
        relative = method.get("relative_tolerance", 0.02) * np.where(deviation > 1e-13 * size, deviation, 1e-3 * size)
        return rms(found - mean, 0) / np.maximum(method.get("tolerance", relative), vanished)

    def of_deviations(found: Array, variance: Array, part: slice) -> Array:
        deviation = np.sqrt(variance[part])
        return np.abs(np.sqrt(found) - deviation) / np.maximum(_DEVIATION * deviation, no_spread[part])

    past, ahead = slice(rows), slice(rows, None)
    yield "mean", of_means(result.mean, truth.mean[past], truth.variance[past])
    yield "deviation", of_deviations(result.variance, truth.variance, past)
    yield "deviation", rms(of_deviations(result.predicted.variance, truth.predicted_variance, past), 0)
    if truth.log_likelihood is not None:
        share = np.min(result.accuracy.tolerance / np.sqrt(truth.variance[past].mean(axis=0)))
        read = sum(value is not None for value in job["observations"]["values"])
        yield "likelihood", abs(result.log_likelihood - truth.log_likelihood) / (min(share, 0.1) * max(read, 1) ** 0.5)
    if job["smooth"]:
        yield "smoothed mean", of_means(result.smoothed.mean, truth.smoothed_mean[past], truth.smoothed_variance[past])
        yield "deviation", of_deviations(result.smoothed.variance, truth.smoothed_variance, past)
    if len(job["forecast_times"]):
        yield (
            "forecast mean",
            of_means(result.forecast.mean[None], truth.mean[None, ahead], truth.variance[None, ahead]),
        )
        yield "deviation", of_deviations(result.forecast.variance, truth.variance, ahead)

    for part, first in [(result, 0), (result.forecast, rows)] if job["statistics"] else []:
        for row, state in np.ndindex(part.mean.shape) if part else []:
            if truth.variance[first + row, state] ** 0.5 > no_spread[first + row, state]:
                for name, values, probabilities in _probabilities(job["statistics"], part, row, state):
                    low, high = truth.below(first + row, state, values)
                    yield name, np.maximum(low - probabilities, probabilities - high) / _PROBABILITY


def _probabilities(asked: dict[str, Any], part: Any, row: int, state: int) -> Iterator[tuple[str, Array, Array]]:
    """Values, and the probability that the result puts below each."""
    if "quantiles" in asked:
        yield "quantile", part.quantiles.values[row, :, state], part.quantiles.probabilities
    if "histogram_bins" in asked:
        yield (
            "histogram",
            part.histogram.edges[row, state, 1:-1],
            np.cumsum(part.histogram.probabilities[row, state, :-1]),
        )
    for threshold in asked.get("expectations", {}) if state == 0 else []:
        yield "probability", np.array([float(threshold)]), part.expectations[threshold].value[row]
