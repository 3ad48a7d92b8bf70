"""The bias that comes from a replica's finite size, which more replicas do not lessen."""

import math

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.layout import MEMBERS_FOR_SQUARE_OF_VARYING_NOISE
from mlenkf_engine.ensemble.measure import distances_to_neighbours
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.promises import PROBABILITY, VARIANCE_SHARE, Promise, Promises
from mlenkf_engine.planning.target import rms

_LOST_TO_SQUARE = 2.3  # times what plain matching loses; both were measured on geometric Brownian motion
_CHANCE_GROWTH, _MOST_GROWTH = 0.1, 0.9  # of a sample's kurtosis, as a power of its size
_MOST_SPREADS = 1.5  # however it bends, an average of quantiles lies about as near as the furthest of them


def size_bias(run: Summary, smaller: Summary, promises: Promises) -> Floats:
    """(K,), of the run."""

    def of_one(promise: Promise) -> Floats:
        if promise.quantity == "quantiles":
            return _of_averaged_quantiles(promise, promises, run.members)
        if promise.quantity == "below_edges" or promise.quantity not in smaller.averages:  # each run has its own edges
            return np.zeros(len(promise.names))
        return np.maximum(_from_two_sizes(promise, run, smaller), _of_matched_tails(promise, run, smaller))

    return promises.gather(of_one)


def _from_two_sizes(promise: Promise, run: Summary, smaller: Summary) -> Floats:
    """Most of it falls as 1 / members, so two sizes reveal it, once their gap is cleared of its sampling variance."""
    name = promise.quantity
    gap = rms(promise.scaled({name: run.averages[name] - smaller.averages[name]}))
    noise = rms(promise.scaled({name: np.hypot(run.errors[name], smaller.errors[name])}))
    excess = np.maximum(gap**2 - (noise if promise.by_tolerance else 2 * noise) ** 2, 0)
    return np.asarray(np.sqrt(excess) / max(run.members / smaller.members - 1, 1))


def _of_matched_tails(promise: Promise, run: Summary, smaller: Summary) -> Floats:
    """Matching shrinks the draws of far members. Where those have the most noise, that loses variance.

    It also trims the tails that would give the loss away. But a sample's kurtosis grows with its size for as long as
    there is more tail to find, and the variance that is still missing then is a multiple of the largest member's share.
    """
    name = promise.quantity.replace("variance", "kurtosis")
    if "kurtosis" not in name or name not in run.averages:
        return np.zeros(len(promise.names))
    kurtosis, earlier = (np.maximum(each.averages[name][promise.rows], 3) for each in (run, smaller))
    is_squared = len(promise.names) == 1 and run.members >= MEMBERS_FOR_SQUARE_OF_VARYING_NOISE
    leverage = (kurtosis - 3) / run.members
    growth = np.log(kurtosis / earlier) / max(math.log(run.members / smaller.members), 1)
    growth = np.clip(growth - _CHANCE_GROWTH, 0, _MOST_GROWTH)
    shrunk = leverage * (_LOST_TO_SQUARE if is_squared else 1)
    # Over the rows, since a rare event on one of them makes its kurtosis grow too.
    missing = rms(np.sqrt(leverage) * 2 * growth / (1 - growth))
    return np.asarray(((rms(shrunk) if promise.pooled else shrunk.max(axis=0)) + missing) / VARIANCE_SHARE)


def _of_averaged_quantiles(promise: Promise, promises: Promises, members: int) -> Floats:
    """The average of replicas' quantiles is off where the quantile function bends, as it does beside an atom."""
    asked = promises.problem.job.statistics.quantiles
    spread = np.sqrt(np.array(asked) * (1 - np.array(asked)) / members)[:, None]  # of a replica's, in probability
    below, above = promises.quantile_slopes + 1e-200
    bend = np.abs(np.log(above / below)) / distances_to_neighbours(asked).sum(axis=0)[:, None]
    bias = spread * np.minimum(bend * spread, _MOST_SPREADS) / PROBABILITY
    return np.asarray(np.where(np.isinf(promise.allowed), 0, bias).max(axis=(0, 1)))
