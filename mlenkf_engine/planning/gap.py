"""Estimates the gap between a pilot run's two filters, and their sampling variances, from a few replicas.

A promise has k checks, and each check has many entries: its rows, or its rows' quantiles. Arrays of replicas are
(replicas, entries, k).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.target import rms

CLEAR_SHARE = 0.3  # a gap stands out of its noise if its lower bound is this share of its upper one

NO_GAP = 1e-30  # keeps a ratio of gaps finite
# In standard errors. A lower bound must prove a gap. An upper one may be hopeful, since the aim leaves it a margin.
_ERRORS_BELOW, _ERRORS_ABOVE, _ERRORS_BELOW_THE_WORST = 2, 1, 3
_MOST_ENTRIES = 2048  # that are used to count the independent ones
_MOST_FREEDOM = 1e9
_COARSE, _FINE, _GAP = range(3)


@dataclass(frozen=True)
class Gap:
    """Bounds (K,) on the size of the expected difference."""

    low: Floats
    high: Floats

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, checks: slice) -> "Gap":
        return Gap(self.low[checks], self.high[checks])

    @property
    def is_clear(self) -> Flags:
        return self.low > CLEAR_SHARE * self.high


class Comparison(NamedTuple):
    """Each is (k,). A variance is that of one replica, averaged over the entries."""

    gap_low: Floats
    gap_high: Floats
    coarse_variance: Floats
    fine_variance: Floats
    gap_variance: Floats
    degrees_of_freedom: Floats  # over how many independent entries a sampling error averages


def compare(fine: Floats, coarse: Floats, pooled: Flags | bool) -> Comparison:
    """The gap is the root-mean-square over the entries where `pooled` (k,), and otherwise that of the worst entry."""
    replicas, entries, _ = fine.shape
    runs = np.array([coarse, fine, fine - coarse])  # as one array, since NumPy's calls cost more than their work
    means = runs.sum(axis=1) / replicas
    centred = runs - means[:, None]
    variances = np.einsum("trek,trek->tek", centred, centred) / (replicas - 1)
    coarse_variance, fine_variance, gap_variance = variances.sum(axis=1) / entries

    low, high = _root_mean_square(runs[_GAP], means[_GAP])
    if not np.all(pooled):
        worst, error = _worst_entry(runs[_GAP])
        low = np.where(pooled, low, np.maximum(low, worst - _ERRORS_BELOW_THE_WORST * error))
        high = np.where(pooled, high, np.maximum(high, worst))
    freedom = _degrees_of_freedom(centred[_FINE, :, :: entries // _MOST_ENTRIES + 1])
    return Comparison(low, high, coarse_variance, fine_variance, gap_variance, freedom)


def _root_mean_square(gaps: Floats, mean: Floats) -> tuple[Floats, Floats]:
    """Its bounds (k,). Products between different replicas hold no sampling variance, so they give its square."""
    replicas, entries, _ = gaps.shape
    sum_of_others = replicas * mean - gaps
    with_others = np.einsum("rek,rek->rk", gaps, sum_of_others) / (entries * (replicas - 1))
    square = with_others.sum(axis=0) / replicas
    error = 2 * rms(with_others - square) * (replicas - 1) ** 0.5 / (replicas - 2)  # by the jackknife
    low = np.sqrt(np.maximum(square - _ERRORS_BELOW * error, 0))
    high = np.sqrt(np.maximum(square, 0) + _ERRORS_ABOVE * error)
    return low, high


def _worst_entry(gaps: Floats) -> tuple[Floats, Floats]:
    """Its size (k,) and standard error.

    The largest of many noisy entries is too large. So each replica is read at the entry that the others choose.
    """
    (replicas, _, checks), others = gaps.shape, gaps.sum(axis=0) - gaps
    chosen = np.arange(replicas)[:, None], np.abs(others).argmax(axis=1), np.arange(checks)
    found = gaps[chosen] * np.sign(others[chosen])
    size = found.sum(axis=0) / replicas
    return size, rms(found - size) / (replicas - 1) ** 0.5


def _degrees_of_freedom(centred: Floats) -> Floats:
    """(k,): (tr C)^2 / tr C^2 for the covariance C between the entries, with both traces estimated without bias."""
    n, by_check = len(centred) - 1, centred.transpose(2, 0, 1)
    products = by_check @ by_check.mT  # between replicas: it has the traces of the sample covariance, and is small
    products /= np.einsum("kii->k", products)[:, None, None] + 1e-300  # to a trace of 1
    trace_of_square = np.einsum("kij,kij->k", products, products)
    unbiased = n**2 / ((n + 2) * (n - 1)) * (trace_of_square - 1 / n)
    return np.asarray(np.clip(1 / np.maximum(unbiased, 1 / _MOST_FREEDOM) - 2 / n, 1, centred.shape[1]))
