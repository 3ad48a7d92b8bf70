"""A stochastic Allen-Cahn equation on a ring or a torus, and an EnKF for it as an expert would write it in NumPy.

    du = (0.002 laplacian(u) + u - u^3) dt + 0.6 dW

The filter is pseudo-spectral, and takes the diffusion and its noise exactly and the reaction by Heun's scheme. So it
has no error from differences, and needs fewer cells than the engine.
"""

from functools import cache

import numpy as np
from scipy import fft

DIFFUSIVITY, SIGMA, LENGTH, PRIOR_VARIANCE, READING_VARIANCE = 0.002, 0.6, 0.04, 0.09, 0.05
ROWS, INTERVAL = 10, 0.5
SENSORS = np.column_stack([(np.arange(8) + 0.3) / 8, (3 * np.arange(8) % 8 + 0.6) / 8])
POINTS = {1: 64, 2: 32}
_CACHED = 2**15  # numbers in a block of members


class Torus:
    def __init__(self, axes, cells):
        self.axes, self.cells, self.shape = axes, cells, (cells,) * axes
        waves = np.meshgrid(
            *[fft.fftfreq(cells, 1 / cells)] * (axes - 1), fft.rfftfreq(cells, 1 / cells), indexing="ij"
        )
        squares = (2 * np.pi) ** 2 * sum(k**2 for k in waves)
        self.rates = DIFFUSIVITY * squares
        self.root = np.exp(-squares * LENGTH**2 / 4) * (2 * np.pi * LENGTH**2) ** (axes / 4)
        self.root *= np.all([np.abs(k) < cells / 2 for k in waves], axis=0)
        self.waves = [k.astype(int) for k in waves]
        self.counted = np.where(waves[-1] > 0, 2, 1)  # each mode stands for its conjugate too

    def modes(self, values):
        return fft.rfftn(values, axes=range(1, self.axes + 1), norm="forward")

    def values(self, modes):
        return fft.irfftn(modes, self.shape, axes=range(1, self.axes + 1), norm="forward")

    def white(self, generator, members):
        return self.modes(generator.standard_normal((members, *self.shape))) * self.cells ** (self.axes / 2)

    def reading_matrix(self, places):
        phases = sum(np.multiply.outer(k.ravel(), along) for k, along in zip(self.waves, places.T, strict=False))
        return self.counted.reshape(-1, 1) * np.exp(2j * np.pi * phases)

    def reaction(self, modes):
        u = self.values(modes)
        return self.modes(u - u * u * u)


def spectral_enkf(axes, cells, steps, members, seed, readings, drawn_for=None):
    """The filtered means (N, points). Runs with one `drawn_for`, a finer (cells, steps), share their random numbers.

    Without readings, it returns one member's values at the sensors.
    """
    torus, generator = Torus(axes, cells), np.random.Generator(np.random.SFC64(seed))
    source, merged = (Torus(axes, drawn_for[0]), drawn_for[1] // steps) if drawn_for else (torus, 1)

    def noise(count, merged):
        white = sum(source.white(generator, count) for _ in range(merged))
        return white[(slice(None), *torus.waves)] if drawn_for else white

    h, x = INTERVAL / steps, np.arange(cells).reshape(-1, *[1] * (axes - 1)) / cells
    decay = np.exp(-torus.rates * h)
    kick = SIGMA * torus.root * np.sqrt(-np.expm1(-2 * (torus.rates + 1e-9) * h) / (2 * (torus.rates + 1e-9)) / merged)
    u = torus.modes(np.sin(2 * np.pi * x) + np.zeros((1, *torus.shape))) + PRIOR_VARIANCE**0.5 * torus.root * noise(
        members, 1
    )
    u = np.ascontiguousarray(u)
    points = np.indices((POINTS[axes],) * axes).reshape(axes, -1).T / POINTS[axes]
    read, shown, found = torus.reading_matrix(SENSORS), torus.reading_matrix(points), []
    for row in range(ROWS):
        for block in np.array_split(u, max(members * source.cells**axes // _CACHED, 1)):
            for _ in range(steps):
                slope = torus.reaction(block)
                moved = decay * (block + h / 2 * slope) + kick * noise(len(block), merged)
                block[:] = moved + h / 2 * torus.reaction(moved + h / 2 * decay * slope)
        flat = u.reshape(members, -1)
        predicted = (flat @ read).real
        if readings is None:
            found.append(predicted[0])
            continue
        centred = predicted - predicted.mean(axis=0)
        total = centred.T @ centred / (members - 1) + READING_VARIANCE * np.eye(len(SENSORS))
        gain = np.linalg.solve(total, centred.T @ flat.view(float) / (members - 1))
        perturbed = generator.normal(readings[row], READING_VARIANCE**0.5, predicted.shape)
        flat += ((perturbed - predicted) @ gain).view(complex)
        found.append((flat.mean(axis=0) @ shown).real)
    return np.array(found)


@cache
def allen_cahn(axes):
    """The job, with readings from one path."""
    truth = spectral_enkf(axes, 64, 50, 1, 1, None)
    values = truth + np.random.default_rng(2).normal(0, READING_VARIANCE**0.5, truth.shape)
    space = {"axes": {name: [0, 1] for name in "xy"[:axes]}, "boundary": "periodic", "noise_length": LENGTH}
    return {
        "model": {
            "states": ["u"],
            "space": space | {"points": POINTS[axes]},
            "drift": [f"{DIFFUSIVITY} * laplacian(u) + u - u^3"],
            "diffusion": [SIGMA],
            "observe": [f"at(u, {', '.join(map(str, place[:axes]))})" for place in SENSORS],
            "observation_covariance": READING_VARIANCE,
        },
        "prior": {"time": 0, "mean": ["sin(2*pi*x)"], "covariance": PRIOR_VARIANCE, "correlation_length": LENGTH},
        "observations": {"times": (INTERVAL * np.arange(1, ROWS + 1)).tolist(), "values": values.tolist()},
    }
