"""The kernels of the smoother: what it takes from an ensemble on each row, and its algebra on square roots."""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.kernels.algebra import combine, copy_row, dot, reflect, row_address
from mlenkf_engine.kernels.elementary import log
from mlenkf_engine.kernels.jit import helper, kernel
from mlenkf_engine.kernels.moments import covariances
from mlenkf_engine.kernels.segments import COUNT, variance_weight
from mlenkf_engine.kernels.simd import WIDTH, load, store
from mlenkf_engine.kernels.sums import moments

_LARGEST_INVERSE = 1e5  # of a root with rows of length 1: beyond it, some direction may have to count as known


class Pairs(NamedTuple):
    """Each member at one row beside its prediction for the next, and their moments on the N rows with readings.

    Their mean is centre + factor mean, and their covariance is factor covariance factor'.
    """

    members: Floats  # (replicas, 2 d, columns)
    in_logarithms: Flags  # (d,)
    centre: Floats  # (N, replicas, 2 d)
    mean: Floats  # the same
    factor: Floats  # (N, replicas, 2 d, 2 d), unit lower triangular
    covariance: Floats  # the same


@kernel
def hold(pairs: Pairs, half: int, members: Floats, first_state: int) -> None:
    """Copy the states to the first or the second half of the pairs."""
    states = len(pairs.in_logarithms)
    for replica in range(len(members)):
        for i in range(states):
            out = row_address(pairs.members[replica], half * states + i)
            copy_row(out, row_address(members[replica], first_state + i), members.shape[2])
            for column in range(0, members.shape[2] if pairs.in_logarithms[i] else 0, WIDTH):
                store(out, column, log(load(out, column)))


@kernel
def measure(pairs: Pairs, segments: Integers, row: int) -> None:
    """Regress each variable on those before it over level 0, and take the moments of what is left."""
    size, count = pairs.members.shape[1], segments[0, COUNT]
    mean, covariance = np.empty(size), np.empty((size, 1))
    for replica in range(len(pairs.members)):
        rows, centre, factor = pairs.members[replica], pairs.centre[row, replica], pairs.factor[row, replica]
        for i in range(size):
            factor[i, i], centre[i] = 1.0, rows[i, 0]
            combine(row_address(rows, i), 1.0, -centre[i], mean[:0], rows)
        for i in range(size):
            moments(rows[i:, :count], rows[i : i + 1, :count], mean, covariance)
            pairs.mean[row, replica, i] = mean[0]
            pairs.covariance[row, replica, i, i] = covariance[0, 0] * variance_weight(segments[0])
            for j in range(1, size - i if covariance[0, 0] > 1e-290 else 0):
                factor[i + j, i] = slope = covariance[j, 0] / covariance[0, 0]
                mean[0] = -slope
                combine(row_address(rows, i + j), 1.0, 0.0, mean[:1], rows[i:])
    if len(segments) > 1:  # else what is left is uncorrelated
        covariances(pairs.members, 0, segments, pairs.mean[row], pairs.covariance[row])


@helper
def _invert_lower(matrix: Floats, inverse: Floats) -> bool:
    """Returns whether that is safe."""
    is_safe = True
    for i in range(len(inverse)):
        for j in range(len(inverse)):
            rest = 1.0 if i == j else 0.0
            for k in range(j, i):
                rest -= matrix[i, k] * inverse[k, j]
            inverse[i, j] = rest / matrix[i, i]
            is_safe &= abs(inverse[i, j]) < _LARGEST_INVERSE
    return is_safe


@kernel
def regress(roots: Floats, on: Floats, slopes: Floats, is_done: Flags) -> None:
    """slopes (n, d, d) = roots (n, d, k) times the pseudo-inverses of `on`, wherever those are far from singular."""
    _, size, columns = roots.shape
    both, inverse = np.empty((2 * size, columns)), np.empty((size, size))
    for n in range(len(roots)):
        for i in range(size):
            for k in range(columns):
                both[i, k], both[size + i, k] = on[n, i, k], roots[n, i, k]
        for i in range(size):
            reflect(both, i, i)
        is_done[n] = _invert_lower(both, inverse)
        for i in range(size):
            for j in range(size):
                slopes[n, i, j] = 0.0
                for k in range(j, size):
                    slopes[n, i, j] += both[size + i, k] * inverse[k, j]


@kernel
def step_back(gain: Floats, offset: Floats, rest: Floats, mean: Floats, root: Floats, rows: Integers) -> None:
    """Make each of these rows in turn offset + gain times the next, plus noise with the root `rest`.

    Arrays are (N, replicas, d, ...). It carries a root, since the gains that undo a noiseless decay would magnify a
    covariance's rounding twice.
    """
    _, replicas, size, columns = rest.shape
    wide = np.empty((size, columns + size))
    for row in rows:
        for replica in range(replicas):
            for i in range(size):
                slopes = gain[row, replica, i]
                mean[row, replica, i] = offset[row, replica, i] + dot(slopes, mean[row + 1, replica], size)
                for k in range(columns + size):
                    wide[i, k] = rest[row, replica, i, k] if k < columns else 0.0
                for j in range(size):
                    for k in range(size):
                        wide[i, columns + k] += slopes[j] * root[row + 1, replica, j, k]
            for i in range(size):
                reflect(wide, i, i)
                for k in range(size):
                    root[row, replica, i, k] = wide[i, k]
