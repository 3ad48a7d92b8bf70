"""Quantiles and histograms of a signed empirical measure: `values` (replicas, d, members) with `weights` (members,)."""

from functools import lru_cache

import numpy as np

from mlenkf_engine.arrays import Floats, Integers


def distances_to_neighbours(probabilities: list[float]) -> Floats:
    """(2, q): how far below and above each probability another quantile is taken, to tell the density there."""
    return np.asarray(np.minimum(0.04, 0.9 * np.array([probabilities, 1 - np.array(probabilities)])))


def quantiles(values: Floats, weights: Floats, probabilities: list[float]) -> Floats:
    """(q, replicas, d), of the monotone rearrangement of the distribution function F.

    The rearranged quantile is the least value plus the length of the set where F < p. Each member's jump is
    spread over the width of one level-0 weight, which on one level gives the usual interpolated quantile.
    """
    size = round(1 / weights[0])
    if size == len(weights):
        ordered = np.sort(values, axis=-1)
        left, share = _positions(size, tuple(probabilities))
        below = ordered.take(left, axis=-1)
        return np.asarray(below + share * (ordered.take(left + 1, axis=-1) - below)).transpose(2, 0, 1)
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    below, gaps = size * np.cumsum(weights[order[..., :-1]], axis=-1), np.diff(ordered, axis=-1)
    return np.array([ordered[..., 0] + np.vecdot(gaps, np.clip(p * size + 0.5 - below, 0, 1)) for p in probabilities])


@lru_cache(maxsize=8)
def _positions(size: int, probabilities: tuple[float, ...]) -> tuple[Integers, Floats]:
    """Of each quantile among sorted members: the member below it, and its share of the way to the next."""
    position = np.clip(np.array(probabilities) * size - 0.5, 0, size - 1)
    left = np.minimum(position.astype(int), size - 2)
    return left, position - left


def ranks_between_twins(values: Floats, weights: Floats, probabilities: list[float]) -> Floats:
    """(q, twins, d): the measure up to the point midway between a pair of twins' quantiles.

    Twins that pile different shares of their members on a bound differ in this, though their quantiles are equal.
    """
    found = quantiles(values, weights, probabilities)
    middle = (found + np.roll(found, len(values) // 2, axis=1)) / 2
    return np.array([(values <= each[..., None]) @ weights for each in middle])


def below_edges(values: Floats, weights: Floats, edges: Floats) -> Floats:
    """The measure (replicas, d, bins - 1) below each inner one of the equally spaced edges (d, bins + 1)."""
    bins = edges.shape[1] - 1
    position = (values - edges[:, :1]) * (bins / (edges[:, -1:] - edges[:, :1]))
    cells = np.clip(position, 0, bins - 1).astype(np.int64).reshape(-1, len(weights))
    mass = np.array([np.bincount(row, weights, bins) for row in cells])
    return np.cumsum(mass.reshape(*values.shape[:2], bins), axis=-1)[..., :-1]
