"""Gathers the multilevel cross-covariances between successive rows, and smooths each replica with them."""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.layout import aligned_zeros
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.gaussians import lognormal
from mlenkf_engine.gaussians.covariance import diagonal, drop_negative_eigenvalues, square_root
from mlenkf_engine.gaussians.smoothing import Links, Moments, smooth
from mlenkf_engine.kernels.ensemble import covariances

_RESOLUTION = 1e-6  # the root of a sample covariance has half its digits


class Smoother:
    def __init__(self, ensemble: Ensemble) -> None:
        self._ensemble, self._problem = ensemble, ensemble.program.problem
        (replicas, d, columns), rows = ensemble.states.shape, self._problem.series.observed
        self._pair = aligned_zeros(replicas, 2 * d, columns)  # each member at one row, and as predicted for the next
        self._mean, self._covariance = np.zeros((rows, replicas, 2 * d)), np.zeros((rows, replicas, 2 * d, 2 * d))
        self._halves = self._pair[:, :d], self._pair[:, d:]

    def note_prediction(self, row: int) -> None:
        if 0 < row < len(self._mean):
            self._hold(self._halves[1])
            self._measure(row - 1)

    def note_update(self, row: int) -> None:
        if row < len(self._mean):
            self._hold(self._halves[0])
            if row == len(self._mean) - 1:
                self._measure(row)

    def _hold(self, half: Floats) -> None:
        half[:] = self._ensemble.states
        for i in self._problem.system.log_states:
            np.log(half[:, i], out=half[:, i])

    def _measure(self, row: int) -> None:
        covariances(
            self._pair, 0, self._pair, 0, self._ensemble.layout.segments, self._mean[row], self._covariance[row]
        )

    def finish(self, record: dict[str, Floats], pulse: Callable[[], None]) -> None:
        """Fills the record's smoothed moments."""
        problem, (rows, _, size) = self._problem, self._mean.shape
        now, then, logs = slice(size // 2), slice(size // 2, None), problem.system.log_states
        filtered = Moments(self._mean[..., now], drop_negative_eigenvalues(self._covariance[..., now, now]))
        root = square_root(np.nan_to_num(self._covariance[:-1]))
        links = Links.between(
            filtered.mean[:-1], root[..., now, :], self._mean[:-1, :, then], root[..., then, :], _RESOLUTION
        )
        links = links.through_inflation(problem.inflations(record["readings"][1:rows]), filtered.mean[1:])
        smoothed = smooth(filtered, links, problem.lag, pulse)

        mean, _ = lognormal.marginals(smoothed.mean, diagonal(smoothed.covariance), logs)
        covariance = lognormal.covariances(mean, smoothed.covariance, logs)
        if logs:  # members are not quite log-normal; carry over by how much the filtered ones are not
            fitted_mean, fitted_variance = lognormal.marginals(filtered.mean, diagonal(filtered.covariance), logs)
            own_variance = diagonal(record["covariance"]) if "covariance" in record else record["variance"]
            mean[..., logs] *= record["mean"][:rows][..., logs] / fitted_mean[..., logs]
            stretch = np.sqrt(np.where(fitted_variance > 0, np.maximum(own_variance[:rows], 0) / fitted_variance, 1))
            covariance *= stretch[..., :, None] * stretch[..., None, :]
        for i, (low, high) in problem.system.equation.bounds.items():
            mean[..., i] = np.clip(mean[..., i], low, high)
        record["smoothed_mean"][:rows] = mean
        record["smoothed_spread"][:rows] = covariance if problem.wants_covariance else diagonal(covariance)
