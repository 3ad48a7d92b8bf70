"""The perturbed-observation EnKF as an expert would write it for one model, in numba or in NumPy.

Members go through an interval in blocks that stay in the cache, and numba's loops over a block are vectorised. The
drift takes Euler's, Heun's or the classical Runge-Kutta step. Noise has weak order 2 where it is additive or diagonal.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numba
import numpy as np

from benchmarks.suite.models import Model

STAGES = {"euler": 1, "heun": 2, "rk4": 4}
_BLOCK, _NUMPY_NUMBERS = 128, 8192

compiled = partial(numba.njit, fastmath=True, error_model="numpy")
inlined = partial(compiled, forceinline=True, _nrt=False)


class Parts(NamedTuple):
    """What a step is made of. Each acts on blocks (rows, members)."""

    drift: Callable
    shake: Callable  # out = start + factor b(u) z
    move: Callable  # out = start + factor slope
    square: Callable  # out = z + side (z^2 - 1)
    floor: Callable


def _sigmas(model: Model):
    """Of additive noise: the states that have some, and its size in each state."""
    sigmas = np.zeros(len(model.start)) if model.noise else np.array(model.written["diffusion"], dtype=float)
    return np.flatnonzero(sigmas), sigmas


def _draws(model: Model) -> int:
    return model.noises if model.noise else len(_sigmas(model)[0])


def _floors(model: Model):
    return np.array([model.floors.get(i, -1e300) for i in range(len(model.start))], dtype=float)


def _numba_parts(model: Model) -> Parts:
    size, sites, (noisy, sigmas), floors = len(model.start), model.sites, _sigmas(model), _floors(model)
    own_drift, own_noise = inlined(model.drift), model.noise and inlined(model.noise)

    def drift(u, t, out):
        for j in range(_BLOCK):
            own_drift(u[:, j], t, out[:, j])

    def drift_of_a_ring(u, t, out):
        for i in range(sites):
            for j in range(_BLOCK):
                own_drift(u[:, j], t, out[:, j], i)

    @inlined
    def move(out, start, factor, slope):
        for i in range(size):
            for j in range(_BLOCK):
                out[i, j] = start[i, j] + factor * slope[i, j]

    def shake(out, start, factor, u, z, scratch):
        for j in range(_BLOCK):
            own_noise(u[:size, j], z[:, j], scratch[:size, j])
        move(out, start, factor, scratch)

    def shake_additively(out, start, factor, u, z, scratch):
        move(out, start, 0.0, start)
        for k in range(len(noisy)):
            i, scale = noisy[k], factor * sigmas[noisy[k]]
            for j in range(_BLOCK):
                out[i, j] += scale * z[k, j]

    def square(out, z, side):
        for i in range(size):
            for j in range(_BLOCK):
                out[i, j] = z[i, j] + side * (z[i, j] * z[i, j] - 1)

    def floor(u):
        for i in range(size):
            for j in range(_BLOCK):
                u[i, j] = max(u[i, j], floors[i])

    drifts, shakes = inlined(drift_of_a_ring if sites else drift), inlined(shake if own_noise else shake_additively)
    return Parts(drifts, shakes, move, inlined(square), inlined(floor))


def _numpy_parts(model: Model) -> Parts:
    (noisy, sigmas), floors = _sigmas(model), _floors(model)[:, None]

    def drift(u, t, out):
        for site in [[i] for i in range(model.sites)] or [[]]:
            model.drift(u, t, out, *site)

    def move(out, start, factor, slope):
        np.add(start, factor * slope, out=out)

    def shake(out, start, factor, u, z, scratch):
        if model.noise:
            model.noise(u, z, scratch)
            move(out, start, factor, scratch)
        else:
            out[:] = start
            out[noisy] += factor * sigmas[noisy, None] * z

    def square(out, z, side):
        move(out, z, side, z * z - 1)

    return Parts(drift, shake, move, square, lambda u: np.maximum(u, floors, out=u))


def _step(model: Model, stages: int, parts: Parts):
    """A function that moves the states w[0] by one step, with the draws z. w[1] to w[6] are scratch, and w[7] is 1."""
    drift, shake, move, square, floor = parts
    is_platen, has_floors = model.is_diagonal and stages > 1, bool(model.floors)

    def step(w, z, t, h):
        x, shaken, k, stage, new, squares, scratch, root = w[0], w[1], w[2], w[3], w[4], w[5], w[6], h**0.5
        shake(shaken, x, root, x, z, scratch)
        drift(x, t, k)
        if stages == 1:
            move(x, shaken, h, k)
        else:
            move(new, shaken, h / (6 if stages == 4 else 2), k)
        if is_platen:
            shake(new, new, -root / 2, x, z, scratch)
            for side in (1.0, -1.0):
                move(stage, x, h, k)
                shake(stage, stage, side * root, x, w[7], scratch)
                square(squares, z, side)
                shake(new, new, root / 4, stage, squares, scratch)
        if stages == 4:
            for start in (x, shaken):
                move(stage, start, h / 2, k)
                drift(stage, t + h / 2, k)
                move(new, new, h / 3, k)
        if stages > 1:
            move(stage, shaken, h, k)
            drift(stage, t + h, k)
            move(x, new, h / (6 if stages == 4 else 2), k)
        if has_floors:
            floor(x)

    return step


@cache
def _numba_advance(model: Model, stages: int):
    step, size, draws = inlined(_step(model, stages, _numba_parts(model))), len(model.start), _draws(model)

    @compiled
    def advance(members, start, h, steps, joined, generator):
        w, z = np.ones((8, size, _BLOCK)), np.empty((draws, _BLOCK))
        for first in range(0, members.shape[1], _BLOCK):
            for i in range(size):
                for j in range(_BLOCK):
                    w[0, i, j] = members[i, first + j]
            for n in range(steps):
                for turn in range(joined):
                    for k in range(draws):
                        for j in range(_BLOCK):
                            z[k, j] = generator.standard_normal() * joined**-0.5 + (z[k, j] if turn else 0.0)
                step(w, z, start + n * h, h)
            for i in range(size):
                for j in range(_BLOCK):
                    members[i, first + j] = w[0, i, j]

    return advance


def _numpy_advance(model: Model, stages: int):
    step, draws = _step(model, stages, _numpy_parts(model)), _draws(model)

    def advance(members, start, h, steps, joined, generator):
        for block in np.array_split(members, members.size // _NUMPY_NUMBERS + 1, axis=1):
            w = np.ones((8, *block.shape))
            w[0] = block
            for n in range(steps):
                step(w, generator.standard_normal((draws, block.shape[1])), start + n * h, h)
            block[:] = w[0]

    return advance


def _observe(model: Model):
    states, observed = model.written["states"], model.written["observe"]
    return model.observe or (lambda u, out: u.take([states.index(name) for name in observed], axis=0, out=out))


def enkf(model: Model, readings, scheme: str, steps: int, members: int, seed: int, joined=1, in_numpy=False):
    """The filtered means and variances (N, d).

    With `joined` draws added up for each step, a seed follows the same Brownian paths as with so many times the steps.
    """
    advance = (_numpy_advance if in_numpy else _numba_advance)(model, STAGES[scheme])
    observe, floors = _observe(model), _floors(model)
    generator, members = np.random.Generator(np.random.SFC64(seed)), -(-members // _BLOCK) * _BLOCK
    x = np.c_[model.start] + np.sqrt(np.c_[model.spread]) * generator.standard_normal((len(model.start), members))
    predicted, deviations, found = np.empty((len(model.variance), members)), np.sqrt(np.c_[model.variance]), []
    for row, reading in enumerate(readings):
        if model.floors and not row:
            np.maximum(x, floors[:, None], out=x)
        advance(x, row * model.interval, model.interval / steps, steps, joined, generator)
        observe(x, predicted)
        centred = predicted - predicted.mean(axis=1, keepdims=True)
        total = centred @ centred.T / (members - 1) + np.diag(model.variance)
        gain = np.linalg.solve(total, centred @ x.T / (members - 1)).T
        innovations = generator.standard_normal(predicted.shape) * deviations + np.c_[reading] - predicted
        x += gain * innovations if len(reading) == 1 else gain @ innovations
        if model.floors:
            np.maximum(x, floors[:, None], out=x)
        mean = x.mean(axis=1)
        found.append([mean, np.einsum("ij,ij->i", x, x) / members - mean**2])
    return np.array(found).swapaxes(0, 1)


def simulated_readings(model: Model, seed: int = 1):
    """(N, m), of one path."""
    advance, observe = _numpy_advance(model, STAGES["rk4"]), _observe(model)
    generator, steps = np.random.default_rng(seed), model.fine_steps
    x, readings = np.c_[model.start].astype(float), np.empty((model.rows, len(model.variance), 1))
    for row in range(model.rows):
        advance(x, row * model.interval, model.interval / steps, steps, 1, generator)
        observe(x, readings[row])
    return readings[..., 0] + np.sqrt(model.variance) * generator.standard_normal(readings.shape[:2])


def job_of(model: Model) -> dict:
    return {
        "model": model.written | {"observation_covariance": model.variance},
        "prior": {"time": 0, "mean": model.start, "covariance": model.spread},
        "observations": {
            "times": (model.interval * np.arange(1, model.rows + 1)).tolist(),
            "values": simulated_readings(model).tolist(),
        },
    }
