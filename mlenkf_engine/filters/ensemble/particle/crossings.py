"""Chooses the modes that twist the particles around one stretch of surprising readings.

A first search takes a few lengths of crossing, each centred on the stretch's first row, and a few horizons. Most
stretches are only outliers, and end there. A second search tries the crossings near the best ones. A mode matters if it
holds some of the posterior at its horizon, since every row is filtered with the readings up to its own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple, TypeAlias

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.filters.ensemble.particle.modes import Modes, Starts, Window
from mlenkf_engine.filters.ensemble.particle.surprises import Stretch
from mlenkf_engine.filters.ensemble.twists import Twist
from mlenkf_engine.kernels.operations import Op
from mlenkf_engine.problem.problem import Problem

_LADDER = np.array([0, 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128])  # of horizons, and of ignored rows
LONGEST_REACH = int(_LADDER[-1])
_MOST_POSITIONS, _MOST_HORIZONS, _MOST_MODES = 12, 12, 40
# These are log-evidences. A far mode with a weight of 1e-6 may still hold much of a variance.
_PROMISING, _RELEVANT, _TELLING, _DECISIVE = -30, -16, -10, 15
_BESIDE_THE_BEST = -6
_NOTICEABLE, _ALIKE, _FAR, _OUT_OF_REACH = 0.5, 1.5, 2.5, 3.5  # in deviations

Guess: TypeAlias = tuple[int, int, int]  # the first three fields of a start


class Finding(NamedTuple):
    last_row: int  # that it has dealt with
    is_complete: bool
    twists: dict[int, Twist]
    best_path: Floats = np.empty(0)  # (rows of the twists, d)


@dataclass(frozen=True)
class Crossings:
    problem: Problem
    window: Window
    stretch: Stretch
    heartbeat: Callable[[], None]

    def find(self, earlier_onsets: list[int]) -> Finding:
        """`earlier_onsets` are the first rows of other shifts. The readings may have come back from one of those."""
        window, first, last = self.window, self.stretch.first, self.stretch.last
        horizons = np.unique(np.minimum([*first + _LADDER, last], window.rows[-1]))
        guesses = [(onset, first, h) for onset, h in product(earlier_onsets, horizons) if onset >= window.rows[0]]
        for length, horizon in product(_LADDER[len(window.rows) > _LADDER], horizons):
            arrives = min(first + length // 2, horizon)
            guesses.append((arrives - length, arrives, horizon))
        modes = self._search(guesses)

        evidence = _beyond(_FAR, window, modes)
        best = np.array([evidence[modes.starts.horizon == h].max() for h in horizons])
        is_needed = np.append(0, np.cumsum(best > _DECISIVE)[:-1]) < 2  # the particles go on from a decided crossing
        horizons, best = horizons[is_needed], best[is_needed]
        is_covered = horizons[-1] >= last or best[-1] > _DECISIVE
        is_losing = horizons[-1] == first + LONGEST_REACH and best[-1] <= best[-2]
        finding = Finding(int(horizons[-1]) if is_covered else last, is_covered or is_losing, {})
        if best.max() < _PROMISING:
            return finding

        modes = self._search(self._closer_guesses(modes, horizons, best))
        if _beyond(_FAR, window, modes).max() < _RELEVANT:
            return finding
        chosen = _chosen(window, modes, _beyond(_ALIKE, window, modes), _RELEVANT)
        is_complete = finding.is_complete and self._holds_all_of(modes, chosen)
        return Finding(finding.last_row, is_complete, *_twists(window, modes, chosen))

    def _closer_guesses(self, modes: Modes, horizons: Integers, best: Floats) -> list[Guess]:
        """`best` is the largest evidence of a far mode at each horizon."""
        starts, first = modes.starts, self.stretch.first
        evidence = np.where(starts.horizon <= horizons[-1], _beyond(_FAR, self.window, modes), -np.inf)

        def best_crossing(horizon: int) -> tuple[int, int]:
            k = np.argmax(np.where(starts.horizon == horizon, evidence, -np.inf))
            return starts.leaves[k], starts.arrives[k]

        promising = _chosen(self.window, modes, evidence, _PROMISING)
        guesses = [(starts.leaves[k], starts.arrives[k], starts.horizon[k]) for k in promising]
        for horizon in {horizons[np.argmax(best >= _PROMISING)], horizons[np.argmax(best)], horizons[-1]}:
            leaves, arrives = best_crossing(horizon)
            guesses += _nearby_guesses(first, arrives - leaves, horizon)
        # The rows in between are filtered too, along the same path or along one that stays behind.
        leaves, arrives = best_crossing(horizons[np.argmax(best)])
        for horizon in np.linspace(first, horizons[-1], _MOST_HORIZONS).round().astype(int):
            guesses += [(leaves, min(arrives, horizon), horizon), (first, horizon + 1, horizon)]
        return guesses

    def _holds_all_of(self, modes: Modes, chosen: Integers) -> bool:
        """Tells whether the search can have found all that matters."""
        telling = chosen[modes.evidence[chosen] > _TELLING]
        begins_far = np.any(self.window.distances(modes)[:2, telling] > _OUT_OF_REACH)
        begins_earlier = begins_far and not self.problem.series.from_the_prior[self.window.rows[0]]
        centres = {self.problem.system.distributions[j].centre for j in self.stretch.readings}
        may_part = len(centres) > 1 and len(telling) > 0  # each reading could be met at a time of its own
        return not (begins_earlier or may_part)

    def _search(self, guesses: list[Guess]) -> Modes:
        centres = (self.problem.system.distributions[j].centre for j in self.stretch.readings)
        sides = [0] if all(centre.op is Op.STATE for centre in centres) else [-1, 1]
        starts = {(max(a, self.window.rows[0]), b, h, side) for (a, b, h), side in product(guesses, sides)}
        return self.window.search(Starts(*np.array(sorted(starts)).T), self.stretch.readings, self.heartbeat)


def _nearby_guesses(onset: int, length: int, horizon: int) -> list[Guess]:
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
