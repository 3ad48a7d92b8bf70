"""How the exact log-likelihood changes with the model, to first order and without a run for each change."""

from collections.abc import Callable, Sequence

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.kalman.filter import Block, first_belief, matrices_of
from mlenkf_engine.kernels.kalman_slopes import Matrices, slopes_of_rows
from mlenkf_engine.problem.problem import Problem

_MOST_NUMBERS = 2**22  # in the rows' matrices, which are all held at once


def has_slopes(problem: Problem) -> bool:
    numbers = len(problem.series) * (len(problem.system.states) + len(problem.system.observe)) ** 2
    is_plain = problem.inflation == 1 and not (problem.job.method.outlier_sigma or problem.system.has_angles)
    return is_plain and numbers <= _MOST_NUMBERS


def likelihood_changes(
    problem: Problem, blocks: list[Block], nearby: Sequence[Problem], heartbeat: Callable[[], None]
) -> Floats:
    """From the problem, which the filter ran in these blocks, to each of the nearby ones."""
    mean, root = first_belief(problem)
    r, n, changes = np.zeros((len(mean), 1)), np.zeros((len(mean), len(mean))), np.zeros(len(nearby))
    for block in reversed(blocks):
        own, readings = block.matrices, problem.series.values[block.rows]
        slopes = Matrices(*map(np.empty_like, own))
        slopes_of_rows(own, readings, block.scores.channels, block.means, block.roots, r, n, slopes)
        for place, each in enumerate(nearby):
            other = matrices_of(each, block.rows, heartbeat)
            changes[place] += (
                np.vdot(slopes.transitions, other.transitions - own.transitions)
                + np.vdot(slopes.observe, other.observe - own.observe)
                + _by_covariances(slopes.noise_roots, own.noise_roots, other.noise_roots)
                + _by_covariances(slopes.reading_roots, own.reading_roots, other.reading_roots)
            )
    for place, (other_mean, other_root) in enumerate(map(first_belief, nearby)):
        changes[place] += np.vdot(r, other_mean - mean) + _by_covariances((r @ r.T - n) / 2, root, other_root)
    return changes


def _by_covariances(slopes: Floats, root: Floats, other_root: Floats) -> float:
    if np.array_equal(root, other_root):
        return 0.0
    return float(np.vdot(slopes @ (other_root + root), other_root - root))
