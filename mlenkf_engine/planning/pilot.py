"""The planner's one experiment: two coupled filters on the same Brownian paths, one with steps half as long.

Each has its own gain. Their gap is therefore the bias that halving removes, the gain's part included, and its
spread between replicas is what a level of such pairs adds to the error. The variance of a pair's difference
within one ensemble would miss the gain in both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.filters.angles import aligned, periods_by_name
from mlenkf_engine.filters.ensemble.batches import Batch, cut, run_batches
from mlenkf_engine.filters.ensemble.particle.averages import as_parts_of_one
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.solver import Solver
from mlenkf_engine.filters.promise import Promise
from mlenkf_engine.filters.target import rms
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.gap import Comparison, Gap, compare
from mlenkf_engine.planning.promises import Promises, judged
from mlenkf_engine.planning.sizing import Sizing
from mlenkf_engine.planning.stiffness import steps_in_time_scales
from mlenkf_engine.problem.design import Design

_LEFT_BY_SQUARE = 0.5  # roughly, of the variance: level 0 matches its draws to the square too, but a pilot does not
_NO_VARIANCE = 1e-8
_SURELY_STABLE = 0.75  # time scales in a step
_UNSTABLE_RATIO = 4  # between the two filters' predicted variances
_BIAS_OVER_ERROR = 4  # a replica's bias times its members is at most so many times its error times their root


@dataclass(frozen=True)
class PilotRun:
    """Arrays are (K,). A variance is that of one unsorted replica's estimate, times its members."""

    design: Design  # the coarse filter's
    coarse: Summary
    fine_averages: Arrays
    promises: Promises
    gap: Gap
    coarse_variance: Floats
    fine_variance: Floats
    gap_variance: Floats
    degrees_of_freedom: Floats
    stiffness: float = 0  # the coarse step, in units of the fastest time scale
    is_stable: bool = True

    def between(self, coarse_share: float) -> Summary:
        """What a run of this size would give with steps between those of the two filters."""
        fine, coarse = self.fine_averages, self.coarse.averages
        return self.coarse._replace(averages={k: fine[k] + coarse_share * (coarse[k] - fine[k]) for k in fine})

    @property
    def is_exact(self) -> bool:
        """Tells whether its replicas all agree, as they do with matched draws in a linear model."""
        return bool(self.fine_variance.max() < _NO_VARIANCE)

    @property
    def state_variance(self) -> Floats:
        """Of each state or field itself, in units of the tolerance."""
        variance = self.coarse.averages["variance"][self.promises.observed_rows].mean(axis=0)
        scaled = np.maximum(variance, 0) / self.promises.tolerance**2
        return np.asarray(scaled.reshape(-1, self.promises.points).mean(axis=1))

    @property
    def size_bias(self) -> float:
        """A guess at the means' bias times the members, which the run itself checks later.

        It is about one deviation, and less where matched draws leave little variance: none in a linear model.
        """
        spread = self.state_variance
        of_the_means = self.fine_variance[: len(spread)]
        return float(np.sqrt(np.minimum(spread, _BIAS_OVER_ERROR**2 * of_the_means).max()))


def run_pilot(solver: Solver, design: Design, sizing: Sizing) -> PilotRun:
    program, filters = solver.program, judged_replicas(solver, design, solver.shared(design))
    run = compared(program, design, filters[0], filters[-1])  # with exact steps, one filter is both
    matches_square = design.matched and program.is_scalar and not program.problem.has_particles
    left, of_gap = _LEFT_BY_SQUARE if matches_square and design.scheme != EXACT else 1, 1.0
    if program.sorts(design, design.members[0]):
        left = sizing.with_sorting().gain(design.members[0])
        of_gap = left**0.5  # a gap gains less by sorting
    stiffness = steps_in_time_scales(program, design, run.fine_averages)
    return replace(
        run,
        coarse_variance=run.coarse_variance * left,
        fine_variance=run.fine_variance * left,
        gap_variance=run.gap_variance * of_gap,
        stiffness=stiffness,
        is_stable=stiffness < _SURELY_STABLE
        or _predict_alike(run.coarse.averages, run.fine_averages, run.promises.tolerance),
    )


def compared(
    program: Program, design: Design, coarse: Arrays, fine: Arrays, promises: Promises | None = None
) -> PilotRun:
    """From the judged replicas of two filters. Unless `promises` are given, what is allowed follows from the fine."""
    fine_averages = {name: values.sum(axis=0) / len(values) for name, values in fine.items()}
    promises = promises or Promises(program, fine_averages)

    def of_some(some: list[Promise], checks: slice) -> Floats:
        scaled = (
            np.concatenate([p.scaled_by_replica(run[p.quantity]) for p in some], axis=2) for run in (fine, coarse)
        )
        return np.array(compare(next(scaled), next(scaled), promises.pooled[checks]))

    found, members = Comparison(*promises.gather_in_groups(of_some)), design.members[0]
    return PilotRun(
        design=design,
        coarse=Summary.of_replicas(coarse, members),
        fine_averages=fine_averages,
        promises=promises,
        gap=Gap(found.gap_low, found.gap_high),
        coarse_variance=members * found.coarse_variance,
        fine_variance=members * found.fine_variance,
        gap_variance=members * found.gap_variance,
        degrees_of_freedom=found.degrees_of_freedom,
    )


def judged_replicas(solver: Solver, design: Design, shared: Arrays) -> list[Arrays]:
    """The judged arrays (replicas, N, ..., k) of each filter of the design, the coarse one first."""
    program = solver.program

    def by_filter(replicas: range, stop: Flags, report: Callable[[float], None]) -> Arrays:
        found = judged(Batch(program, design, replicas, shared)(stop, report), program.statistics)
        leading = design.filters_in_a_replica, len(replicas), len(program.series)
        return {name: values.swapaxes(0, 1).reshape(*leading, *values.shape[2:]) for name, values in found.items()}

    batches = [partial(by_filter, replicas) for replicas in cut(program, design)]
    parts = list(run_batches(solver.pool, program, design, batches))
    whole = (
        {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]} if parts[1:] else parts[0]
    )
    whole = aligned(whole, {name: values[0, 0] for name, values in whole.items()}, periods_by_name(program.system))
    filters = [{name: values[k] for name, values in whole.items()} for k in range(design.filters_in_a_replica)]
    return [as_parts_of_one(program.problem, each) for each in filters] if program.problem.has_particles else filters


def _predict_alike(coarse: Arrays, fine: Arrays, tolerance: Floats) -> bool:
    """Members that explode between rows are pulled onto each reading, where unstable filters agree perfectly."""
    of_coarse, of_fine = (np.abs(run["predicted_variance"]) + tolerance**2 for run in (coarse, fine))
    return bool(np.all(rms(np.log(of_coarse / of_fine)) < np.log(_UNSTABLE_RATIO)))
