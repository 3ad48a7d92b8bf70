"""Times `particles` and pypomp on the jobs of `speed.py`, which starts this file in an environment of their own.

It reads {name: readings} and writes, for each job and way of running, lines of particles, error and seconds. Both get
densities written by hand in their own array library, and neither is charged for compiling.
"""

import json
import sys
import time
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import particles
import pypomp
from pypomp.types import (
    CovarDict,
    InitialTimeFloat,
    ObservationDict,
    ParamDict,
    RNGKey,
    StateDict,
    StepSizeFloat,
    TimeFloat,
)
from scipy.special import gammaln, ndtri

SIZES, SECONDS_FOR_A_SIZE, LEAST_RUNS, MOST_RUNS = [2**8, 2**10, 2**12, 2**14, 2**16], 4, 12, 60


class Model(NamedTuple):
    """Functions of an array library. A log-density leaves out the term that `constant` sums over the readings."""

    first: object  # from a normal number
    step: object  # from a state and `noises` normal numbers
    log_density: object
    constant: object
    noises: int = 1


def double_well(xp, x, *draws):
    """Heun's scheme, with the fewest steps that keep its bias below the errors compared."""
    h = 1 / len(draws)
    for draw in draws:
        slope, kick = x - x * x * x, 0.5 * h**0.5 * draw
        guess = x + h * slope + kick
        x = x + h / 2 * (slope + guess - guess * guess * guess) + kick
    return x


def without_counts(readings):
    return -gammaln(np.array(readings) + 1).sum()


MODELS = {
    "volatility": Model(
        lambda xp, z: 0.17 / (1 - 0.974**2) ** 0.5 * z,
        lambda xp, x, z: 0.974 * x + 0.17 * z,
        lambda xp, x, y: -0.5 * (x + y * y / 0.63**2 * xp.exp(-x)),
        lambda readings: -len(readings) * np.log(0.63 * (2 * np.pi) ** 0.5),
    ),
    "ricker": Model(
        lambda xp, z: np.log(7) + 0 * z,
        lambda xp, x, z: 3.8 + x - xp.exp(x) + 0.3 * z,
        lambda xp, x, y: y * (x + np.log(10)) - 10 * xp.exp(x),
        without_counts,
    ),
    "double_well": Model(
        lambda xp, z: 0.3 + 0.5 * z,
        double_well,
        lambda xp, x, y: y * (x + np.log(5)) - 5 * xp.exp(x),
        without_counts,
        10,
    ),
}


def with_particles(model, readings, size, **options):
    class Filter(particles.FeynmanKac):
        du = model.noises

        def M0(self, count):
            return model.first(np, generator.standard_normal(count))

        def M(self, row, x):
            return model.step(np, x, *generator.standard_normal((self.du, len(x))))

        def Gamma0(self, u):
            return model.first(np, ndtri(u.reshape(len(u), -1)[:, 0]))

        def Gamma(self, row, x, u):
            return model.step(np, x, *ndtri(u.reshape(len(x), -1).T))

        def logG(self, row, before, x):
            return model.log_density(np, x, readings[row])

    def once():
        smc = particles.SMC(fk=Filter(len(readings)), N=size, resampling="systematic", collect="off", **options)
        smc.run()
        return smc.logLt

    generator = np.random.default_rng(0)
    return once


def with_pypomp(model, readings, size, thresh):
    def rinit(theta_: ParamDict, key: RNGKey, covars: CovarDict, t0: InitialTimeFloat):
        return {"x": model.first(jnp, jax.random.normal(key))}

    def rproc(X_: StateDict, theta_: ParamDict, key: RNGKey, covars: CovarDict, t: TimeFloat, dt: StepSizeFloat):
        moved = model.step(jnp, X_["x"], *jax.random.normal(key, (model.noises,)))
        return {"x": jnp.where(t < 0, X_["x"], moved)}  # the first row has the prior's time

    def dmeas(Y_: ObservationDict, X_: StateDict, theta_: ParamDict, covars: CovarDict, t: TimeFloat):
        return model.log_density(jnp, X_["x"], Y_["y"])

    table, keys = pd.DataFrame({"y": readings}, index=np.arange(len(readings), dtype=float)), iter(range(10**6))
    theta = pypomp.PompParameters({"unused": 0.0})
    pomp = pypomp.Pomp(ys=table, theta=theta, statenames=["x"], t0=-1.0, rinit=rinit, rproc=rproc, dmeas=dmeas, nstep=1)

    def once():
        pomp.pfilter(J=size, key=jax.random.key(next(keys)), thresh=thresh)
        return float(np.asarray(pomp.results_history[-1].logLiks).item())

    return once


WAYS = {
    "particles, bootstrap": partial(with_particles, ESSrmin=0.5),
    "particles, SQMC": partial(with_particles, qmc=True),
    "pypomp, always resampling": partial(with_pypomp, thresh=0.0),
    "pypomp, adaptive": partial(with_pypomp, thresh=0.5),
}


def measure(way, model, readings, size):
    once, found, seconds = way(model, readings, size), [], []
    once()
    while len(found) < LEAST_RUNS or (sum(seconds) < SECONDS_FOR_A_SIZE and len(found) < MOST_RUNS):
        started = time.perf_counter()
        found.append(once() + model.constant(readings))
        seconds.append(time.perf_counter() - started)
    return {"members": size, "likelihoods": found, "seconds": min(seconds)}


if __name__ == "__main__":
    lines = {}
    for name, readings in json.load(sys.stdin).items():
        sizes = [size for size in SIZES if size * len(readings) < 2e7]
        lines[name] = {way: [measure(WAYS[way], MODELS[name], readings, size) for size in sizes] for way in WAYS}
    json.dump(lines, sys.stdout)
