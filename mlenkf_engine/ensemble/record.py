"""What a batch of replicas found, row by row. Every array is (N, replicas, ...)."""

from collections.abc import Callable

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.checking.demands import state_too_large
from mlenkf_engine.ensemble import measure
from mlenkf_engine.ensemble.failures import prediction_failure, update_failure
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.shapes import shapes
from mlenkf_engine.ensemble.smoother import Smoother
from mlenkf_engine.ensemble.tally import KEPT


class Record:
    def __init__(self, ensemble: Ensemble, with_statistics: bool, edges: Floats | None = None) -> None:
        self._ensemble, self._problem, self._edges = ensemble, ensemble.program.problem, edges
        leading = (len(self._problem.series), len(ensemble.members))
        kept = shapes(self._problem, len(ensemble.design.members), with_statistics)
        self.arrays = {name: np.zeros((*leading, *shape)) for name, shape in kept.items()}
        self._smoother = Smoother(ensemble) if "smoothed_mean" in kept else None
        self._keeps_members = (
            with_statistics and self._problem.job.keep_state and not state_too_large(ensemble.program, ensemble.design)
        )
        self._unused = np.empty((len(ensemble.members), len(self._problem.expectations)))

    def note_prediction(self, row: int) -> None:
        ensemble, arrays = self._ensemble, self.arrays
        mean, variance = arrays["predicted_mean"][row], arrays["predicted_variance"][row]
        if not ensemble.marginals(ensemble.rows.readings, mean, variance):
            raise prediction_failure(ensemble, row)
        if self._smoother:
            self._smoother.note_prediction(row)

    def note_update(self, row: int) -> None:
        ensemble, arrays, first_state = self._ensemble, self.arrays, self._ensemble.rows.readings
        if "covariance" in arrays:
            finite = ensemble.covariances(first_state, arrays["mean"][row], arrays["covariance"][row])
        else:
            finite = ensemble.marginals(first_state, arrays["mean"][row], arrays["variance"][row])
        if not finite:
            raise update_failure(ensemble, row)
        if self._smoother:
            self._smoother.note_update(row)
        if self._keeps_members and row == self._problem.series.observed - 1:
            arrays[KEPT] = ensemble.states.copy()
        if "level_mean" in arrays:
            ensemble.level_differences(arrays["level_mean"][row], arrays["level_variance"][row])
        if "expectations" in arrays:
            ensemble.evaluate(ensemble.program.expectations, row)
            ensemble.marginals(ensemble.rows.first_draw, arrays["expectations"][row], self._unused)
        if "quantiles" in arrays or self._edges is not None:
            values, weights = ensemble.states.take(ensemble.layout.occupied, axis=2), ensemble.layout.weights
            if "quantiles" in arrays:
                probabilities = self._problem.job.statistics.quantiles
                arrays["quantiles"][row] = measure.quantiles(values, weights, probabilities).swapaxes(0, 1)
            if self._edges is not None:
                arrays["below_edges"][row] = measure.below_edges(values, weights, self._edges[row])

    def finish(self, pulse: Callable[[], None]) -> None:
        if self._smoother:
            self._smoother.finish(self.arrays, pulse)
