"""The bias of the members on the last row of readings, which a job that keeps them hands on.

It is in units of the tolerance. An error in a standard deviation counts like one in the mean, because the next
update turns the one into the other.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import TINY, Floats
from mlenkf_engine.filters.promise import DEVIATION_SHARE, Promise, over_points
from mlenkf_engine.filters.target import rms
from mlenkf_engine.planning.allocation import Proposal
from mlenkf_engine.planning.verdict import Verdict

_UNKNOWN_BIAS = 4.0  # of a run that could not measure its own
_BIAS_OF_LOST_PARTICLES = 20.0  # standard deviations, which they may lag behind a shift of the level


class LastBias(NamedTuple):
    bound: float
    proven: float  # the same without the bounds that are mostly the pilot's noise, which does not gather


def last_bias(proposal: Proposal) -> LastBias:
    pilot, promises = proposal.pilot, proposal.pilot.promises
    variance = np.abs(pilot.fine_averages["variance"][promises.observed_rows][-1])
    deviation = np.sqrt(over_points(variance, promises.points))
    allowed_in_deviation = (DEVIATION_SHARE * deviation / promises.tolerance)[:: promises.points]
    of_mean, of_deviation = _on_the_last_row(proposal, "mean"), _on_the_last_row(proposal, "variance")
    bound, proven = np.hypot(of_mean, allowed_in_deviation * of_deviation).max(axis=1)
    return LastBias(float(bound), float(proven))


def bias_to_hand_on(proposal: Proposal, verdict: Verdict) -> float:
    if verdict.has_lost_particles:
        return _BIAS_OF_LOST_PARTICLES * float(np.sqrt(proposal.pilot.state_variance.max()))
    proven = last_bias(proposal).proven
    return proven if verdict.is_vouched_for else max(proven, _UNKNOWN_BIAS)


def _on_the_last_row(proposal: Proposal, quantity: str) -> Floats:
    """Returns the bound and its proven part (2, k) for the first promise about the quantity, over what that allows."""
    pilot, promises = proposal.pilot, proposal.pilot.promises
    promise = next(each for each in promises.each if each.quantity == quantity)
    checks = promises.check_of(quantity) + np.arange(len(promise.names))
    gaps = promise.scaled(pilot.fine_averages[quantity] - pilot.coarse.averages[quantity])
    bound = proposal.bias[checks] * _last_over_all(gaps, promise)
    is_proven = pilot.gap.is_clear[checks] | (proposal.bias[checks] > 1)
    return np.array([bound, bound * is_proven])


def _last_over_all(gaps: Floats, promise: Promise) -> Floats:
    """Returns how the last row's gap stands to the gap that the promise judges, from its entries (entries, k)."""
    over_all = rms(gaps) if promise.pooled else np.abs(gaps).max(axis=0)
    return np.asarray(rms(gaps[-promise.points :]) / (over_all + TINY))
