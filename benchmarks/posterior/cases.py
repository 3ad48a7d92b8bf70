"""One job for each kind of reading, with its posterior. The state reverts to 0, or lies in a double well."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from benchmarks.claims.references import Array, Truth
from benchmarks.grid import spectral_transition
from benchmarks.posterior.grid import distribution, likelihood, normal_masses, posterior
from benchmarks.problems import DOUBLE_WELL, simulate

ROWS = 30


class Case(NamedTuple):
    observe: str
    centre: Callable[[Array], Array]
    noise: dict  # an entry that uses the state is a pair of its text and its function
    limits: tuple[float, float] = (-np.inf, np.inf)
    has_two_wells: bool = False


CASES = {
    "normal": Case("x", lambda x: x, {"distribution": "normal", "sd": 0.4}, has_two_wells=True),
    "volatility": Case("0", np.zeros_like, {"distribution": "normal", "sd": ("exp(x)", np.exp)}),
    "student_t": Case("x", lambda x: x, {"distribution": "student_t", "scale": 0.3, "df": 2}),
    "poisson": Case("3 * exp(x)", lambda x: 3 * np.exp(x), {"distribution": "poisson"}),
    "negative_binomial": Case(
        "20 * exp(x)", lambda x: 20 * np.exp(x), {"distribution": "negative_binomial", "size": 5}
    ),
    "binomial": Case("1 / (1 + exp(-2 * x))", lambda x: expit(2 * x), {"distribution": "binomial", "trials": 8}),
    "censored": Case("x", lambda x: x, {"distribution": "normal", "sd": 0.3}, (-0.2, 0.7)),
    "censored_counts": Case("5 * exp(x)", lambda x: 5 * np.exp(x), {"distribution": "poisson"}, (4, 10)),
    "two_modes": Case("x^2", np.square, {"distribution": "normal", "sd": 0.3}, has_two_wells=True),
    "sharp": Case("x", lambda x: x, {"distribution": "normal", "sd": 0.02}, has_two_wells=True),
}


def censored(value: float, limits: tuple[float, float]) -> float | str:
    return f"<{limits[0]}" if value < limits[0] else f">{limits[1]}" if value > limits[1] else float(value)


@cache
def job_and_posterior(name: str, rows: int = ROWS) -> tuple[dict, Truth]:
    case, nodes = CASES[name], np.linspace(-4.5, 4.5, 768 if name == "sharp" else 384, endpoint=False)
    if case.has_two_wells:
        drift, functions, transition = "x - x^3", DOUBLE_WELL, spectral_transition(nodes, *DOUBLE_WELL, 1)
    else:
        drift, functions = "-0.3 * x", (lambda x: -0.3 * x, lambda x: 0.5)
        transition = normal_masses(nodes, np.exp(-0.3) * nodes, 0.5 * np.sqrt(-np.expm1(-0.6) / 0.6))

    def law(x: Array):
        noise = {key: entry[1](x) if isinstance(entry, tuple) else entry for key, entry in case.noise.items()}
        return distribution(noise, case.centre(x))

    path = simulate(*functions, [0.3], np.arange(1.0, rows + 1), seed=3)[:, 0]
    values = [censored(value, case.limits) for value in law(path).rvs(random_state=4)]
    noise = {key: entry[0] if isinstance(entry, tuple) else entry for key, entry in case.noise.items()}
    job = {
        "model": {
            "states": ["x"],
            "drift": [drift],
            "diffusion": 0.5,
            "observe": [case.observe],
            "observation_noise": noise,
        },
        "prior": {"time": 0, "mean": [0.3], "covariance": 0.25},
        "observations": {"values": values},
    }
    likelihoods = [likelihood(law(nodes), value) for value in values]
    return job, posterior(nodes, normal_masses(nodes, 0.3, 0.5), [transition] * rows, likelihoods)
