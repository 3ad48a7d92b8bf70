"""Quantiles and histograms of a signed empirical measure: `values` (..., members) with `weights` (members,)."""

import numpy as np

from mlenkf_engine.arrays import Floats


def quantiles(values: Floats, weights: Floats, probabilities: list[float]) -> Floats:
    """(q, ...), of the monotone rearrangement of the distribution function F.

    The rearranged quantile is the least value plus the length of the set where F < p. Each member's jump is
    spread over the width of one level-0 weight, which on one level gives the usual interpolated quantile.
    """
    size = round(1 / weights[0])
    if size == len(weights):
        ordered = np.sort(values, axis=-1)
        position = np.clip(np.array(probabilities) * size - 0.5, 0, size - 1)
        left = np.minimum(position.astype(int), size - 2)
        between: Floats = ordered[..., left] + (position - left) * (ordered[..., left + 1] - ordered[..., left])
        return np.moveaxis(between, -1, 0)
    order = np.argsort(values, axis=-1)
    ordered = np.take_along_axis(values, order, axis=-1)
    below, gaps = size * np.cumsum(weights[order[..., :-1]], axis=-1), np.diff(ordered, axis=-1)
    return np.array([ordered[..., 0] + np.vecdot(gaps, np.clip(p * size + 0.5 - below, 0, 1)) for p in probabilities])


def below_edges(values: Floats, weights: Floats, edges: Floats) -> Floats:
    """The measure (replicas, d, bins - 1) below each inner one of the equally spaced edges (d, bins + 1)."""
    bins = edges.shape[1] - 1
    position = (values - edges[:, :1]) * (bins / (edges[:, -1:] - edges[:, :1]))
    cells = np.clip(position, 0, bins - 1).astype(np.int64).reshape(-1, len(weights))
    mass = np.array([np.bincount(row, weights, bins) for row in cells])
    return np.cumsum(mass.reshape(*values.shape[:2], bins), axis=-1)[..., :-1]
