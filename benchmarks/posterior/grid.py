"""Bayes' rule for one state on a grid, with SciPy's distributions. It shares nothing with the engine."""

import numpy as np
from scipy import stats
from scipy.interpolate import CubicSpline

from benchmarks.claims.references import Array, Truth


def normal_masses(nodes: Array, means: Array | float, deviation: float) -> Array:
    """(nodes, means): a transition matrix, or with one mean a prior."""
    density = stats.norm.pdf(nodes[:, None], np.atleast_1d(means), deviation)
    return np.squeeze(density * (nodes[1] - nodes[0]))


def distribution(noise: dict, centre: Array):
    """`noise` is as a job's `observation_noise`, with numbers or arrays over the nodes for its entries."""
    return {
        "normal": lambda: stats.norm(centre, noise["sd"]),
        "student_t": lambda: stats.t(noise["df"], centre, noise["scale"]),
        "poisson": lambda: stats.poisson(centre),
        "negative_binomial": lambda: stats.nbinom(noise["size"], noise["size"] / (noise["size"] + centre)),
        "binomial": lambda: stats.binom(noise["trials"], centre),
    }[noise["distribution"]]()


def likelihood(law, reading: float | str | None) -> Array | float:
    is_of_counts = hasattr(law, "pmf")
    if reading is None:
        return 1.0
    if not isinstance(reading, str):
        return law.pmf(reading) if is_of_counts else law.pdf(reading)
    return law.cdf(float(reading[1:]) - is_of_counts) if reading[0] == "<" else law.sf(float(reading[1:]))


def posterior(nodes: Array, prior: Array, transitions: list[Array | None], likelihoods: list) -> Truth:
    """Each row has the transition that leads to it, or None, and its reading's likelihood at each node."""
    masses, predicted, filtered, log_likelihood = prior, [], [], 0.0
    for transition, weights in zip(transitions, likelihoods, strict=True):
        predicted.append(masses if transition is None else np.maximum(transition @ masses, 0))
        masses = predicted[-1] * weights
        log_likelihood += np.log(masses.sum())
        filtered.append(masses := masses / masses.sum())
    smoothed, later = [filtered[-1]], np.ones(len(nodes))
    for row in range(len(filtered) - 1, 0, -1):
        later = later * likelihoods[row]
        later = later if transitions[row] is None else np.maximum(later @ transitions[row], 0)
        later /= later @ filtered[row - 1]
        smoothed.insert(0, filtered[row - 1] * later)

    def moments(rows: list[Array]) -> tuple[Array, Array]:
        mean = np.array(rows) @ nodes[:, None]
        return mean, np.sum(np.array(rows) * (nodes - mean) ** 2, axis=1, keepdims=True)

    def below(row: int, _: int, values: Array) -> tuple[Array, Array]:
        # A posterior may be narrower than the nodes' spacing, but its logarithm stays smooth.
        finer = np.linspace(nodes[0], nodes[-1], 10 * len(nodes))
        cumulated = np.cumsum(np.exp(CubicSpline(nodes, np.log(np.maximum(filtered[row], 1e-14)))(finer)))
        found = np.interp(values, finer + (finer[1] - finer[0]) / 2, cumulated / cumulated[-1])
        return found, found

    return Truth(*moments(filtered), moments(predicted)[1], *moments(smoothed), below, log_likelihood)
