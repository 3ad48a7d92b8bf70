"""Gathers the multilevel cross-covariances between successive rows, and smooths each replica with them."""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.layout import aligned_zeros
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import diagonal, square_root
from mlenkf_engine.gaussians.smoothing import smooth
from mlenkf_engine.kernels.smoothing import Pairs, hold, measure
from mlenkf_engine.problem.problem import Problem

_RESOLUTION = 1e-11  # of a state's deviation: in narrower directions, members differ by little more than rounding


def _pairs(replicas: int, states: int, columns: int, rows: int) -> Pairs:
    vectors, matrices = np.zeros((2, rows, replicas, 2 * states)), np.zeros((2, rows, replicas, 2 * states, 2 * states))
    return Pairs(aligned_zeros(replicas, 2 * states, columns), np.zeros(states, dtype=bool), *vectors, *matrices)


NO_PAIRS = _pairs(0, 0, 0, 0)


class Smoother:
    """A covariance has half the digits of its members, too few under a wide prior. So it is held as L C L', where
    L is a factor of level 0's, and C is the covariance of the members after L is divided out.
    """

    def __init__(self, ensemble: StateEnsemble, problem: Problem) -> None:
        self._ensemble, self._problem, self._rows = ensemble, problem, problem.series.last_observed + 1
        self.pairs = _pairs(ensemble.replicas, ensemble.size, ensemble.layout.columns, self._rows)
        self.pairs.in_logarithms[problem.system.log_states] = True

    def note_prediction(self, row: int) -> None:
        if 0 < row < self._rows:
            hold(self.pairs, 1, self._ensemble.members, self._ensemble.rows.first_state)
            measure(self.pairs, self._ensemble.layout.segments, row - 1)

    def note_update(self, row: int) -> None:
        if row < self._rows:
            hold(self.pairs, 0, self._ensemble.members, self._ensemble.rows.first_state)

    def finish(self, record: dict[str, Floats], heartbeat: Callable[[], None]) -> None:
        """Fills the record's smoothed moments."""
        problem, rows, pairs, size = self._problem, self._rows, self.pairs, self._ensemble.size
        now, then, logs = slice(size), slice(size, None), problem.system.log_states
        pairs.members[:, then] = 0  # the last row has no next one
        measure(pairs, self._ensemble.layout.segments, rows - 1)
        both = pairs.centre + np.matvec(pairs.factor, pairs.mean)
        if self._ensemble.levels > 1:
            root = pairs.factor @ square_root(np.nan_to_num(pairs.covariance))
        else:
            root = pairs.factor * np.sqrt(np.fmax(diagonal(pairs.covariance), 0))[..., None, :]
        own_mean, own_root = both[..., now], root[..., now, :]
        inflations = ReadingScores(record["scores"][1:rows]).inflations(
            problem.inflation or record["inflation"][1:rows]
        )
        follows = ~problem.series.from_the_prior[1:rows, None, None, None]  # else it tells nothing of the row before
        predicted = both[:-1, :, then], root[:-1, :, then] * follows
        smoothed = smooth(own_mean, own_root, *predicted, inflations, problem.lag, heartbeat, _RESOLUTION)

        mean, _ = lognormal.marginals(smoothed.mean, diagonal(smoothed.covariance), logs)
        covariance = lognormal.covariances(mean, smoothed.covariance, logs)
        if logs:  # members are not quite log-normal; carry over by how much the filtered ones are not
            fitted_mean, fitted_variance = lognormal.marginals(own_mean, np.sum(own_root**2, axis=-1), logs)
            own_variance = np.maximum(record["variance"][:rows], 0)
            mean[..., logs] *= record["mean"][:rows][..., logs] / fitted_mean[..., logs]
            stretch = np.sqrt(np.where(fitted_variance > 0, own_variance / fitted_variance, 1))
            covariance *= stretch[..., :, None] * stretch[..., None, :]
        for i, (low, high) in problem.system.equation.bounds.items():
            mean[..., i] = np.clip(mean[..., i], low, high)
        record["smoothed_mean"][:rows], record["smoothed_variance"][:rows] = mean, diagonal(covariance)
        if "smoothed_covariance" in record:
            record["smoothed_covariance"][:rows] = covariance
