"""The bias that comes from a replica's finite size, which more replicas do not lessen."""

import math

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.angles import aligned
from mlenkf_engine.filters.ensemble.layout import MEMBERS_FOR_SQUARE_OF_VARYING_NOISE
from mlenkf_engine.filters.promise import VARIANCE_SHARE, Promise
from mlenkf_engine.filters.target import rms
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.promises import Promises

_NOISE_OF_AN_UNASKED_CHECK = 2  # standard errors: such checks are many, and chance would fail one of them
_CHANCE_IN_A_VARIANCE = 3  # the factor by which the ratio of two measured ones may be off
_GAUSSIAN_KURTOSIS = 3
_LOST_TO_SQUARE = 2.3  # times what plain matching loses; both were measured on geometric Brownian motion
_CHANCE_GROWTH, _MOST_GROWTH = 0.1, 0.9  # of a sample's kurtosis, as a power of its size


def size_bias(run: Summary, smaller: Summary, promises: Promises, most_gain: float, scheme: str) -> Floats:
    """(K,), of the run, whose variance sorting should have lessened by `most_gain`."""
    smaller = smaller._replace(averages=aligned(smaller.averages, run.averages, promises.periods))

    def of_one(promise: Promise) -> Floats:
        if promise.size_bias:
            return promise.size_bias(run.fewest_effective)
        if promise.quantity not in smaller.averages:
            return np.zeros(len(promise.names))
        measured = _from_two_sizes(promise, run, smaller, most_gain if promise.quantity.endswith("mean") else 1)
        if scheme == EXACT:  # it matches on the scale on which the noise is additive
            return measured
        return np.maximum(measured, _of_matched_tails(promise, run, smaller))

    return promises.gather(of_one)


def _from_two_sizes(promise: Promise, run: Summary, smaller: Summary, most_gain: float) -> Floats:
    """Two sizes reveal it, once their gap is cleared of its sampling variance.

    It is in proportion to a replica's variance. That falls as 1 / members, and by what sorting is seen to gain.
    """
    name = promise.quantity
    parts = run.averages[name] - smaller.averages[name], run.errors[name], smaller.errors[name]
    gap, own_noise, other_noise = np.square(promise.scaled_by_replica(np.array(parts))).mean(axis=1)
    noise = (own_noise + other_noise) * (1 if promise.by_tolerance else _NOISE_OF_AN_UNASKED_CHECK**2)
    ratio = run.members / smaller.members
    seen = other_noise * smaller.replicas / (own_noise * run.replicas)
    ratio = np.fmin(np.fmax(seen, ratio), ratio * most_gain)
    if promise.by_tolerance:  # where larger replicas meet rare events that smaller ones miss, both fall more slowly
        ratio = np.fmin(ratio, _CHANCE_IN_A_VARIANCE * seen)
    return np.asarray(np.sqrt(np.maximum(gap - noise, 0)) / np.maximum(ratio - 1, 1))


def _of_matched_tails(promise: Promise, run: Summary, smaller: Summary) -> Floats:
    """Matching shrinks the draws of far members. Where those have the most noise, that loses variance.

    It also trims the tails that would give the loss away. But a sample's kurtosis grows with its size for as long as
    there is more tail to find, and the variance that is still missing then is a multiple of the largest member's share.
    """
    of_run, of_smaller = run.measured_kurtosis(promise), smaller.measured_kurtosis(promise)
    if of_run is None or of_smaller is None:
        return np.zeros(len(promise.names))
    kurtosis, earlier = (np.maximum(each[promise.rows], _GAUSSIAN_KURTOSIS) for each in (of_run, of_smaller))
    leverage = (kurtosis - _GAUSSIAN_KURTOSIS) / run.members  # about the square of the largest member's share

    is_matched_to_square = len(promise.names) == 1 and run.members >= MEMBERS_FOR_SQUARE_OF_VARYING_NOISE
    shrunk = leverage * (_LOST_TO_SQUARE if is_matched_to_square else 1)
    shrunk = rms(shrunk) if promise.pooled else shrunk.max(axis=0)

    growth = np.log(kurtosis / earlier) / max(math.log(run.members / smaller.members), 1)
    growth = np.clip(growth - _CHANCE_GROWTH, 0, _MOST_GROWTH)
    # Over the rows, since a rare event on one of them makes its kurtosis grow too.
    missing = rms(np.sqrt(leverage) * 2 * growth / (1 - growth))
    return np.asarray((shrunk + missing) / VARIANCE_SHARE)
