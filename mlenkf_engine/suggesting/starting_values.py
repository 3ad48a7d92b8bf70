"""Values for a model's parameters from which a fit has not far to go."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np
from scipy.optimize import least_squares

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.equation import Equation
from mlenkf_engine.suggesting.readings import Readings
from mlenkf_engine.symbolic.calculus import Evaluator
from mlenkf_engine.symbolic.graph import add_up

_MOST_STEPS = 5000
_PULL = 0.3  # of each parameter's logarithm back to its default, so that one which the steps do not show stays there
_MOST_EVALUATIONS = 200


def from_euler_steps(
    equation: Equation, readings: Readings, states_read: list[int], defaults: Mapping[str, float], positive: set[str]
) -> tuple[dict[str, float], float]:
    """Takes the readings for the states themselves, and each interval for one step. Returns the cost of that too.

    The equation's last inputs are the parameters.
    """
    states = readings.values[:, [states_read.index(i) for i in range(len(equation.drift))]].T
    is_step = (np.diff(readings.times) > 0) & (np.diff(readings.series) == 0) & np.isfinite(np.diff(states)).all(axis=0)
    rows = np.flatnonzero(is_step)[:_MOST_STEPS]
    before, changes, lengths = states[:, rows], np.diff(states)[:, rows], np.diff(readings.times)[rows]
    variances = [add_up(b * b for b in equation.noise_of(i).values()) for i in range(len(states))]
    terms, given = Evaluator([*equation.drift, *variances]), np.array([*defaults.values()], dtype=float)
    is_positive = np.array([name in positive for name in defaults], dtype=bool)

    def values(point: Floats) -> Floats:
        return np.where(is_positive, np.where(given > 0, given, 1) * np.exp(point), given + point)

    def residuals_and_variances(point: Floats) -> tuple[Floats, Floats]:
        inputs = np.column_stack([readings.inputs[rows], np.tile(values(point), (len(rows), 1))])
        drift, variance = np.split(
            np.array([each * lengths for each in terms(readings.times[rows], inputs, before)]), 2
        )
        return changes - drift, variance

    if len(rows) <= len(given) or not len(given):
        return dict(defaults), np.inf
    point, cost = np.zeros(len(given)), np.inf
    with suppress(ValueError, np.linalg.LinAlgError):  # the equation is undefined at the readings
        # Weights in the shape of the noise, though not yet of its size.
        shapes = residuals_and_variances(point)[1]
        shapes = np.where(
            shapes.any(axis=1, keepdims=True), shapes + 0.01 * shapes.mean(axis=1, keepdims=True), lengths
        )
        scale = np.sqrt(shapes * np.mean(changes**2 / shapes, axis=1, keepdims=True)) + 1e-300

        def of_the_drift(point: Floats) -> Floats:
            return np.append(residuals_and_variances(point)[0] / scale, _PULL * point * is_positive)

        point = least_squares(of_the_drift, point, x_scale="jac", max_nfev=_MOST_EVALUATIONS).x
        left = np.mean((residuals_and_variances(point)[0] / scale) ** 2, axis=1) + 1e-12
        cost = float(np.log(left).sum())

        drift = residuals_and_variances(point)[0]
        is_of_noise = np.array(
            [np.array_equal(residuals_and_variances(point + k)[0], drift) for k in np.eye(len(point))]
        )

        def of_the_noise(moved: Floats) -> Floats:
            ratios = np.mean(residuals_and_variances(point + moved * is_of_noise)[1] / scale**2, axis=1) / left
            return np.log(np.where(ratios > 0, ratios, 1))

        point = point + is_of_noise * least_squares(of_the_noise, 0 * point, max_nfev=_MOST_EVALUATIONS).x
    return dict(zip(defaults, values(point).tolist(), strict=True)) if np.isfinite(values(point)).all() else dict(
        defaults
    ), cost


def of_an_epidemic(times: Floats, infected: Floats, population: float | None) -> dict[str, float]:
    """For the preset `sir`: the rise is at the rate beta - gamma, and the peak's height follows from R0 and N."""
    peak, span = int(infected.argmax()), max(times[-1] - times[0], 1e-9)
    height = max(infected[peak], 1e-9)
    logarithms = np.log(np.maximum(infected, height / 1000 if height < 10 else 0.5) / height)
    rise, fall = (
        np.max(-logarithms[rows]) / max(np.ptp(times[rows]), span / 10) or 3 / span
        for rows in (slice(peak + 1), slice(peak, None))
    )
    rise, numbers = 1.3 * rise, np.geomspace(1.01, 30, 200)  # the rise slows towards the peak
    shares = 1 - (1 + np.log(numbers)) / numbers
    number = np.interp(height / population, shares, numbers) if population else np.clip(1 + rise / fall, 1.3, 6)
    gamma = rise / (number - 1)
    return {
        "beta": number * gamma,
        "gamma": gamma,
        "N": height / np.interp(number, numbers, shares),
        "sigma": 0.1 * rise**0.5,
    }
