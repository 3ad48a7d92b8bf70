"""Guesses a model's parameters without a filter, where every state is read.

The readings are taken for the states themselves, and each interval for one Euler step. That is biased, but it has no
wrong optima to end in, and so is a good place for a fit to start.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy  # which loads `optimize` on its first use

from mlenkf_engine.admission.assembly import model_and_prior
from mlenkf_engine.admission.system import build_system
from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.errors import JobError
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.system import System
from mlenkf_engine.symbolic.calculus import Evaluator
from mlenkf_engine.symbolic.graph import add_up

MOST_STATES = 12

_MOST_STEPS, _MOST_EVALUATIONS = 5000, 200
_PULL = 0.3  # of a logarithm back to its default, so that a parameter which the steps do not show stays there


class Rows(NamedTuple):
    times: Floats  # (N,)
    values: Floats  # (N, m), as they were given
    inputs: Floats  # (N, k)
    series: Integers  # (N,)


class Guess(NamedTuple):
    parameters: dict[str, float]
    misfit: float  # to compare the guesses for other orders of the same columns


def guess_for_a_fit(problem: Problem) -> dict[str, float] | None:
    job, series, system = problem.job, problem.series, problem.system
    own, inputs = series.observed_rows, series.input_names
    rows = Rows(series.times[own], series.given, series.inputs[own, : len(inputs)], series.numbers[own])
    positive = [name for name, (low, _) in job.fit.items() if low is not None and low >= 0]
    with suppress(JobError):
        if _is_guessable(system):
            general = build_system(model_and_prior(job)[0], inputs, [*job.fit], True, problem.limits)
            guess = from_euler_steps(general, rows, {name: system.parameters[name] for name in job.fit}, positive)
            return guess.parameters if guess else None
    return None


def _is_guessable(system: System) -> bool:
    is_read = len(set(system.states_read or [])) == len(system.states) <= MOST_STATES
    return is_read and not (system.after_row or system.has_angles)


def from_euler_steps(
    system: System, rows: Rows, defaults: Mapping[str, float], positive: Collection[str]
) -> Guess | None:
    """The system's last inputs are these parameters."""
    if not (defaults and _is_guessable(system)):
        return None
    steps = _Steps(
        system, rows, np.array([*defaults.values()], float), np.array([name in positive for name in defaults])
    )
    with suppress(ValueError, np.linalg.LinAlgError):  # the equation is undefined at the readings
        if steps.count > len(defaults) and np.isfinite((found := steps.fitted())[0]).all():
            return Guess(dict(zip(defaults, found[0].tolist(), strict=True)), found[1])
    return None


class _Steps:
    def __init__(self, system: System, rows: Rows, defaults: Floats, is_positive: Floats) -> None:
        equation, size = system.equation, len(system.states)
        states = rows.values[:, [(system.states_read or []).index(i) for i in range(size)]].T
        is_step = (np.diff(rows.times) > 0) & (np.diff(rows.series) == 0) & np.isfinite(np.diff(states)).all(axis=0)
        own = np.flatnonzero(is_step)[:_MOST_STEPS]
        self.count, self._times, self._inputs, self._before = (
            len(own),
            rows.times[own],
            rows.inputs[own],
            states[:, own],
        )
        self._changes, self._lengths = np.diff(states)[:, own], np.diff(rows.times)[own]
        self._terms = Evaluator(
            [*equation.drift, *(add_up(b * b for b in equation.noise_of(i).values()) for i in range(size))]
        )
        self._defaults, self._is_positive = defaults, is_positive

    def _values(self, point: Floats) -> Floats:
        return np.where(
            self._is_positive, np.where(self._defaults > 0, self._defaults, 1) * np.exp(point), self._defaults + point
        )

    def _at(self, values: Floats) -> tuple[Floats, Floats]:
        """What the drift leaves of each change (d, steps), and the variance that the diffusion gives it."""
        inputs = np.column_stack([self._inputs, np.tile(values, (self.count, 1))])
        drift, variance = np.split(
            np.array([each * self._lengths for each in self._terms(self._times, inputs, self._before)]), 2
        )
        return self._changes - drift, variance

    def fitted(self) -> tuple[Floats, float]:
        """First the drift, with weights in the shape of the noise, and then the size of the noise."""
        axes, least_squares = np.eye(len(self._defaults)), scipy.optimize.least_squares
        shapes = self._at(self._values(origin := 0 * self._defaults))[1]
        shapes = np.where(
            shapes.any(axis=1, keepdims=True), shapes + 0.01 * shapes.mean(axis=1, keepdims=True), self._lengths
        )
        scale = np.sqrt(shapes * np.mean(self._changes**2 / shapes, axis=1, keepdims=True)) + 1e-300

        def of_the_drift(point: Floats) -> Floats:
            return np.append(self._at(self._values(point))[0] / scale, np.arctan(_PULL * point) * self._is_positive)

        def of_plain_values(values: Floats) -> Floats:
            return np.ravel(self._at(values)[0] / scale)

        # In logarithms there would be no slope to follow from a default that is far too small.
        first, bounds = self._values(origin), (np.where(self._is_positive, 0, -np.inf), np.inf)
        plain = least_squares(of_plain_values, first, bounds=bounds, x_scale="jac", max_nfev=_MOST_EVALUATIONS).x
        point = np.where(self._is_positive, np.log(np.maximum(plain / first, 1)), plain - first)
        point = least_squares(of_the_drift, point, x_scale="jac", max_nfev=_MOST_EVALUATIONS).x
        residuals = self._at(self._values(point))[0]
        left = np.mean((residuals / scale) ** 2, axis=1) + 1e-12
        is_of_noise = np.array([np.array_equal(self._at(self._values(point + axis))[0], residuals) for axis in axes])

        def of_the_noise(move: Floats) -> Floats:
            ratios = np.mean(self._at(self._values(point + move * is_of_noise))[1] / scale**2, axis=1) / left
            return np.log(np.where(ratios > 0, ratios, 1))

        point += is_of_noise * least_squares(of_the_noise, origin, max_nfev=_MOST_EVALUATIONS).x
        return self._values(point), float(np.log(left).sum())
