"""The pilot's one experiment: two filters on the same Brownian paths, one with steps half as long.

Each has its own gain. Their gap is therefore the bias that halving removes, the gain's part included, and its
spread between replicas is what a level of such pairs adds to the error. The variance of a pair's difference
within one ensemble would miss the gain in both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.batches import cut, most_at_once, run_batch
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.members import Ensemble
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.record import Record
from mlenkf_engine.planning.stiffness import steps_in_time_scales
from mlenkf_engine.planning.target import Target, rms

_LEFT_BY_SQUARE = 0.5  # roughly, of the variance: level 0 matches its draws to the square too, but twins do not
_SIDE_SHARE = 0.02  # deviations and predictions must be right to this share of a deviation, or to the tolerance


class Gap(NamedTuple):
    """Bounds on the root-mean-square over rows of an expected difference."""

    low: Floats
    high: Floats

    @classmethod
    def of(cls, differences: Floats) -> "Gap":
        """From (N, replicas, ...). Products between different replicas hold no sampling variance."""
        count = differences.shape[1]
        with_others = np.mean(differences * (differences.sum(axis=1, keepdims=True) - differences), axis=0) / (
            count - 1
        )
        square = with_others.mean(axis=0)
        jackknife = 2 * with_others.std(axis=0) * (count - 1) ** 0.5 / (count - 2)
        return cls(np.sqrt(np.maximum(square - 2 * jackknife, 0)), np.sqrt(np.maximum(square, 0) + jackknife))


@dataclass(frozen=True)
class Twins:
    """Variances are (d,): of the filtered mean, averaged over rows, times the members."""

    design: Design  # the coarse one's
    variance: Floats  # (d,), of the states
    tolerance: Floats  # (d,)
    gap: Gap  # of the filtered mean
    side_gap: float  # of the deviations and the predicted mean, as a multiple of what is allowed
    coarse_variance: Floats
    fine_variance: Floats
    gap_variance: Floats
    stable: bool
    stiffness: float  # the coarse step, in units of the fastest time scale

    @property
    def size_bias(self) -> Floats:
        """A guess (d,) at the bias times the members, which the run itself checks later.

        It is about one deviation, and less where matched draws leave little variance: none in a linear model.
        """
        return np.sqrt(np.minimum(self.variance, 16 * self.fine_variance))


@dataclass(frozen=True)
class _Twin:
    program: Program
    design: Design
    replicas: range

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Floats:
        """(N, replicas, 4, d): the filtered and the predicted mean and deviation."""
        ensemble = Ensemble(self.program, self.design, self.replicas, stop)
        found = run_batch(ensemble, Record(ensemble, with_statistics=False), stop, report)
        moments = np.stack(
            [found[name] for name in ("mean", "variance", "predicted_mean", "predicted_variance")], axis=2
        )
        moments[:, :, 1::2] = np.sqrt(np.maximum(moments[:, :, 1::2], 0))
        return moments


def run_twins(program: Program, design: Design, crew: Crew) -> Twins:
    parts = cut(program, design)
    tasks = [_Twin(program, replace(design, twin=twin), part) for twin in ("fine", "coarse") for part in parts]
    fine, coarse = np.split(np.concatenate([*crew.run(tasks, most_at_once(program, design))], axis=1), 2, axis=1)
    difference, average = fine - coarse, fine.mean(axis=1)
    tolerance = Target(program.problem).tolerance(average[:, 0], average[:, 1] ** 2)
    deviations = average[:, [1, 3, 3]]
    allowed = np.maximum(_SIDE_SHARE * np.maximum(deviations, np.median(deviations, axis=0)), tolerance)
    sides, last = difference[:, :, 1:] / allowed[:, None], program.problem.series.observed  # forecasts count apart
    # Members that explode between rows are pulled onto each reading, where unstable twins agree perfectly.
    ratios = (coarse[:, :, 3].mean(axis=1) + tolerance) / (average[:, 3] + tolerance)

    def variance(run: Floats) -> Floats:
        return np.asarray(design.members[0] * run[:last, :, 0].var(axis=1, ddof=1).mean(axis=0))

    on_level_zero = _LEFT_BY_SQUARE if design.matched and program.is_scalar else 1
    return Twins(
        design=design,
        variance=rms(average[:last, 1]) ** 2,
        tolerance=tolerance,
        gap=Gap.of(difference[:last, :, 0]),
        side_gap=max(float(Gap.of(part).low.max()) for part in (sides[:last], sides[last:]) if len(part)),
        coarse_variance=variance(coarse) * on_level_zero,
        fine_variance=variance(fine) * on_level_zero,
        gap_variance=variance(difference),
        stiffness=steps_in_time_scales(program.problem, design, average[:, 0], average[:, 1]),
        stable=bool(np.all(rms(np.log(ratios)) < np.log(2))),
    )
