"""The kernel of the particle filter's update: weighing and resampling.

After a replica's m predicted readings and d states come the readings' m variances, and then the log-weights. The
members are those of the first segment.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Indices, Integers, Keys
from mlenkf_engine.kernels.algebra import copy_row, row_address
from mlenkf_engine.kernels.elementary import exp
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.normals import uniform
from mlenkf_engine.kernels.scores import IMPOSSIBLE, LOG_LIKELIHOOD, PREDICTION, VARIANCE
from mlenkf_engine.kernels.segments import COUNT, RANKED, UPDATE_DRAWS
from mlenkf_engine.kernels.simd import WIDTH, address_of, anywhere, first_lanes, load, select, spread, store, total
from mlenkf_engine.kernels.sums import mean_and_variance

_NEGLIGIBLE = -300.0  # a log-weight beside the largest


class Lineage(NamedTuple):
    """What smoothing needs of each row. It has no rows unless the job smooths."""

    states: Floats  # (N, replicas, d, members), after resampling unless the row is weighted
    ancestors: Indices  # (N, replicas, members): the member of the row before from which each stems
    is_weighted: Flags  # (N,): whether the next row stems from this row's members as they were before resampling
    weights: Floats  # (N, replicas, members), with an average of 1; only the weighted rows are filled


@helper
def _largest(row: int, count: int, room: Floats) -> float:
    """NaN if any is."""
    largest, is_faulty = spread(-np.inf), False
    for column in range(0, count, WIDTH):
        value = select(first_lanes(count - column), load(row, column), -np.inf)
        largest, is_faulty = select(value > largest, value, largest), is_faulty | anywhere(value != value)
    store(address_of(room), 0, largest)
    found = -np.inf
    for value in room:
        found = max(found, value)
    return np.nan if is_faulty else found


@helper
def _to_weights(row: int, count: int, largest: float) -> tuple[float, float]:
    """From log-weights, in place, so that the largest is 1. Returns their sum, and that of their squares."""
    sums = squares = spread(0.0)
    for column in range(0, count, WIDTH):
        logarithm = load(row, column) - largest if largest > -np.inf else spread(0.0)
        counts = first_lanes(count - column) & (logarithm > _NEGLIGIBLE)
        weight = select(counts, exp(select(counts, logarithm, 0.0)), 0.0)
        store(row, column, weight)
        sums, squares = sums + weight, squares + weight * weight
    return total(sums), total(squares)


@helper
def _choose_ancestors(weights: Floats, scale: float, order: Indices, shift: float, ancestors: Indices) -> None:
    """Systematic resampling: one comb with evenly spaced teeth, laid over the weights in that order.

    `scale` makes their average 1. `ancestors` has one spare entry. Neither loop has a branch to mispredict.
    """
    count, reached = len(order), shift
    for child in range(count):
        ancestors[child] = 0
    for place in range(count):  # a member without children is overwritten by the next
        ancestors[np.uint64(min(int(reached), count))] = place
        reached += weights[order[place]] * scale
    latest = ancestors[0]
    for child in range(count):
        latest = max(latest, ancestors[child])
        ancestors[child] = order[latest]


@kernel
def resample(
    members: Floats,
    segments: Integers,
    keys: Keys,
    event: int,
    states: int,
    scores: Floats,
    effective: Floats,
    lineage: Lineage,
    row: int,
) -> bool:
    """Replace the members by a draw from them by weight. Returns whether all was finite.

    It fills `scores` (replicas, CHANNELS, m), with the whole row's term of the likelihood under the first reading,
    and `effective` (replicas,), the number of equally weighted members that the weights are worth. Ranked members
    come out in the order of their ranks, so that the next draws from a lattice need no new sort.
    """
    count, readings, is_ranked = segments[0, COUNT], scores.shape[2], segments[0, UPDATE_DRAWS] == RANKED
    order, ancestors, room = np.empty(count, np.uint32), np.empty(count + 1, np.uint32), np.empty(WIDTH)
    of_weights, is_finite = 2 * readings + states, True
    for replica in range(len(members)):
        rows = members[replica]
        for j in range(readings):
            mean, variance = mean_and_variance(rows[:, :count], j)
            variance += mean_and_variance(rows[:, :count], readings + states + j)[0]
            scores[replica, PREDICTION, j], scores[replica, VARIANCE, j] = mean, variance
            is_finite &= np.isfinite(mean + variance)
        largest = _largest(row_address(rows, of_weights), count, room)
        if not (is_finite and largest < np.inf):
            return False
        whole, squares = _to_weights(row_address(rows, of_weights), count, largest)
        is_possible = largest > -np.inf
        scores[replica, LOG_LIKELIHOOD, 0] = largest + np.log(whole / count) if is_possible else IMPOSSIBLE
        effective[replica] = whole * whole / squares if is_possible else 0.0

        ranks, spare = rows[len(rows) - 1], rows[0]
        for member in range(count):
            order[np.uint64(np.int64(ranks[member]) if is_ranked else member)] = member
        for member in range(count if is_ranked else 0):
            ranks[member] = member
        _choose_ancestors(rows[of_weights], count / whole, order, uniform(keys[replica], event), ancestors)
        for i in range(states):
            own = rows[readings + i]
            for child in range(count):
                spare[child] = own[ancestors[child]]
            copy_row(address_of(own), address_of(spare), count)
            for child in range(count if row < len(lineage.states) else 0):
                lineage.states[row, replica, i, child] = own[child]
        for child in range(count if row < len(lineage.states) else 0):
            lineage.ancestors[row, replica, child] = ancestors[child]
    return True
