"""Linear fields, and their exact Kalman filter in the eigenmodes of the Laplacian. It shares no code with the engine.

The equation is du = (D laplacian(u) - v diff(u, x) - c u) dt + sigma dW on the unit interval or square.
"""

from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

KINDS = ("periodic", "value-value", "slope-slope", "value-slope")


class Exchange(NamedTuple):
    """A kind of boundary with the slope low * u at 0, and -high * u at 1. One of the two rates must be positive."""

    low: float
    high: float

    def modes(self, count, x):
        def phase(wave, number):
            return wave - np.arctan2(self.low, wave) - np.arctan2(self.high, wave) - np.pi * number

        waves = np.array([brentq(phase, np.pi * n, np.pi * (n + 1), args=(n,)) for n in range(count)])
        shifts = np.arctan2(self.low, waves)
        squares = 0.5 + (np.sin(2 * (waves - shifts)) + np.sin(2 * shifts)) / (4 * waves)
        return np.cos(np.outer(x, waves) - shifts) / np.sqrt(squares), waves


def ends_of(kind):
    if isinstance(kind, Exchange):
        return [{"slope": f"{kind.low} * u"}, {"slope": f"-{kind.high} * u"}]
    return kind if kind == "periodic" else [{end: 0} for end in kind.split("-")]


def modes(kind, count, x):
    """Their orthonormal values (x, count), and their wave numbers."""
    if isinstance(kind, Exchange):
        return kind.modes(count, x)
    k = np.arange(count)
    if kind == "periodic":
        waves = 2 * np.pi * (k - count // 2)
        return np.exp(1j * np.outer(x, waves)), waves
    waves = np.pi * (k + {"value-value": 1, "slope-slope": 0}.get(kind, 0.5))
    shape = np.sin if kind.startswith("value") else np.cos
    return shape(np.outer(x, waves)) * np.where(waves > 0, 2**0.5, 1), waves


def correlation(kind, length, x):
    images = np.arange(-8, 9) if kind == "periodic" else np.zeros(1)
    summed = sum(np.exp(-((x[:, None] - x + image) ** 2) / (2 * length**2)) for image in images)
    return summed / summed[0, 0]


@dataclass(frozen=True)
class LinearField:
    kinds: tuple[str | Exchange, ...]  # of each axis's boundaries
    diffusivity: float = 0.01
    speed: float = 0  # along the first axis, which must then be periodic
    decay: float = 0.2
    sigma: float = 0.5
    noise_length: float = 0.1
    prior_variance: float = 0.25
    prior_length: float = 0.15
    reading_variance: float = 0.04
    points: int = 33
    times: tuple[float, ...] = (0.5, 1, 1.5, 2, 2.5, 3)
    sensors: tuple[tuple[float, float], ...] = ((0.13, 0.3), (0.4, 0.83), (0.57, 0.52), (0.94, 0.1))
    seed: int = 0
    surprises: tuple[tuple[float, ...], ...] = ()  # added to the readings, row by row
    forecasts: int = 0  # so many of the last times have no readings
    cache: dict = field(default_factory=dict, init=False, compare=False)

    @property
    def names(self):
        return "xy"[: len(self.kinds)]

    def job(self):
        """The readings are the sensors' and the integral, with one of them missing."""
        ends = {name: ends_of(kind) for name, kind in zip(self.names, self.kinds, strict=True)}
        places = [", ".join(map(str, sensor[: len(self.kinds)])) for sensor in self.sensors]
        rows = len(self.times) - self.forecasts
        values = np.random.default_rng(self.seed).normal(0.3, 0.35, (rows, len(places) + 1))
        values = np.add(values, self.surprises or 0).tolist()
        values[-1][0] = None
        return {
            "model": {
                "states": ["u"],
                "space": {
                    "axes": {name: [0, 1] for name in self.names},
                    "boundary": {"u": ends},
                    "points": self.points,
                    "noise_length": self.noise_length,
                },
                "drift": [f"{self.diffusivity} * laplacian(u) - {self.speed} * diff(u, x) - {self.decay} * u"],
                "diffusion": self.sigma,
                "observe": [*(f"at(u, {place})" for place in places), "integral(u)"],
                "observation_covariance": self.reading_variance,
            },
            "prior": {
                "time": 0,
                "mean": " * ".join(f"sin(pi * {name})^2" for name in self.names),
                "covariance": self.prior_variance,
                "correlation_length": self.prior_length,
            },
            "observations": {"times": list(self.times[:rows]), "values": values},
            "forecast_times": list(self.times[rows:]),
        }

    def exact(self, count=None):
        """The filtered means and variances (N, points), and the log-likelihood, from so many modes on each axis."""
        count = count or (201 if len(self.kinds) == 1 else 37)
        if count not in self.cache:
            self.cache[count] = self._filtered(count)
        return self.cache[count]

    def _filtered(self, count):
        x, weights = np.polynomial.legendre.leggauss(6 * count)
        x, weights = (x + 1) / 2, weights / 2
        projections = [(modes(kind, count, x)[0] * weights[:, None]).conj().T for kind in self.kinds]

        def covariance(length):
            pairs = zip(projections, self.kinds, strict=True)
            return reduce(np.kron, [each @ correlation(kind, length, x) @ each.conj().T for each, kind in pairs])

        def at(*places):
            return reduce(np.kron, [modes(kind, count, p)[0] for kind, p in zip(self.kinds, places, strict=False)])

        waves = [modes(kind, count, x)[1] for kind in self.kinds]
        rates = [-self.diffusivity * k**2 for k in waves]
        rates = reduce(np.add.outer, [rates[0] - 1j * self.speed * waves[0] - self.decay, *rates[1:]]).ravel()
        integral = reduce(np.kron, [each.conj().sum(axis=1) for each in projections])
        read = np.vstack([*(at(*sensor) for sensor in self.sensors), integral])
        shown = at(*(np.linspace(0, 1, self.points, endpoint=kind != "periodic") for kind in self.kinds))

        mean = reduce(np.kron, [each @ np.sin(np.pi * x) ** 2 for each in projections]).astype(complex)
        spread, noise = (
            self.prior_variance * covariance(self.prior_length),
            self.sigma**2 * covariance(self.noise_length),
        )
        both, means, variances, likelihood = rates[:, None] + rates.conj() - 1e-12, [], [], 0
        values = np.array(self.job()["observations"]["values"], dtype=float)
        values = np.vstack([values, np.full((self.forecasts, len(read)), np.nan)])
        for interval, reading in zip(np.diff(self.times, prepend=0), values, strict=True):
            mean = mean * np.exp(rates * interval)
            spread = spread * np.exp(both * interval) + noise * np.expm1(both * interval) / both
            used = read[~np.isnan(reading)]
            innovation, across = reading[~np.isnan(reading)] - (used @ mean).real, spread @ used.conj().T
            total = (used @ across).real + self.reading_variance * np.eye(len(used))
            gain = across @ np.linalg.inv(total)
            mean, spread = mean + gain @ innovation, spread - gain @ across.conj().T
            likelihood -= (
                innovation @ np.linalg.solve(total, innovation) + np.linalg.slogdet(2 * np.pi * total)[1]
            ) / 2
            means.append((shown @ mean).real)
            variances.append(np.sum(shown @ spread * shown.conj(), axis=1).real)
        return np.array(means), np.array(variances), likelihood
