"""The multilevel ensemble Kalman filter. With one level it is the ordinary one."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.ensemble.failures import update_failure
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.record import Record
from mlenkf_engine.gaussians.covariance import diagonal, is_indefinite, positive_projector
from mlenkf_engine.kernels.readings import find_indefinite, weigh

_NOTICEABLE_REPAIR = 0.01


def filter_rows(ensemble: Ensemble, record: Record) -> Iterator[int]:
    """Yields each row when it is done, so that the caller can watch or stop."""
    update = Update(ensemble, record)
    ensemble.begin()
    for row in range(len(ensemble.program.problem.series)):
        ensemble.advance(row)
        record.note_prediction(row)
        update(row)
        record.note_update(row)
        yield row


class Update:
    """v += K (y + eta - h(v)), with one gain K = C_vh (C_hh + R)^-1 for all levels of a replica."""

    def __init__(self, ensemble: Ensemble, record: Record) -> None:
        self._ensemble, self._record, self._problem = ensemble, record, ensemble.program.problem
        replicas, m, d = len(ensemble.members), ensemble.rows.readings, ensemble.rows.states
        self._mean, self._covariance = np.empty((replicas, m + d)), np.empty((replicas, m + d, m))
        self._of_states, self._indefinite = self._covariance[:, m:], np.empty(replicas, dtype=bool)
        self._whitener = np.empty((replicas, m, m))
        self._method, taper = self._problem.job.method, self._problem.taper
        self._may_be_indefinite = len(ensemble.design.members) > 1 or (taper is not None and is_indefinite(taper[:m]))
        self._has_readings = np.any(~np.isnan(self._problem.series.values), axis=1)

    def __call__(self, row: int) -> None:
        ensemble, program = self._ensemble, self._ensemble.program
        noise, noise_root = self._problem.reading_noise.at(row)
        ensemble.evaluate(program.observe, row)
        ensemble.evaluate(program.to_update_scale, row)
        gain = self._gain(row, noise)
        if self._has_readings[row]:
            ensemble.innovate(row, noise_root)
            ensemble.correct(gain)
            if self._method.inflation != 1:
                ensemble.inflate(np.where(self._whitener.any(axis=(1, 2)), self._method.inflation, 1))
        ensemble.evaluate(program.from_update_scale, row)

    def _gain(self, row: int, noise: Floats) -> Floats:
        """(replicas, d, m), with zeros for the readings that are left out."""
        if not self._ensemble.covariances(0, self._mean, self._covariance):
            raise update_failure(self._ensemble, row)
        if self._problem.taper is not None:
            self._covariance *= self._problem.taper
        if self._may_be_indefinite and find_indefinite(self._covariance, self._indefinite):
            self._repair(row, noise)
        reading, report = self._problem.series.values[row], self._record.arrays["readings"][row]
        outlier_sigma = self._method.outlier_sigma or np.inf
        weigh(reading, noise, outlier_sigma, self._mean, self._covariance, self._whitener, report)
        return self._of_states @ self._whitener.mT @ self._whitener

    def _repair(self, row: int, noise: Floats) -> None:
        """A sum over levels can have negative eigenvalues. Readings are not used along their directions.

        The paper drops them from the gain's denominator alone, which pushes members away from the reading.
        """
        covariance, m = self._covariance[self._indefinite], len(noise)
        self._covariance[self._indefinite] = repaired = covariance @ positive_projector(covariance[:, :m])
        added = diagonal(repaired[:, :m] - covariance[:, :m])
        share = np.max(added / np.maximum(diagonal(repaired[:, :m] + noise), np.maximum(added, 1e-300)), axis=1)
        self._record.arrays["repair"][row, self._indefinite] = np.column_stack([share, share > _NOTICEABLE_REPAIR])
