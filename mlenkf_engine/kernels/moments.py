"""The kernels that take multilevel moments of a batch of ensembles, laid out as in `ensemble.py`."""

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.jit import kernel
from mlenkf_engine.kernels.segments import SIGN, columns_of, variance_weight
from mlenkf_engine.kernels.sums import difference_moments, kurtosis, mean_and_variance, moments


@kernel
def marginals(members: Floats, first: int, segments: Integers, mean: Floats, variance: Floats) -> bool:
    """The multilevel mean and variance (replicas, k) of k rows. Returns whether all are finite."""
    finite = True
    for replica in range(len(members)):
        for row in range(mean.shape[1]):
            mean[replica, row] = variance[replica, row] = 0.0
            for segment in segments[::-1]:  # the small differences first
                own = mean_and_variance(members[replica, :, columns_of(segment)], first + row)
                mean[replica, row] += segment[SIGN] * own[0]
                variance[replica, row] += variance_weight(segment) * own[1]
            finite &= np.isfinite(mean[replica, row] + variance[replica, row])
    return finite


@kernel
def kurtoses(members: Floats, first: int, segments: Integers, found: Floats) -> None:
    """Of k rows (replicas, k), on level 0. A row without spread has 0."""
    for replica in range(len(members)):
        for row in range(found.shape[1]):
            found[replica, row] = kurtosis(members[replica, :, columns_of(segments[0])], first + row)


@kernel
def covariances(members: Floats, first: int, segments: Integers, mean: Floats, covariance: Floats) -> bool:
    """The multilevel mean (replicas, k) of k rows, and their covariance (replicas, k, n) with the first n of them."""
    _, k, n = covariance.shape
    own_mean, own_covariance = np.empty(k), np.empty((k, n))
    finite = True
    for replica in range(len(members)):
        for index in range(len(segments) - 1, -1, -1):
            segment, fresh = segments[index], index == len(segments) - 1
            rows, weight = members[replica, first : first + k, columns_of(segment)], variance_weight(segment)
            moments(rows, rows[:n], own_mean, own_covariance)
            for i in range(k):
                mean[replica, i] = segment[SIGN] * own_mean[i] + (0.0 if fresh else mean[replica, i])
                for j in range(n):
                    so_far = 0.0 if fresh else covariance[replica, i, j]
                    covariance[replica, i, j] = so_far + weight * own_covariance[i, j]
                    finite &= np.isfinite(own_covariance[i, j])
    return finite


@kernel
def level_differences(members: Floats, first: int, segments: Integers, mean: Floats, variance: Floats) -> None:
    """Of each level's difference: the mean (replicas, levels, d) and the summed variance (replicas, levels)."""
    for replica in range(len(members)):
        for level in range(mean.shape[1]):
            fine, coarse = segments[max(2 * level - 1, 0)], segments[2 * level]
            fine_rows = members[replica, :, columns_of(fine)]
            coarse_rows = members[replica, :, columns_of(coarse)]
            variance[replica, level] = 0.0
            for row in range(first, first + mean.shape[2]):
                own = difference_moments(fine_rows, coarse_rows, row) if level else mean_and_variance(fine_rows, row)
                mean[replica, level, row - first] = own[0]
                variance[replica, level] += own[1]


@kernel
def add_replicas(values: Floats, origins: Floats, sums: Floats, squares: Floats) -> None:
    """Add the differences of values (N, replicas, k) from their origins (N k,), in order. `squares` may be empty."""
    rows, replicas, size = values.shape
    for row in range(rows):
        for replica in range(replicas):
            for i in range(size):
                place = row * size + i
                difference = values[row, replica, i] - origins[place]
                sums[place] += difference
                if len(squares):
                    squares[place] += difference * difference
