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
from mlenkf_engine.kernels.moments import covariances, decorrelate
from mlenkf_engine.problem.problem import Problem

_RESOLUTION = 1e-11  # of a state's deviation: in narrower directions, members differ by little more than rounding


class Smoother:
    """A covariance has half the digits of its members, too few under a wide prior. So it is held as L C L', where
    L is a factor of level 0's, and C is the covariance of the members after L is divided out.
    """

    def __init__(self, ensemble: StateEnsemble, problem: Problem) -> None:
        self._ensemble, self._problem = ensemble, problem
        (replicas, d, columns), rows = ensemble.states.shape, self._problem.series.observed
        self._pair = aligned_zeros(replicas, 2 * d, columns)  # each member at one row, and as predicted for the next
        self._filtered, self._predicted = self._pair[:, :d], self._pair[:, d:]
        self.predicted = aligned_zeros(replicas, d, columns)
        self._mean, self._centre = np.zeros((2, rows, replicas, 2 * d))
        self._factor, self._covariance = np.zeros((2, rows, replicas, 2 * d, 2 * d))

    def note_update(self, row: int) -> None:
        """`predicted` must hold the states as they were before it."""
        if 0 < row < len(self._mean):
            self._hold(self._predicted, self.predicted)
            self._measure(row - 1)
        if row < len(self._mean):
            self._hold(self._filtered, self._ensemble.states)
            if row == len(self._mean) - 1:
                self._predicted[:] = 0
                self._measure(row)

    def _hold(self, half: Floats, states: Floats) -> None:
        half[:] = states
        for i in self._problem.system.log_states:
            np.log(half[:, i], out=half[:, i])

    def _measure(self, row: int) -> None:
        pair, segments = self._pair, self._ensemble.layout.segments
        decorrelate(pair, segments, self._centre[row], self._factor[row])
        covariances(pair, 0, segments, self._mean[row], self._covariance[row])

    def finish(self, record: dict[str, Floats], heartbeat: Callable[[], None]) -> None:
        """Fills the record's smoothed moments."""
        del self._pair, self._filtered, self._predicted, self.predicted
        problem, (rows, _, size) = self._problem, self._mean.shape
        now, then, logs = slice(size // 2), slice(size // 2, None), problem.system.log_states
        both = self._centre + np.matvec(self._factor, self._mean)
        root = self._factor @ square_root(np.nan_to_num(self._covariance))
        own_mean, own_root = both[..., now], root[..., now, :]
        inflations = ReadingScores(record["scores"][1:rows]).inflations(
            problem.inflation or record["inflation"][1:rows]
        )
        predicted = both[:-1, :, then], root[:-1, :, then]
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
