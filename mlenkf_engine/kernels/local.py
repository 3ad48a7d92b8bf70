"""The kernels of a localised update, whose work goes with the pairs of a state and a reading near it.

`ends`, `readings` and `weights` list each row's neighbours and their taper. Rows of deviations from the mean are
padded with zeros to whole vectors.
"""

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.kernels.algebra import add_multiple, dot
from mlenkf_engine.kernels.jit import helper, kernel

_RESIDUAL = 1e-9  # at which Lanczos's iteration ends
# A^(-1/2) is 2/pi times the integral of cosh u / (A + sinh^2 u) over u > 0. For A >= 1 the midpoint rule with this
# spacing is good to 1e-8. So far beyond the log of the root of A, the rest of the sum no longer depends on A.
_SPACING, _BEYOND = 0.5, 7
_NODES = _SPACING * (np.arange(500) + 0.5)
_SHIFTS, _WEIGHTS = np.sinh(_NODES) ** 2, 2 / np.pi * _SPACING * np.cosh(_NODES)
_RESTS = np.cumsum((_WEIGHTS / _SHIFTS)[::-1])[::-1].copy()


@kernel
def tapered_products(rows: Floats, predicted: Floats, ends: Integers, readings: Integers, weights: Floats) -> Floats:
    """For each pair, the taper times the product of its row and its predicted reading."""
    products = np.empty(len(readings))
    for row in range(len(rows)):
        for pair in range(ends[row], ends[row + 1]):
            products[pair] = weights[pair] * dot(rows[row], predicted[readings[pair]], rows.shape[1])
    return products


@helper
def _lanczos(predicted: Floats, readings: Integers, weights: Floats, basis: Floats, tridiagonal: Floats) -> int:
    """From the unit vector basis[0], for A = I + the sum of weight y y'. Returns the size of the basis."""
    columns, residual, pivot = basis.shape[1], 1.0, 1.0
    for k in range(len(basis) - 1):
        new = basis[k + 1]
        new[:] = 0.0
        for pair in range(len(readings)):
            y = predicted[readings[pair]]
            add_multiple(new, weights[pair] * dot(y, basis[k], columns), y, columns)
        tridiagonal[0, k] = 1 + dot(new, basis[k], columns)
        for earlier in range(k, -1, -1):
            add_multiple(new, -dot(new, basis[earlier], columns), basis[earlier], columns)
        tridiagonal[1, k] = length = np.sqrt(dot(new, new, columns))
        pivot = tridiagonal[0, k] - (tridiagonal[1, k - 1] ** 2 / pivot if k else 0.0)
        residual *= length / pivot
        if not (residual > _RESIDUAL and length > 1e-14 * tridiagonal[0, k]) or k == len(readings):
            return k + 1
        for column in range(columns):
            new[column] /= length
    return len(basis) - 1


@helper
def _add_solution(tridiagonal: Floats, size: int, shift: float, weight: float, total: Floats, room: Floats) -> None:
    """Add weight times the first column of (T + shift I)^-1."""
    ratio = 0.0
    for k in range(size - 1, 0, -1):  # of each entry to the one before it
        ratio = room[k] = -tridiagonal[1, k - 1] / (tridiagonal[0, k] + shift + tridiagonal[1, k] * ratio)
    value = weight / (tridiagonal[0, 0] + shift + tridiagonal[1, 0] * ratio)
    total[0] += value
    for k in range(1, size):
        value *= room[k]
        total[k] += value


@kernel
def transform_locally(
    deviations: Floats, predicted: Floats, innovation: Floats, ends: Integers, readings: Integers, weights: Floats
) -> Floats:
    """Replace each state's deviations x by A^(-1/2) x, and return each x' A^-1 times the sum of weight y innovation.

    A differs from state to state, and only its action on x is needed. Lanczos's iteration finds that from a few
    products, where an eigendecomposition would take the cube of the members.
    """
    columns, moves = deviations.shape[1], np.zeros(len(deviations))
    most = min(columns, np.max(ends[1:] - ends[:-1]) + 1)
    basis, tridiagonal, room = np.empty((most + 1, columns)), np.empty((2, most)), np.empty(most)
    of_inverse, of_root, solved = np.empty(most), np.empty(most), np.empty(columns)
    for state in range(len(deviations)):
        x, near, taper = (
            deviations[state],
            readings[ends[state] : ends[state + 1]],
            weights[ends[state] : ends[state + 1]],
        )
        length = np.sqrt(dot(x, x, columns))
        if not (len(near) and length > 0):
            continue
        for column in range(columns):
            basis[0, column] = x[column] / length
        size = _lanczos(predicted, near, taper, basis, tridiagonal)

        trace = np.sum(tridiagonal[0, :size])
        nodes = min(int((np.log(trace) / 2 + _BEYOND) / _SPACING), len(_NODES) - 1) if trace < 1e200 else 0
        of_inverse[:], of_root[:], solved[:], x[:] = 0.0, 0.0, 0.0, 0.0
        of_root[0] = length * _RESTS[nodes]
        _add_solution(tridiagonal, size, 0.0, length, of_inverse, room)
        for node in range(nodes):
            _add_solution(tridiagonal, size, _SHIFTS[node], length * _WEIGHTS[node], of_root, room)
        for k in range(size):
            add_multiple(x, of_root[k], basis[k], columns)
            add_multiple(solved, of_inverse[k], basis[k], columns)
        for pair in range(len(near)):
            moves[state] += taper[pair] * innovation[near[pair]] * dot(predicted[near[pair]], solved, columns)
    return moves
