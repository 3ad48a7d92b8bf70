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
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.gaussians.covariance import diagonal


class Record:
    def __init__(self, ensemble: Ensemble, edges: Floats | None = None) -> None:
        self._ensemble, self._problem, self._edges = ensemble, ensemble.program.problem, edges
        design = ensemble.design
        leading = (len(self._problem.series), len(ensemble.members))
        kept = shapes(self._problem, len(design.members), design.statistics)
        if design.scheme == EXACT:  # it matches on the scale on which the noise is additive
            kept = {name: shape for name, shape in kept.items() if "kurtosis" not in name}
        if design.twins and "quantiles" in kept:
            kept["ranks"] = kept.pop("quantiles")
            del kept["neighbours"]
        self.arrays = {name: np.zeros((*leading, *shape)) for name, shape in kept.items()}
        self._smoother = Smoother(ensemble) if "smoothed_mean" in kept else None
        is_result = design.statistics and not design.streams
        self._keeps_members = (
            is_result and self._problem.job.keep_state and not state_too_large(ensemble.program, design)
        )
        self._probabilities = asked = self._problem.job.statistics.quantiles
        if "neighbours" in kept:
            below, above = measure.distances_to_neighbours(asked)
            self._probabilities = [*asked, *(asked - below), *(asked + above)]

    def note_prediction(self, row: int) -> None:
        ensemble, arrays = self._ensemble, self.arrays
        mean, variance = arrays["predicted_mean"][row], arrays["predicted_variance"][row]
        if not ensemble.marginals(ensemble.rows.readings, mean, variance):
            raise prediction_failure(ensemble, row)
        if "kurtosis" in arrays:
            ensemble.kurtoses(arrays["predicted_kurtosis"][row])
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
        if "kurtosis" in arrays:
            ensemble.kurtoses(arrays["kurtosis"][row])
        if self._smoother:
            self._smoother.note_update(row)
        if self._keeps_members and row == self._problem.series.observed - 1:
            arrays[KEPT] = ensemble.states.copy()
        if "level_mean" in arrays:
            ensemble.level_differences(arrays["level_mean"][row], arrays["level_variance"][row])
        if "expectations" in arrays:
            ensemble.evaluate(ensemble.program.expectations, row)
            ensemble.marginals(ensemble.rows.first_draw, arrays["expectations"][row], arrays["integrand_variance"][row])
        if arrays.keys() & {"quantiles", "ranks", "below_edges"}:
            self._note_distribution(
                row, ensemble.states.take(ensemble.layout.occupied, axis=2), ensemble.layout.weights
            )

    def _note_distribution(self, row: int, values: Floats, weights: Floats) -> None:
        arrays = self.arrays
        if "quantiles" in arrays:
            found = measure.quantiles(values, weights, self._probabilities).swapaxes(0, 1)
            found = found.reshape(len(found), -1, *arrays["quantiles"].shape[2:])
            arrays["quantiles"][row] = found[:, 0]
            if "neighbours" in arrays:
                arrays["neighbours"][row] = found[:, 1:]
        if "ranks" in arrays:
            arrays["ranks"][row] = measure.ranks_between_twins(values, weights, self._probabilities).swapaxes(0, 1)
        if self._edges is not None:
            arrays["below_edges"][row] = measure.below_edges(values, weights, self._edges[row])

    def finish(self, pulse: Callable[[], None]) -> None:
        if "covariance" in self.arrays:
            self.arrays["variance"][:] = diagonal(self.arrays["covariance"])
        if self._smoother:
            self._smoother.finish(self.arrays, pulse)
