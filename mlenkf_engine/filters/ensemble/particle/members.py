"""An ensemble of particles."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.ensemble.failures import update_failure
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.kernels.particles import Lineage, resample
from mlenkf_engine.kernels.scores import CHANNELS


class Particles(StateEnsemble):
    """`observe` also gives each its log-weight. The methods after `resample` serve `guide.py`."""

    @property
    def count(self) -> int:
        return self.design.members[0]

    @property
    def by_row(self) -> Floats:
        """(rows, replicas, members), a view."""
        return self.members[..., : self.count].swapaxes(0, 1)

    @property
    def log_weights(self) -> Floats:
        """(replicas, members), a view."""
        return np.asarray(self.by_row[self.rows.first_draw + self.rows.readings])

    def begin(self) -> None:
        if self._program.may_sort:  # a parent's members were left in order
            self.members[:, -1] = np.arange(self.layout.columns)
        super().begin()

    def resample(self, row: int, effective: Floats, lineage: Lineage) -> ReadingScores:
        self._rank()
        scores, event = np.zeros((self.replicas, CHANNELS, self.rows.readings)), self._prediction_event(row) + 1
        if not resample(self.members, self._segments, self.keys, event, self.size, scores, effective, lineage, row):
            raise update_failure(self, row)
        return ReadingScores(scores)

    @property
    def guiding_readings(self) -> list[int]:
        return self._program.guiding_readings

    @property
    def noises(self) -> int:
        """The normal numbers that make up an interval's increments."""
        return self._program.step(self.design.scheme).draws if self._is_exact else self._program.noises

    def start_guided_way(self) -> Floats:
        """Returns the states."""
        self._drifts_and_sums[:] = 0
        return self.states.copy()

    def brownian_increments(self, row: int) -> Floats:
        """(noises, replicas, members): as they were drawn for this row, over the root of its interval."""
        return np.asarray(self._drifts_and_sums[self.noises :] / np.sqrt(self.series.intervals[row]))

    def step_again(self, row: int, changes: Floats) -> None:
        """On the same Brownian bridges, with these changes to their increments."""
        self._drifts_and_sums[: self.noises] = changes / np.sqrt(self.series.intervals[row])
        self._take_steps(row)

    def step_exactly(self, row: int, draws: Floats) -> None:
        assert self._program.transitions is not None, "the solver finds them first"
        self.to_update_scale(row)
        weights, terms = self._program.transitions[row], np.concatenate([self.own_states, draws])
        self.own_states[:] = np.tensordot(weights[:, :-1], terms, 1) + weights[:, -1, None, None]
        self.from_update_scale(row)

    def place_in_prior(self, row: int, draws: Floats) -> None:
        mean, root = self._program.problem.priors.with_square_roots(self.series.numbers[row])
        self.own_states[:] = np.tensordot(root, draws, 1) + mean[:, None, None]
        self.from_update_scale(row)

    @property
    def own_states(self) -> Floats:
        """(d, replicas, members), a view."""
        return self.by_row[self.rows.first_state : self.rows.first_draw]

    @property
    def _drifts_and_sums(self) -> Floats:
        return self.by_row[self.rows.first_draw :][self._program.rows_for_guiding]
