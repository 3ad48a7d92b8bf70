"""Looks for paths beyond all particles that later readings will favour, before the particles run.

Under flat tails, a shift of the level looks like a run of outliers to every particle, and their weights stay even. The
paths that explain it leave the readings some rows before the shift, while their weight is still negligible.

A small run goes ahead. Where its readings are surprising, `particle/modes.py` searches for such paths, and those that
come to hold some of the posterior twist the particles. Then the small run goes again, and sees what follows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.filters.ensemble.batches import Batch
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.particle.modes import Modes, Starts, Window
from mlenkf_engine.filters.ensemble.particle.surprises import Beliefs, Stretch, continues_a_run, stretches, surprises
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.twists import LookAhead, Twist, may_be_twisted, may_have_flat_tails
from mlenkf_engine.filters.thread_pool import ThreadPool, stoppable
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.design import Design, Purpose

_MEMBERS = 431  # a lattice's size
_REACHES = (8, 32, 128)  # rows on either side of a stretch's first
_LADDER = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])  # of horizons, and of ignored rows
_MOST_POSITIONS, _MOST_HORIZONS = 12, 12
# These are log-evidences. A far mode with a weight of 1e-6 may still hold much of a variance.
_PROMISING, _RELEVANT, _TELLING, _DECISIVE = -30, -16, -10, 15
_BESIDE_THE_BEST = -6
_NOTICEABLE, _ALIKE, _FAR, _OUT_OF_REACH = 0.5, 1.5, 2.5, 3.5  # in deviations
_MOST_MODES = 40
_SECONDS_FOR_A_ROW, _SHARE_OF_TIME = 0.003, 0.3  # of one search, and of max_seconds


class _Finding(NamedTuple):
    twists: dict[int, Twist]
    best_path: Floats  # (rows of the twists, d)
    last_row: int  # that it has dealt with
    is_complete: bool


class Scout:
    def __init__(self, program: Program, pool: ThreadPool) -> None:
        self._program, self._pool = program, pool
        self._found: dict[Design, LookAhead] = {}

    def look_ahead(self, design: Design) -> None:
        """Leaves the finding in the program. It depends on no size of the design, so a result's plan repeats it."""
        program = self._program
        # Under normal readings a miss shows as a collapse, and guided particles need no help from sharp ones.
        is_needed = program.problem.has_particles and may_have_flat_tails(program.problem)
        if not (is_needed or (may_be_twisted(program.problem) and not design.guided)):
            self._leave(LookAhead({}))
            return
        small = Design(
            design.scheme,
            design.step,
            members=(_MEMBERS,),
            replicas=1,
            matched=design.matched,
            first_step=design.first_step,
            purpose=Purpose.STEP_CONTROL,
            with_statistics=False,
            guided=design.guided,
        )
        if small not in self._found:
            [self._found[small]] = self._pool.run_here(
                [lambda stop, report: _Search(program, small, stop, report).run()]
            )
        self._leave(self._found[small])

    def _leave(self, found: LookAhead) -> None:
        if found.twists or self._program.look_ahead.twists:
            self._program.counted_work.clear()
        self._program.look_ahead = found


class _Search:
    def __init__(self, program: Program, design: Design, stop: Flags, report: Callable[[float], None]) -> None:
        self._program, self._problem, self._design, self._stop = program, program.problem, design, stop
        self._heartbeat = partial(stoppable(stop, report), 0)
        self._twists: dict[int, Twist] = {}
        self._paths: dict[int, Floats] = {}  # on the twisted rows, of the best modes
        self._onsets: list[int] = []  # of the stretches that have twists
        self._seconds = 0.0

    def run(self) -> LookAhead:
        problem, unreached = self._problem, []
        is_examined, events = np.zeros(len(problem.series), dtype=bool), -1
        while len(self._onsets) > events:
            events, beliefs = len(self._onsets), self._small_run()
            surprise, missed = surprises(problem, beliefs)
            unreached += [0] if continues_a_run(problem, beliefs, surprise) else []
            surprise[is_examined] = missed[is_examined] = 0
            for stretch in stretches(problem, surprise, missed):
                if is_examined[stretch.last]:
                    continue
                finding = self._examine(beliefs, stretch)
                is_examined[stretch.first : finding.last_row + 1] = True
                unreached += [] if finding.is_complete else [stretch.first]
                if finding.twists:
                    self._add(stretch, finding)
                    beliefs.mean[list(finding.twists)] = finding.best_path
        is_in_doubt = unreached and may_have_flat_tails(problem)
        return LookAhead(self._twists, self._doubt_about(min(unreached)) if is_in_doubt else None)

    def _doubt_about(self, row: int) -> str:
        remedy = "Allow the equation more noise, or begin a new series at the shift."
        if self._is_out_of_time:
            remedy = "Raise method.max_seconds."
        elif self._problem.context.parent:
            remedy = "Such paths begin some rows before the shift, so run those rows in one job with these."
        return (
            f"The readings around {self._problem.series.describe(row)} may favour paths beyond all particles, as after "
            f"a shift of the level, and not all such paths could be found. The result may be far off. {remedy}"
        )

    @property
    def _is_out_of_time(self) -> bool:
        """The time is counted and not measured, so that all workers of a job find the same."""
        return self._seconds > _SHARE_OF_TIME * (self._problem.job.method.max_seconds or np.inf)

    def _small_run(self) -> Beliefs:
        self._program.look_ahead = LookAhead(self._twists)
        run = Batch(self._program, self._design, range(1), {})(self._stop, lambda _: self._heartbeat())
        beliefs = Beliefs.of(self._problem, run)
        for row, states in self._paths.items():
            beliefs.mean[row] = states
        return beliefs

    def _add(self, stretch: Stretch, finding: _Finding) -> None:
        self._onsets.append(stretch.first)
        self._paths |= dict(zip(finding.twists, finding.best_path, strict=True))
        for row, twist in finding.twists.items():
            self._twists[row] = self._twists[row].joined(twist) if row in self._twists else twist

    def _examine(self, beliefs: Beliefs, stretch: Stretch) -> _Finding:
        """Widens the window until it holds the modes from their beginning to where they take over."""
        series = self._problem.series
        if self._is_out_of_time or not may_be_twisted(self._problem):
            return _Finding({}, np.empty(0), stretch.last, is_complete=False)
        begin, end = (
            int(series.firsts[series.numbers[stretch.first]]),
            int(series.ends[stretch.first]) - series.forecasts,
        )
        last = min(stretch.last + (stretch.last - stretch.first) // 2 + 1, end - 1)
        for reach in _REACHES:
            first = max(stretch.first - reach, begin)
            while first > begin and first - 1 in self._twists:  # the run's beliefs there leave out the modes
                first -= 1
            rows = np.arange(first, min(stretch.first + reach, last) + 1)
            finding = self._search(Window(self._problem, beliefs, rows, self._particles_for), stretch)
            if finding.is_complete or self._is_out_of_time or (first == begin and rows[-1] == last):
                break
        return finding

    def _search(self, window: Window, stretch: Stretch) -> _Finding:
        first, rows = stretch.first, window.rows
        horizons = np.unique(np.minimum([*first + _LADDER, stretch.last], rows[-1]))
        lengths = _LADDER[len(rows) > _LADDER]
        guesses = [(min(first + k // 2, h) - k, min(first + k // 2, h), h) for k, h in product(lengths, horizons)]
        # The readings may also have come back from an earlier shift, which was then a run of outliers after all.
        guesses += [(onset, first, h) for onset, h in product(self._onsets, horizons) if onset >= rows[0]]
        modes = self._modes(window, stretch, guesses)
        evidence = _beyond(_FAR, window, modes)

        best = np.array([evidence[modes.starts.horizon == h].max() for h in horizons])
        is_decided = np.append(False, np.cumsum(best > _DECISIVE)[:-1] >= 2)
        horizons, best = horizons[~is_decided], best[~is_decided]
        is_settled = horizons[-1] >= stretch.last or best[-1] > _DECISIVE
        last_row = int(horizons[-1]) if is_settled else stretch.last
        if best.max() < _PROMISING:
            return _Finding({}, np.empty(0), last_row, is_settled)

        promising = _chosen(
            window, modes, np.where(modes.starts.horizon <= horizons[-1], evidence, -np.inf), _PROMISING
        )
        guesses = [(a, b, h) for a, b, h, _ in np.array(modes.starts).T[promising]]
        for horizon in {horizons[np.argmax(best >= _PROMISING)], horizons[np.argmax(best)], horizons[-1]}:
            k = np.argmax(np.where(modes.starts.horizon == horizon, evidence, -np.inf))
            leaves, arrives = modes.starts.leaves[k], modes.starts.arrives[k]
            guesses += _nearby_guesses(first, arrives - leaves, horizon)
        # The rows in between are filtered too, along the same path or along one that stays behind.
        for horizon in np.linspace(first, horizons[-1], _MOST_HORIZONS).round().astype(int):
            guesses += [(leaves, min(arrives, horizon), horizon), (first, horizon + 1, horizon)]
        modes = self._modes(window, stretch, guesses)
        if _beyond(_FAR, window, modes).max() < _RELEVANT:
            return _Finding({}, np.empty(0), last_row, is_settled)
        chosen = _chosen(window, modes, _beyond(_ALIKE, window, modes), _RELEVANT)
        twists, best_path = _twists(window, modes, chosen)
        return _Finding(twists, best_path, last_row, is_settled and self._holds(window, modes, chosen, stretch))

    def _holds(self, window: Window, modes: Modes, chosen: Integers, stretch: Stretch) -> bool:
        """Tells whether the search can have found all that matters."""
        telling = chosen[modes.evidence[chosen] > _TELLING]
        begins_far = np.any(window.distances(modes)[:2, telling] > _OUT_OF_REACH)
        centres = {self._problem.system.distributions[j].centre for j in stretch.readings}
        may_part = len(centres) > 1 and len(telling) > 0  # each reading could be met at a time of its own
        return not (may_part or (begins_far and not self._problem.series.from_the_prior[window.rows[0]]))

    def _modes(self, window: Window, stretch: Stretch, guesses: list[tuple[int, int, int]]) -> Modes:
        centres = (self._problem.system.distributions[j].centre for j in stretch.readings)
        sides = [0] if all(centre.op is Op.STATE for centre in centres) else [-1, 1]
        starts = {(max(a, window.rows[0]), b, h, side) for (a, b, h), side in product(guesses, sides)}
        self._seconds += _SECONDS_FOR_A_ROW * len(window.rows)
        return window.search(Starts(*np.array(sorted(starts)).T), stretch.readings, self._heartbeat)

    def _particles_for(self, count: int) -> Particles:
        design = replace(self._design, members=(count,), matched=False, guided=False)
        return Particles(self._program, design, range(1), self._stop)


def _nearby_guesses(onset: int, length: int, horizon: int) -> list[tuple[int, int, int]]:
    """Paths that ignore about so many rows are about equally likely, wherever those lie across the onset."""
    lengths = {max(length - 1, 0), length + 1, *np.round(length * np.array([0.7, 0.85, 1, 1.15, 1.3])).astype(int)}
    arrivals = [(k, np.unique(np.linspace(-1, k + 1, _MOST_POSITIONS).round()).astype(int) + onset) for k in lengths]
    return [(arrives - k, arrives, horizon) for k, rows in arrivals for arrives in rows if arrives <= horizon]


def _beyond(distance: float, window: Window, modes: Modes) -> Floats:
    """Returns the log-evidences, with minus infinity for the modes that stay nearer to the run's predictions."""
    return np.where(np.any(window.distances(modes) > distance, axis=0), modes.evidence, -np.inf)


def _chosen(window: Window, modes: Modes, evidence: Floats, least_evidence: float) -> Integers:
    """Returns the distinct modes that matter at their horizon. One serves for those with the same path so far."""
    horizons = modes.starts.horizon
    beside_the_best = evidence - np.max(np.where(horizons == horizons[:, None], evidence, -np.inf), axis=1)
    candidates = np.flatnonzero((evidence > least_evidence) & (beside_the_best > _BESIDE_THE_BEST))
    chosen: list[int] = []
    for k in candidates[np.lexsort([-evidence[candidates], -horizons[candidates]])].tolist():
        so_far = slice(horizons[k] - window.rows[0] + 2)
        distances = window.apart(modes.path[so_far, chosen], modes.path[so_far, [k]], modes.deviation[so_far, [k]])
        if not np.any(distances.max(axis=0) < _ALIKE):
            chosen.append(k)
    return np.array(sorted(chosen, key=lambda k: -beside_the_best[k])[:_MOST_MODES], dtype=int)


def _twists(window: Window, modes: Modes, chosen: Integers) -> tuple[dict[int, Twist], Floats]:
    """A mode twists the rows from where it leaves the particles to its horizon. Also returns the best one's path."""
    if not len(chosen):
        return {}, np.empty(0)
    distances, horizons = window.distances(modes)[1:, chosen], modes.starts.horizon[chosen]
    # Ordinary rows lie a deviation or two from their predictions too, so only the approach to a far row counts.
    is_near = np.logical_and.accumulate(distances < np.minimum(distances.max(axis=0), _FAR)) & (distances < _NOTICEABLE)
    firsts = np.max(np.where(is_near, window.rows[:, None], window.rows[0]), axis=0)
    twists = {
        row: twist.of(chosen[(firsts <= row) & (row <= horizons)])
        for row, twist in zip(window.rows.tolist(), modes.twists, strict=True)
        if np.any((firsts <= row) & (row <= horizons))
    }
    best = chosen[np.lexsort([modes.evidence[chosen], horizons])[-1]]
    return twists, modes.path[np.array(list(twists)) - window.rows[0] + 1, best]
