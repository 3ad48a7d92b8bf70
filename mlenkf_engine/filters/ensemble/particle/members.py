"""An ensemble of particles."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.filters.ensemble.failures import update_failure
from mlenkf_engine.filters.ensemble.layout import machine_for
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.filters.ensemble.twists import PARTS, Twist
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.kernels import ensemble as kernels
from mlenkf_engine.kernels.particles import Lineage, resample
from mlenkf_engine.kernels.scores import CHANNELS
from mlenkf_engine.kernels.segments import LATTICE, PLAIN, STEP_DRAWS

_NO_TIME = 1e-12  # of a part of an interval


class Weighted(NamedTuple):
    """Particles as they were before resampling."""

    states: Floats  # (d, replicas, members)
    log_weights: Floats  # (replicas, members)
    order: Integers  # (replicas, members), in space


class Particles(StateEnsemble):
    """`observe` also gives each its log-weight. The methods after `resample` serve guiding and twisting."""

    weighted: Weighted | None = None  # of the last row, if the next one is twisted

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

    @contextmanager
    def keeping_predicted_readings(self) -> Iterator[None]:
        """Their means and variances must stay those of the prediction while particles are steered elsewhere."""
        readings = np.arange(self.rows.readings)
        rows = [*readings, *self.rows.first_draw + readings]
        predicted = self.members[:, rows]
        yield
        self.members[:, rows] = predicted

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

    def twist(self, row: int) -> Twist | None:
        """A fit's trial has the twists of other parameters, which do not suit it if one of its noises is 0."""
        twist = self._program.look_ahead.twists.get(row)
        return twist if twist and twist.spread.shape[2] == self.numbers_in(row) else None

    def as_weighted(self, log_weights: Floats) -> Weighted:
        order = np.tile(np.arange(self.count), (self.replicas, 1))
        if len(self.lattice):
            self._rank()
            order = np.argsort(self.by_row[-1], axis=1)
        return Weighted(self.own_states.copy(), log_weights.copy(), order)

    @property
    def lattice(self) -> Integers:
        """Its generating vector, which is empty unless the members are sorted."""
        vector = self._segments[0, LATTICE:]
        return np.asarray(vector[vector > 0])

    def on_the_update_scale(self, states: Floats) -> Floats:
        """Returns a copy of the states (d, ...) with logarithms for the transformed ones."""
        found = states.copy()
        found[self.system.log_states] = np.log(found[self.system.log_states])
        return found

    def numbers_in(self, row: int) -> int:
        """Returns how many standard normal numbers `move` takes for the row."""
        of_noise = self.noises * (1 if self._is_exact else PARTS) * bool(self.series.intervals[row] > 0)
        return self.size * bool(self.series.from_the_prior[row]) + of_noise

    def move(self, row: int, numbers: Floats, with_bridges: bool = True) -> None:
        """Takes the states of the row before to this one, by the given numbers (q, replicas, members).

        These are the draws from the prior, if any, and then the Brownian increments over each part of the interval.
        """
        series = self.series
        if series.from_the_prior[row]:
            self.place_in_prior(row, numbers[: self.size])
            numbers = numbers[self.size :]
        else:
            after_row = self._machine(self._program.after_row, self.rows.total)
            kernels.evaluate(self.members, after_row, series.starts[row], series.held_inputs[row])
        if series.intervals[row] > 0 and self._is_exact:
            self.step_exactly(row, numbers)
        elif series.intervals[row] > 0:
            for part, increments in enumerate(np.split(numbers, PARTS)):
                self._move_through(row, part, increments, with_bridges)

    def follow(self, row: int, points: Floats) -> Floats:
        """Returns where `move` takes the points (d + q, k) without further noise, all on the scale of the update."""
        padded = np.resize(points.T, (self.count, len(points))).T[:, None]
        self.own_states[:] = padded[: self.size]
        self.from_update_scale(row)
        self.move(row, padded[self.size :], with_bridges=False)
        return self.on_the_update_scale(self.own_states[:, 0, : points.shape[1]])

    def _move_through(self, row: int, part: int, increments: Floats, with_bridges: bool) -> None:
        length = self.series.intervals[row] / PARTS
        begins, lengths, steps = self._pieces_of(row).T
        begins, ends = np.clip([begins, begins + lengths], part * length, (part + 1) * length)
        pieces = np.column_stack([begins, ends - begins, steps])[ends - begins > _NO_TIME * length]
        drifts, sums = np.split(self._drifts_and_sums, 2)
        stepping = self._pushed
        if with_bridges:  # a first pass shows which increments the kernel draws by itself
            start, drifts[:], sums[:] = self.states.copy(), 0, 0
            self._advance_in_part(row, part, pieces, stepping)
            self.states[:], increments = start, increments - sums / np.sqrt(length)
        else:
            self.by_row[self.rows.first_draw :] = 0
            stepping = stepping._replace(draws=0, matched=0)
        drifts[:] = increments / np.sqrt(length)
        self._advance_in_part(row, part, pieces, stepping)

    def _advance_in_part(self, row: int, part: int, pieces: Floats, stepping: kernels.Stepping) -> None:
        """Each part has random streams of its own. They take no lattice, which would tie the parts together."""
        series, event, keys = self.series, self._prediction_event(row), self.keys + np.uint64(part + 1)
        start, end, inputs = series.starts[row], series.times[row], series.held_inputs[row]
        in_a_filter = self.replicas // len(self._stepped)
        for which, segments in enumerate(self._stepped.copy()):
            own, segments[:, STEP_DRAWS] = slice(which * in_a_filter, (which + 1) * in_a_filter), PLAIN
            kernels.advance(
                self.members[own], segments, keys[own], event, stepping, start, end, pieces, inputs, self.stop
            )

    @cached_property
    def _pushed(self) -> kernels.Stepping:
        tape = self._program.step(self.design.scheme, guided=True).tape
        return self._stepping._replace(machine=machine_for(tape, self.rows.total))
