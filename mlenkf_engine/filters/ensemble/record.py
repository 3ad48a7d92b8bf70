"""What a batch of replicas found, row by row. Every array is (N, replicas, ...)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Arrays, Floats
from mlenkf_engine.filters.ensemble.averages import KEPT, NEARBY_ROWS
from mlenkf_engine.filters.ensemble.failures import prediction_failure, update_failure
from mlenkf_engine.filters.ensemble.field_members import FieldEnsemble
from mlenkf_engine.filters.ensemble.lineage import NO_LINEAGE, empty_lineage, smooth_by_lineage
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.memory import moment_shapes
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.smoother import NO_PAIRS, Smoother
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.estimates import SIGNAL, ReadingScores
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels.smoothing import Pairs
from mlenkf_engine.symbolic.graph import Expr

_NOTICEABLE_REPAIR = 0.01  # of a reading's variance
_LARGEST_SIGNAL = 1e150  # whose square is finite


class Record:
    def __init__(
        self, program: Program, ensemble: Ensemble, shared: Arrays | None = None, keeps_members: bool = False
    ) -> None:
        """`shared` holds what the statistics need all replicas to agree on."""
        design, self._ensemble, self._shared = ensemble.design, ensemble, shared or {}
        shapes = moment_shapes(program.problem, ensemble.levels, design.with_statistics)
        self.rows = len(program.series)
        self.arrays = {name: np.zeros((self.rows, ensemble.replicas, *shape)) for name, shape in shapes.items()}
        self._statistics = program.statistics if design.with_statistics else []
        self._of_states = of_states = ensemble if isinstance(ensemble, StateEnsemble) else None
        self._problem, last, smooths = program.problem, program.series.last_observed, "smoothed_mean" in shapes
        self._row_to_keep, self._smoother, self.lineage = last if keeps_members else None, None, NO_LINEAGE
        if smooths and ensemble.has_particles:
            self.lineage = empty_lineage(last + 1, ensemble.replicas, ensemble.size, design.members[0])
        elif smooths and of_states:
            self._smoother = Smoother(of_states, program.problem)
        # Particles are a distribution and no sample from one, but the kernels divide by 1 less unless they are ranked.
        is_as_sample = ensemble.has_particles and not program.sorts(design, design.members[0])
        self._variance_factor = 1 - is_as_sample / design.members[0]

    def note_prediction(self, row: int) -> None:
        ensemble, arrays = self._ensemble, self.arrays
        mean, variance = arrays["predicted_mean"][row], arrays["predicted_variance"][row]
        if not ensemble.marginals(row, mean, variance):
            raise prediction_failure(ensemble, row)
        if self._of_states and "kurtosis" in arrays:
            self._of_states.kurtoses(arrays["predicted_kurtosis"][row])
        if isinstance(ensemble, FieldEnsemble) and "cut_off" in arrays:
            arrays["cut_off"][row] = ensemble.cut_off
        if self._smoother:
            self._smoother.note_prediction(row)

    def note_repair(self, row: int, shares: Floats | None) -> None:
        if shares is not None:
            self.arrays["repair_size"][row], self.arrays["repair_frequency"][row] = shares, shares > _NOTICEABLE_REPAIR

    def note_update(self, row: int, scores: ReadingScores) -> None:
        ensemble, arrays = self._ensemble, self.arrays
        arrays["scores"][row] = scores.channels
        if "covariance" in arrays:
            finite = ensemble.covariances(row, arrays["mean"][row], arrays["covariance"][row])
        else:
            finite = ensemble.marginals(row, arrays["mean"][row], arrays["variance"][row])
        if not finite:
            raise update_failure(ensemble, row)
        if self._of_states and "kurtosis" in arrays:
            self._of_states.kurtoses(arrays["kurtosis"][row])
        if "inflation" in arrays:
            arrays["inflation"][row] = scores.inflations(ensemble.inflations)
        if "level_mean" in arrays:
            ensemble.level_differences(arrays["level_mean"][row], arrays["level_variance"][row])
        if "signal_mean" in arrays:
            ensemble.take_signal(row)
            signal = ensemble.marginals_of_rows(0, ensemble.rows.readings)
            arrays["signal_mean"][row], arrays["signal_variance"][row] = signal
        if self._smoother:
            self._smoother.note_update(row)
        self.note_members(row)

    def next_row_for_members(self, row: int) -> int:
        """The first from this one on for which `note_members` has something to do, or else the last."""
        if self._statistics:
            return row
        return self.rows - 1 if self._row_to_keep is None or self._row_to_keep < row else self._row_to_keep

    @property
    def pairs(self) -> Pairs:
        return self._smoother.pairs if self._smoother else NO_PAIRS

    def note_members(self, row: int) -> None:
        """All that the compiled loop leaves to Python."""
        ensemble, arrays = self._ensemble, self.arrays
        if row == self._row_to_keep:
            arrays[f"{KEPT}members"] = ensemble.kept()
            arrays |= {f"{KEPT}inflations": ensemble.inflations} if "inflation" in arrays else {}
            arrays |= {f"{KEPT}terms": self._last_terms(row)} if ensemble.has_particles else {}
        if self._statistics:
            self._note_statistics(row)

    def _last_terms(self, row: int) -> Floats:
        """(replicas, rows) of the log-likelihood up to this row, so that a later job weighs the replicas alike."""
        own, parent = (
            ReadingScores(self.arrays["scores"][: row + 1]).log_likelihood[..., 0].T,
            self._problem.parent_arrays,
        )
        earlier = parent["terms"][self._ensemble.replica_numbers] if parent else np.zeros((len(own), NEARBY_ROWS))
        return np.hstack([earlier, own])[:, -NEARBY_ROWS:]

    def _note_statistics(self, row: int) -> None:
        sample, shared = _Sample(self._ensemble, row), {name: values[row] for name, values in self._shared.items()}
        for statistic in self._statistics:
            for name, values in statistic.of_sample(sample, shared).items():
                if not row:
                    self.arrays[name] = np.zeros((self.rows, *values.shape))
                self.arrays[name][row] = values

    def finish(self, heartbeat: Callable[[], None]) -> None:
        if "covariance" in self.arrays:
            self.arrays["variance"][:] = diagonal(self.arrays["covariance"])
        if self._smoother:
            self._smoother.finish(self.arrays, heartbeat)
        if self._ensemble.has_particles:
            self._finish_particles(heartbeat)
        if signal := [self.arrays[name] for name in SIGNAL if name in self.arrays]:
            # An update may leave members where `observe` is undefined. That fails no job, and must spoil no average.
            self.arrays["signal_is_undefined"][:] = is_undefined = ~np.less(np.abs(signal), _LARGEST_SIGNAL).all(axis=0)
            for values in signal:
                values[is_undefined] = 0

    def _finish_particles(self, heartbeat: Callable[[], None]) -> None:
        arrays = self.arrays
        for name in arrays.keys() & {"variance", "predicted_variance", "covariance", "signal_variance"}:
            arrays[name] *= self._variance_factor
        arrays["log_likelihood"][:] = np.cumsum(ReadingScores(arrays["scores"]).log_likelihood[..., :1], axis=0)
        if len(self.lineage.states):
            smooth_by_lineage(self._problem, self.lineage, arrays, heartbeat)


class _Sample:
    """The ensemble as a statistic sees it."""

    def __init__(self, ensemble: Ensemble, row: int) -> None:
        self._ensemble, self._row, self.is_coupled = ensemble, row, ensemble.design.coupled

    @cached_property
    def values(self) -> Floats:
        return self._ensemble.states_of_members(self._row).take(self._ensemble.layout.occupied, axis=2)

    @property
    def weights(self) -> Floats:
        return self._ensemble.layout.weights

    def moments_of(self, integrands: tuple[Expr, ...]) -> tuple[Floats, Floats]:
        return self._ensemble.moments_of(integrands, self._row)
