"""Random fields with known answers, and a result's true errors in units of what docs/fields.md promises."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

from benchmarks.claims import families
from benchmarks.claims.families import Dice
from benchmarks.claims.references import Array, Below, normal_below
from benchmarks.eigenmodes import Exchange, LinearField
from benchmarks.field_accuracy import random_case
from benchmarks.problems import rms
from mlenkf_engine import Result

SEEDS = range(900_000, 900_240)
_DEVIATION, _PROBABILITY = 0.05, 0.02
_SECONDS = 4  # Every job has this budget, since a few would be met only after minutes.
_RING = {"axes": {"s": [0, 1]}, "boundary": "periodic", "points": 6}


@dataclass
class FieldTruth:
    """Arrays are (N, points), with the forecasts last."""

    mean: Array
    variance: Array | None  # None where only the mean is known
    below: Below | None = None


Case = tuple[dict[str, Any], FieldTruth]


def _exchange(dice: Dice) -> Exchange:
    rates = [dice.one_of(0, dice.spanning(0.1, 1e5)), dice.spanning(0.1, 1e5)]
    return Exchange(*dice.generator.permutation(rates).tolist())


def _linear(dice: Dice, case: LinearField, modes: int) -> Case:
    ahead = case.times[-1] * np.cumprod(np.full(dice.forecasts, 1.3))
    case = replace(case, times=(*case.times, *ahead), forecasts=dice.forecasts)
    mean, variance, _ = case.exact(modes)
    return case.job(), FieldTruth(mean, variance, normal_below(mean, variance))


def _with_walls(dice: Dice) -> LinearField:
    """One of its sensors lies on a wall."""
    case = random_case(int(dice.generator.integers(2**31)))
    return replace(case, kinds=(_exchange(dice),), speed=0, sensors=((dice.one_of(0, 1), 0), *case.sensors[1:]))


def exchanging_walls(dice: Dice) -> Case:
    return _linear(dice, _with_walls(dice), modes=121)


def shifts_and_spikes(dice: Dice) -> Case:
    """From some row on all readings are shifted, or single ones lie far off."""
    case = _with_walls(dice) if dice.chance(0.4) else random_case(int(dice.generator.integers(2**31)))
    surprises = np.zeros((len(case.times), len(case.sensors) + 1))
    row, size = dice.generator.integers(len(surprises)), dice.one_of(-1, 1) * dice.spanning(1, 10)
    if dice.chance(0.5):
        surprises[row:] = size
    else:
        surprises[row, dice.generator.integers(surprises.shape[1])] = 2 * size
    return _linear(dice, replace(case, surprises=tuple(map(tuple, surprises))), modes=121)


def two_axes(dice: Dice) -> Case:
    case = LinearField(
        (_exchange(dice), dice.one_of(_exchange(dice), _exchange(dice), "periodic", "value-slope")),
        diffusivity=dice.spanning(0.02, 0.3),
        noise_length=dice.spanning(0.25, 0.6),
        prior_length=dice.spanning(0.25, 0.6),
        points=5,
        times=(0.3, 0.6)[: dice.one_of(1, 2)],
        seed=int(dice.generator.integers(2**31)),
    )
    job, truth = _linear(dice, case, modes=25)
    return job | {"method": {"relative_tolerance": 0.1}}, truth


def bounded(dice: Dice) -> Case:
    """Every point follows a bounded state. If it is read, its noise is so wide that all points move together."""
    of_state = dice.one_of(families.square_root, families.two_sided, families.reflected)(dice)
    rows, truth, model = dice.rows, of_state.truth, of_state.model
    readings = np.array(of_state.readings[:rows], dtype=float)
    length = dice.spanning(0.1, 1) if np.isnan(readings).all() else 100
    job = {
        "model": model | {"space": _RING | {"noise_length": length}, "observe": ["at(x, 0.4)"]},
        "prior": of_state.prior | {"time": 0, "correlation_length": length},
        "observations": {"times": of_state.times[:rows], "values": readings},
        "forecast_times": of_state.times[rows:],
    }
    mean, variance = (np.tile(each, _RING["points"]) for each in (truth.mean, truth.variance))
    return job, FieldTruth(mean, variance, lambda row, _, values: truth.below(row, 0, values))


def carried_along_a_bound(dice: Dice) -> Case:
    """A linear drift carries a field whose noise vanishes on its bound, so the mean follows the drift alone."""
    diffusivity, speed = dice.one_of(0, 1, 1) * dice.spanning(1e-3, 0.1), dice.one_of(0, 1) * dice.spanning(0.1, 1)
    decay, level, sign = dice.spanning(0.1, 3), dice.one_of(0, 0.1, 0.5), dice.one_of(1, -1)
    times, places = np.cumsum(np.full(dice.one_of(1, 3), dice.spanning(0.1, 0.7))), np.arange(6) / 6
    wave = np.exp(-diffusivity * 4 * np.pi**2 * times[:, None]) * np.cos(2 * np.pi * (places - speed * times[:, None]))
    mean = sign * (level + np.exp(-decay * times[:, None]) * (0.2 + 0.2 * wave - level))
    model = {
        "states": ["u"],
        "space": _RING | {"noise_length": dice.spanning(0.1, 0.5)},
        "drift": [f"{diffusivity} * diff(u, s, 2) - {speed} * diff(u, s) + {decay} * ({sign * level} - u)"],
        "diffusion": [f"{dice.spanning(0.2, 1.5)} * " + dice.one_of(f"sqrt({sign} * u)", f"sqrt({sign} * u)", "u / 2")],
        "bounds": {"u": [0, None] if sign > 0 else [None, 0]},
        "observe": ["integral(u)"],
        "observation_covariance": 1,
    }
    job = {
        "model": model,
        "prior": {"time": 0, "mean": f"{sign} * 0.2 * (1 + cos(2 * pi * s))", "covariance": 0},
        "observations": {"times": times, "values": [None] * len(times)},
    }
    return job, FieldTruth(mean, None)


def radiating_wall(dice: Dice) -> Case:
    """A rod without noise is heated or cooled by radiation. The answer is by collocation at Chebyshev's points."""
    rate, outside, time = dice.spanning(0.1, 1e3), dice.one_of(0, 0.5, 2), dice.spanning(0.02, 1)
    nodes = (1 - np.cos(np.pi * np.arange(41) / 40)) / 2
    basis = np.polynomial.chebyshev.chebvander(2 * nodes - 1, 40)
    slopes = 2 * basis[:, :-1] @ np.polynomial.chebyshev.chebder(np.linalg.inv(basis))
    curvatures = slopes @ slopes

    def change(_: float, u: Array) -> Array:
        """The end nodes relax onto their conditions far faster than anything else moves."""
        found = curvatures @ u
        found[0], found[-1] = 1e7 * slopes[0] @ u, 1e7 * (rate * (outside**4 - u[-1] ** 4) - slopes[-1] @ u)
        return found

    final = solve_ivp(change, (0, time), np.ones(41), method="Radau", rtol=1e-8, atol=1e-10).y[:, -1]
    mean = np.polynomial.chebyshev.chebval(np.linspace(-1, 1, 9), np.linalg.solve(basis, final))[None]
    ends = [{"slope": 0}, {"slope": f"{rate} * ({outside}^4 - u^4)"}]
    model = {
        "states": ["u"],
        "space": {"axes": {"x": [0, 1]}, "boundary": {"u": {"x": ends}}, "points": 9},
        "drift": ["diff(u, x, 2)"],
        "observe": ["at(u, 1)"],
        "observation_covariance": 1,
    }
    job = {
        "model": model,
        "prior": {"time": 0, "mean": 1, "covariance": 0},
        "observations": {"times": [time], "values": [None]},
        "method": {"tolerance": dice.spanning(1e-4, 1e-2)},
    }
    return job, FieldTruth(mean, None)


FAMILIES = [exchanging_walls, shifts_and_spikes, two_axes, bounded, carried_along_a_bound, radiating_wall]


def draw_job(seed: int) -> tuple[str, dict[str, Any], FieldTruth]:
    """The name of its family, the job, and its answer."""
    dice, family = Dice(seed), FAMILIES[seed % len(FAMILIES)]
    job, truth = family(dice)
    accuracy = job.get("method") or dice.one_of({}, {"relative_tolerance": dice.spanning(0.02, 0.2)})
    job["method"] = accuracy | {"seed": seed, "name": dice.one_of("mlenkf", "mlenkf", "enkf"), "max_seconds": _SECONDS}
    if truth.below and dice.chance(0.3):
        job["statistics"] = {"quantiles": dice.one_of([0.5], [0.05, 0.95])}
    return f"fields: {family.__name__}", job, truth


def true_errors(job: dict[str, Any], result: Result, truth: FieldTruth) -> dict[str, float]:
    found: dict[str, float] = {}
    for name, error in _errors(job["method"], result, truth):
        found[name] = max(found.get(name, 0), float(error))
    return found


def _errors(method: dict[str, Any], result: Result, truth: FieldTruth) -> Iterator[tuple[str, float]]:
    parts, rows = [result, *filter(None, [result.forecast])], len(result.times)
    mean, variance = (np.vstack([getattr(part, name) for part in parts]) for name in ("mean", "variance"))
    true_variance = variance if truth.variance is None else truth.variance
    usual = true_variance.mean(axis=1, keepdims=True)
    vanished = 1e-6 * np.sqrt(usual.max())  # The references resolve nothing smaller.

    for name, part in [("mean", slice(rows)), *(("forecast mean", row) for row in range(rows, len(mean)))]:
        allowed = method.get("tolerance", method.get("relative_tolerance", 0.02) * np.sqrt(usual[part].mean()))
        yield name, rms(mean[part] - truth.mean[part]) / max(allowed, vanished)
    if truth.variance is not None:
        allowed = (1 - (1 - _DEVIATION) ** 2) * np.maximum(true_variance, usual / 4) + vanished**2
        yield "deviation", np.max(np.abs(variance - true_variance) / allowed)
    if result.quantiles:
        quantiles = np.vstack([part.quantiles.values for part in parts])
        for row, point in np.argwhere(true_variance > np.maximum(usual / 100, vanished**2)):
            low, high = truth.below(row, point, quantiles[row, :, point])
            asked = result.quantiles.probabilities
            yield "quantile", np.max(np.maximum(low - asked, asked - high)) / _PROBABILITY
