"""Two maps with simulated readings, and their log-likelihoods on a grid."""

import numpy as np
from scipy import stats

from benchmarks.posterior.grid import normal_masses, posterior

VOLATILITY = {"s": 0.63, "q": 0.17, "phi": 0.974}  # about those of the pound against the dollar


def volatility_likelihood(returns, s, q, phi):
    x = np.linspace(-5, 5, 300)
    steps = [None, *[normal_masses(x, phi * x, q)] * (len(returns) - 1)]
    likelihoods = stats.norm.pdf(np.array(returns)[:, None], 0, s * np.exp(x / 2))
    return posterior(x, normal_masses(x, 0, q / (1 - phi**2) ** 0.5), steps, likelihoods).log_likelihood


def volatility(rows=945):
    generator, (s, q, phi), returns = np.random.default_rng(1), VOLATILITY.values(), []
    h = generator.normal(0, q / (1 - phi**2) ** 0.5)
    for _ in range(rows):
        returns.append(s * np.exp(h / 2) * generator.normal())
        h = phi * h + q * generator.normal()
    model = {
        "states": ["h"],
        "parameters": VOLATILITY,
        "drift": [0],
        "diffusion": "q",
        "after_row": {"h": "phi * h"},
        "observe": [0],
        "observation_noise": {"distribution": "normal", "sd": "s * exp(h / 2)"},
    }
    prior = {"mean": [0], "covariance": "q^2 / (1 - phi^2)"}
    return {"model": model, "prior": prior, "observations": {"values": returns}}, volatility_likelihood(
        returns, s, q, phi
    )


def ricker(rows=51):
    generator, x, counts = np.random.default_rng(1), np.log(7), []
    for _ in range(rows):
        counts.append(int(generator.poisson(10 * np.exp(x))))
        x = 3.8 + x - np.exp(x) + 0.3 * generator.normal()
    nodes = np.log(7) + 0.025 * np.arange(-1600, 100)
    steps = [None, *[normal_masses(nodes, 3.8 + nodes - np.exp(nodes), 0.3)] * (rows - 1)]
    likelihoods = [stats.poisson.pmf(y, 10 * np.exp(nodes)) for y in counts]
    truth = posterior(nodes, 1.0 * (nodes == np.log(7)), steps, likelihoods)
    model = {
        "states": ["x"],
        "drift": [0],
        "diffusion": 0.3,
        "after_row": {"x": "3.8 + x - exp(x)"},
        "observe": ["10 * exp(x)"],
        "observation_noise": {"distribution": "poisson"},
    }
    job = {"model": model, "prior": {"mean": ["log(7)"], "covariance": 0}, "observations": {"values": counts}}
    return job, truth.log_likelihood
