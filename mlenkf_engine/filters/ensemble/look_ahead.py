"""Looks for paths beyond all particles that later readings will favour, before the particles run.

Under flat tails, a shift of the level looks like a run of outliers to every particle, and their weights stay even. The
paths that explain it leave the readings some rows before the shift, while their weight is still negligible.

A small run goes ahead. Where its readings are surprising, `particle/crossings.py` searches for such paths, and those
that come to hold some of the posterior twist the particles. Then the small run goes again, and sees what follows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.ensemble.batches import Batch
from mlenkf_engine.filters.ensemble.particle.crossings import LONGEST_REACH, Crossings, Finding
from mlenkf_engine.filters.ensemble.particle.members import Particles
from mlenkf_engine.filters.ensemble.particle.modes import Window
from mlenkf_engine.filters.ensemble.particle.surprises import (
    Beliefs,
    Stretch,
    continues_a_run,
    is_too_sharp,
    stretches,
    surprises,
)
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.twists import LookAhead, Twist, may_be_twisted, may_have_flat_tails
from mlenkf_engine.filters.thread_pool import ThreadPool, stoppable
from mlenkf_engine.problem.design import Design, Purpose

_MEMBERS = 431  # a lattice's size
_REACHES = (8, 32, LONGEST_REACH)  # rows on either side of a stretch's first
_SECONDS_FOR_A_ROW, _SHARE_OF_TIME = 0.005, 0.3  # of one window's searches, and of max_seconds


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
            if not may_have_flat_tails(problem) and is_too_sharp(beliefs, surprise):
                break  # guiding mends that, at less cost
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

    def _add(self, stretch: Stretch, finding: Finding) -> None:
        self._onsets.append(stretch.first)
        self._paths |= dict(zip(finding.twists, finding.best_path, strict=True))
        for row, twist in finding.twists.items():
            self._twists[row] = self._twists[row].joined(twist) if row in self._twists else twist

    def _examine(self, beliefs: Beliefs, stretch: Stretch) -> Finding:
        """Widens the window until it holds the modes from their beginning to where they take over."""
        series = self._problem.series
        if self._is_out_of_time or not may_be_twisted(self._problem):
            return Finding(stretch.last, is_complete=False, twists={})
        begin = int(series.firsts[series.numbers[stretch.first]])
        end = int(series.ends[stretch.first]) - series.forecasts
        # Smoothing also needs the rows just after the stretch.
        last = min(stretch.last + (stretch.last - stretch.first) // 2 + 1, end - 1)
        for reach in _REACHES:
            first = max(stretch.first - reach, begin)
            while first > begin and first - 1 in self._twists:  # the run's beliefs there leave out the modes
                first -= 1
            rows = np.arange(first, min(stretch.first + reach, last) + 1)
            window = Window(self._problem, beliefs, rows, self._particles_for)
            finding = Crossings(self._problem, window, stretch, self._heartbeat).find(self._onsets)
            self._seconds += _SECONDS_FOR_A_ROW * len(rows)
            if finding.is_complete or self._is_out_of_time or (first == begin and rows[-1] == last):
                break
        return finding

    def _particles_for(self, count: int) -> Particles:
        design = replace(self._design, members=(count,), matched=False, guided=False)
        return Particles(self._program, design, range(1), self._stop)
