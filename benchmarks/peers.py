"""The same perturbed-observation EnKF in other hands. Each builds a function from a seed to the means (N, d).

A `Case` has additive noise of one size, equal intervals, and every state read.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from types import SimpleNamespace

import numpy as np

from benchmarks.suite.by_hand import enkf as enkf_by_hand
from benchmarks.suite.models import Model, written


@dataclass(frozen=True, eq=False)
class Case:
    job: dict
    drift: Callable  # of the array library and members (d, ...)
    sigma: float
    drift_by_hand: Callable  # as the suite's models have it

    def __post_init__(self):
        prior, observations = self.job["prior"], self.job["observations"]
        facts = {
            "start": np.array(prior["mean"]),
            "spread": prior["covariance"],
            "interval": observations["times"][0],
            "readings": np.array(observations["values"]),
            "variance": self.job["model"]["observation_covariance"],
        }
        vars(self).update(facts)

    def step(self, scheme, x, h, normals, library=np):
        """The engine's own schemes, so that no peer is held back by a worse one."""
        shaken, k1 = x + self.sigma * h**0.5 * normals, self.drift(library, x)
        if scheme == "euler":
            return shaken + h * k1
        if scheme == "heun":
            return shaken + h / 2 * (k1 + self.drift(library, shaken + h * k1))
        k2 = self.drift(library, x + h / 2 * k1)
        k3 = self.drift(library, shaken + h / 2 * k2)
        return shaken + h / 6 * (k1 + 2 * (k2 + k3) + self.drift(library, shaken + h * k3))

    def advance(self, scheme, steps, x, generator):
        """Members (d, M), in blocks that stay in the cache for the whole interval."""
        size = 8192 // len(x)
        for first in range(0, x.shape[1], size):
            block = x[:, first : first + size]
            for _ in range(steps):
                block = self.step(scheme, block, self.interval / steps, generator.standard_normal(block.shape))
            x[:, first : first + size] = block
        return x


def with_numpy(case, scheme, steps, members):
    def filtered(seed):
        generator, means = np.random.Generator(np.random.SFC64(seed)), []
        x = generator.normal(case.start[:, None], case.spread**0.5, (len(case.start), members))
        for reading in case.readings:
            covariance = np.atleast_2d(np.cov(case.advance(scheme, steps, x, generator)))
            gain = np.linalg.solve(covariance + case.variance * np.eye(len(x)), covariance).T
            innovations = generator.normal(reading[:, None], case.variance**0.5, x.shape) - x
            x += gain * innovations if len(x) == 1 else gain @ innovations
            means.append(x.mean(axis=1))
        return np.array(means)

    return filtered


@cache
def _as_a_model(case):
    names, each = [f"x{i}" for i in range(len(case.start))], np.ones(len(case.start))
    section = written(" ".join(names), [], case.sigma * each, names)
    rest = case.interval, len(case.readings), 0, case.drift_by_hand
    return Model(section, case.start, case.spread * each, case.variance * each, *rest)


def with_numba(case, scheme, steps, members):
    return lambda seed: enkf_by_hand(_as_a_model(case), case.readings, scheme, steps, members, seed)[0]


def with_cuthbert(case, scheme, steps, members):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from cuthbert.ensemble_kalman.ensemble_kalman_filter import build_filter

    size = len(case.start)

    def dynamics(x, key):
        def step(x, normals):
            return case.step(scheme, x, case.interval / steps, normals, jnp), None

        return jax.lax.scan(step, x, jax.random.normal(key, (steps, size)))[0]

    enkf = build_filter(
        lambda key: case.start + case.spread**0.5 * jax.random.normal(key, (size,)),
        lambda _: dynamics,
        lambda reading: (lambda x: x, case.variance**0.5 * jnp.eye(size), reading),
        members,
    )

    def filtered(key):  # its own steps, scanned so that only the means are kept
        def row(state, reading):
            state = enkf.filter_combine(state, enkf.filter_prepare(reading, key=key))
            return state, state.mean

        first = enkf.init_prepare(key=jax.random.fold_in(key, 1))._replace(model_inputs=case.readings[0])
        return jax.lax.scan(row, first, case.readings)[1]

    compiled = jax.jit(filtered).lower(jax.random.key(0)).compile()
    return lambda seed: np.asarray(compiled(jax.random.key(seed)))


def with_dapper(case, scheme, steps, members):
    """Its analysis step alone, which spares it the statistics that its own loop gathers."""
    from dapper.da_methods.ensemble import EnKF_analysis
    from dapper.tools.randvars import GaussRV

    noise = GaussRV(C=case.variance, M=len(case.start))

    def filtered(seed):
        generator, means = np.random.Generator(np.random.SFC64(seed)), []
        x = generator.normal(case.start, case.spread**0.5, (members, len(case.start)))
        for reading in case.readings:
            x = case.advance(scheme, steps, x.T.copy(), generator).T
            x = EnKF_analysis(x, x, noise, reading, "PertObs", stats=SimpleNamespace(trHK={}), ko=0)
            means.append(x.mean(axis=0))
        return np.array(means)

    return filtered


def lorenz96_with_dapper(job, truth):
    from dapper.da_methods import EnKF
    from dapper.mods import Chronology
    from dapper.mods.Lorenz96.sakov2008 import HMM
    from dapper.tools import progressbar

    progressbar.disable_progbar = True
    model = HMM.copy()
    model.tseq = Chronology(0.05, dko=1, Ko=len(truth) - 1, BurnIn=20)
    experiment = EnKF("PertObs", N=40, infl=1.06)
    experiment.assimilate(model, np.vstack([truth[:1], truth]), np.array(job["observations"]["values"]))
    return np.array(experiment.stats.mu.a)


def with_filterpy(case, scheme, steps, members):
    from filterpy.kalman import EnsembleKalmanFilter

    identity = np.eye(len(case.start))

    def filtered(seed):
        generator, means = np.random.default_rng(seed), []

        def advance(x, _):
            return case.advance(scheme, steps, x[:, None], generator)[:, 0]

        enkf = EnsembleKalmanFilter(case.start, case.spread * identity, len(identity), 1, members, lambda x: x, advance)
        enkf.Q, enkf.R = 0 * identity, case.variance * identity
        for reading in case.readings:
            enkf.predict()
            enkf.update(reading)
            means.append(enkf.x)
        return np.array(means)

    return filtered


# Each with the size at which it is timed to see whether a full run could win.
PEERS = {
    "NumPy": (with_numpy, 20_000),
    "cuthbert": (with_cuthbert, 20_000),
    "DAPPER": (with_dapper, 20_000),
    "filterpy": (with_filterpy, 40),
    "numba": (with_numba, 20_480),
}
