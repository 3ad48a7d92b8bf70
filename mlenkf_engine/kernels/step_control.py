"""Chooses steps by step doubling, on the mean and deviation of a small ensemble.

`members` holds one replica with three segments: the ensemble, and room for the fine and the coarse half of a trial.
"""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers, Keys
from mlenkf_engine.kernels.algebra import copy_row, row_address
from mlenkf_engine.kernels.ensemble import BEGIN, LENGTH, Stepping, advance, evaluate
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.machine import Machine
from mlenkf_engine.kernels.segments import COUNT, START
from mlenkf_engine.kernels.sums import mean_and_variance

_LOCAL_ERROR = 0.005  # of a deviation, in one step
_NEGLIGIBLE = 1e-7  # of the largest mean or deviation that a state has had in the piece
_NO_SPREAD = 1e-3  # of a state's mean: what stands in for a negligible deviation, as in a relative tolerance
_FINEST = 1e-6  # of a state's mean: a smaller deviation asks no more of the mean
_FIRST_SHARE = 0.01  # of the piece: no error is judged for a state that starts from nothing, so start short
_HIDDEN_RATE = 4.0  # times the rate at its ends: a step that meets more on its way has jumped over something
_MOST_GROWTH, _MOST_SHRINKING, _SAFETY = 2.0, 0.2, 0.85
_MEAN, _DEVIATION = range(2)  # the columns of `largest`


@helper
def _copy(states: Floats, to: int, source: int, count: int) -> None:
    for i in range(len(states)):
        copy_row(row_address(states, i) + 8 * to, row_address(states, i) + 8 * source, count)


@helper
def _largest(rates: Floats) -> float:
    largest = 1e-300
    for rate in rates:
        largest = max(largest, rate)
    return largest


@helper
def _error(before: Floats, fine: Floats, coarse: Floats, largest: Floats) -> float:
    """In units of what is allowed. `largest` (d, 2) holds the largest mean and deviation so far."""
    worst = 0.0
    for i in range(len(largest)):
        (mean, variance), (other_mean, other_variance) = mean_and_variance(fine, i), mean_and_variance(coarse, i)
        if not np.isfinite(mean + variance + other_mean + other_variance):
            return np.inf
        old_mean, old_variance = mean_and_variance(before, i)
        largest_mean = largest[i, _MEAN] = max(largest[i, _MEAN], abs(old_mean))
        largest_deviation = largest[i, _DEVIATION] = max(largest[i, _DEVIATION], np.sqrt(abs(old_variance)))
        deviation, least = np.sqrt(abs(variance)), max(_NEGLIGIBLE * largest_deviation, 1e-12 * abs(mean), 1e-100)
        if deviation > least:
            scale = max(deviation, _FINEST * abs(mean))
        else:
            scale = max(_NO_SPREAD * abs(mean), _NEGLIGIBLE * largest_mean, least)
        if largest_mean + largest_deviation > 0:
            worst = max(worst, abs(mean - other_mean) / scale)
        if largest_deviation > 0:
            worst = max(worst, abs(deviation - np.sqrt(abs(other_variance))) / max(deviation, least))
    return worst / _LOCAL_ERROR


@helper
def _spread_along_step(before: Floats, after: Floats, between: Floats) -> None:
    """Each member at its own share of the way."""
    for i in range(len(before)):
        for member in range(before.shape[1]):
            share = (member + 0.5) / before.shape[1]
            between[i, member] = before[i, member] + share * (after[i, member] - before[i, member])


@kernel
def choose_steps(
    members: Floats,
    segments: Integers,
    keys: Keys,
    event: int,
    stepping: Stepping,
    rate: Machine,
    start: float,
    end: float,
    piece: Floats,
    longest: float,
    inputs: Floats,
    stop: Flags,
    ends: Floats,
) -> int:
    """Take the ensemble through one piece. Fills `ends` with those of its steps and returns their number.

    That is 0 if `ends` is too short, or if no step is short enough. `rate` writes the fastest rate to the first draw.
    Steps start within that time scale and grow slowly: one that is far too long can agree with its halves. With
    noise they shrink again before a row, so that halving them shows the error in the fast modes' spread too.
    """
    _, first_state, states, draws, _ = stepping
    count, fine, coarse = segments[0, COUNT], segments[1, START], segments[2, START]
    own, rates = members[0, first_state : first_state + states], members[0, first_state + states]
    trial, largest, trial_keys = np.ones((1, 3)), np.zeros((states, 2)), keys.copy()
    now, last = piece[BEGIN], piece[BEGIN] + piece[LENGTH]
    ends_at_row = last >= (end - start) * (1 - 1e-12)
    size, taken = piece[LENGTH], 0
    for i in range(states):
        mean, variance = mean_and_variance(own[:, :count], i)
        if variance == 0 and (draws or mean == 0):
            size = _FIRST_SHARE * piece[LENGTH]
    evaluate(members, rate, start + now, inputs)
    fastest = _largest(rates[:count])
    while taken < len(ends) and not stop[0]:
        size = min(size, longest if taken else min(longest, 1 / fastest))
        if draws and ends_at_row:
            size = min(size, max((last - now) / 2, 1 / fastest, 1e-12 * last))
        is_last = now + 1.01 * size >= last
        size = last - now if is_last else size
        if now + size / 16 == now or size < 1e-100:
            return 0
        _copy(own, fine, 0, count)
        _copy(own, coarse, 0, count)
        trial[0, BEGIN], trial[0, LENGTH] = now, size
        trial_keys[0] += np.uint64(1)
        advance(members, segments[1:], trial_keys, event, stepping, start, end, trial, inputs, stop)
        error = _error(own[:, :count], own[:, fine : fine + count], own[:, coarse : coarse + count], largest)
        _spread_along_step(own[:, :count], own[:, fine : fine + count], own[:, coarse : coarse + count])
        evaluate(members, rate, start + now + size, inputs)
        fastest_after, fastest_between = _largest(rates[fine : fine + count]), _largest(rates[coarse : coarse + count])
        expected = _HIDDEN_RATE * max(fastest, fastest_after) if taken else 0.0
        if max(fastest_between, fastest_after) > max(expected, 2 / size):
            error = max(error, 8.0)
        if error <= 1:
            fastest = fastest_after
            _copy(own, 0, fine, count)
            _copy(own, coarse, fine, count)  # so that the pair cancels in the filter's moments
            now = ends[taken] = last if is_last else now + size
            taken += 1
            if is_last:
                return taken
        size *= min(max(_SAFETY / (error + 1e-9) ** (1 / 3), _MOST_SHRINKING), _MOST_GROWTH)
    return 0
