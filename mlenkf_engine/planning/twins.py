"""The planner's one experiment: two filters on the same Brownian paths, one with steps half as long.

Each has its own gain. Their gap is therefore the bias that halving removes, the gain's part included, and its
spread between replicas is what a level of such pairs adds to the error. The variance of a pair's difference
within one ensemble would miss the gain in both.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats
from mlenkf_engine.ensemble.batches import Batch, cut, most_at_once
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.solver import Solver
from mlenkf_engine.equations.schemes import EXACT
from mlenkf_engine.planning.errors import Summary
from mlenkf_engine.planning.promises import Promise, Promises, judged
from mlenkf_engine.planning.stiffness import steps_in_time_scales
from mlenkf_engine.planning.target import rms

_LEFT_BY_SQUARE = 0.5  # roughly, of the variance: level 0 matches its draws to the square too, but twins do not
_SURELY_STABLE = 0.75  # time scales in a step
_MOST_ENTRIES = 2048  # that are used to count the independent ones


class Gap(NamedTuple):
    """Bounds (K,) on the expected difference between the twins."""

    low: Floats
    high: Floats


@dataclass(frozen=True)
class Twins:
    """Arrays are (K,), in units of what is allowed. Variances are averaged over rows, and times the members."""

    design: Design  # the coarse one's
    coarse: Summary
    fine_averages: Arrays
    promises: Promises
    gap: Gap
    coarse_variance: Floats
    fine_variance: Floats
    gap_variance: Floats
    freedom: Floats  # over how many independent entries a sampling error averages
    stable: bool
    stiffness: float  # the coarse step, in units of the fastest time scale

    def between(self, coarse_share: float) -> Summary:
        """What a run of this size would give with steps between the twins'."""
        fine, coarse = self.fine_averages, self.coarse.averages
        return self.coarse._replace(averages={k: fine[k] + coarse_share * (coarse[k] - fine[k]) for k in fine})

    @property
    def state_variance(self) -> Floats:
        """(d,), of the states themselves, in units of the tolerance."""
        rows = self.promises.each[0].rows
        return np.asarray(
            np.maximum(self.coarse.averages["variance"][rows].mean(axis=0), 0) / self.promises.tolerance**2
        )

    @property
    def size_bias(self) -> float:
        """A guess at the means' bias times the members, which the run itself checks later.

        It is about one deviation, and less where matched draws leave little variance: none in a linear model.
        """
        spread = self.state_variance
        return float(np.sqrt(np.minimum(spread, 16 * self.fine_variance[: len(spread)]).max()))


@dataclass(frozen=True)
class _Twin:
    batch: Batch

    def __call__(self, stop: Flags, report: Callable[[float], None]) -> Arrays:
        """The judged arrays, as (twins, replicas, N, ..., k). The exact scheme needs no second twin."""
        found, replicas = judged(self.batch(stop, report)), len(self.batch.replicas)
        return {
            name: v.swapaxes(0, 1).reshape(v.shape[1] // replicas, replicas, len(v), *v.shape[2:])
            for name, v in found.items()
        }


def run_twins(solver: Solver, design: Design) -> Twins:
    program, edges = solver.program, solver.edges(replace(design, twins=False))
    tasks = [_Twin(Batch(program, design, part, edges)) for part in cut(program, design)]
    parts = list(solver.crew.run(tasks, most_at_once(program, design)))
    both = {name: np.concatenate([part[name] for part in parts], axis=1) for name in parts[0]}
    coarse, fine = ({name: values[twin] for name, values in both.items()} for twin in (0, -1))
    average = {name: values.mean(axis=0) for name, values in fine.items()}
    promises, summary = Promises(program.problem, average), Summary.of_replicas(coarse, design.members[0])
    low, high, *variances, freedom = promises.gather(lambda promise: _compare(promise, fine, coarse))

    is_squared = design.matched and program.is_scalar and design.scheme != EXACT
    coarse_variance, fine_variance, gap_variance = design.members[0] * np.array(variances)
    # Members that explode between rows are pulled onto each reading, where unstable twins agree perfectly.
    floor = promises.tolerance**2
    ratios = (np.abs(summary.averages["predicted_variance"]) + floor) / (np.abs(average["predicted_variance"]) + floor)
    stiffness = steps_in_time_scales(program, design, average)
    return Twins(
        design=design,
        coarse=summary,
        fine_averages=average,
        promises=promises,
        gap=Gap(low, high),
        coarse_variance=coarse_variance * (_LEFT_BY_SQUARE if is_squared else 1),
        fine_variance=fine_variance * (_LEFT_BY_SQUARE if is_squared else 1),
        gap_variance=gap_variance,
        freedom=freedom,
        stiffness=stiffness,
        stable=stiffness < _SURELY_STABLE or bool(np.all(rms(np.log(ratios)) < np.log(4))),
    )


def _compare(promise: Promise, fine_run: Arrays, coarse_run: Arrays) -> Floats:
    """(6, k): the gap's two bounds, the variances of coarse, fine and their difference, and the freedom."""
    fine, coarse = promise.scaled_by_replica(fine_run), promise.scaled_by_replica(coarse_run)
    runs = np.array([coarse, fine, fine - coarse])
    _, count, entries, _ = runs.shape
    means = runs.sum(axis=1) / count
    centred = runs - means[:, None]
    variances = np.einsum("trek,trek->tek", centred, centred) / (count - 1)

    # Products between different replicas hold no sampling variance, so they give the gap's mean square.
    with_others = np.einsum("rek,rek->rk", runs[2], count * means[2] - runs[2]) / (entries * (count - 1))
    square = with_others.sum(axis=0) / count
    jackknife = 2 * rms(with_others - square) * (count - 1) ** 0.5 / (count - 2)
    low, high = np.sqrt(np.maximum(square - 2 * jackknife, 0)), np.sqrt(np.maximum(square, 0) + jackknife)
    if not promise.pooled:
        worst, noise = _worst_entry(runs[2])
        low, high = np.maximum(low, worst - 3 * noise), np.maximum(high, worst)
    return np.array(
        [low, high, *variances.sum(axis=1) / entries, _freedom(centred[1, :, :: entries // _MOST_ENTRIES + 1])]
    )


def _worst_entry(gaps: Floats) -> tuple[Floats, Floats]:
    """Its size (k,) and standard error, from (replicas, entries, k).

    The largest of many noisy entries is too large. So each replica is read at the entry that the others choose.
    """
    others = gaps.sum(axis=0) - gaps
    chosen = np.abs(others).argmax(axis=1)[:, None]
    found = np.take_along_axis(gaps * np.sign(others), chosen, axis=1)[:, 0]
    return found.mean(axis=0), found.std(axis=0) / (len(found) - 1) ** 0.5


def _freedom(centred: Floats) -> Floats:
    """(tr C)^2 / tr C^2 for the covariance C between entries, from replicas (count, entries, k) and without bias."""
    n, by_check = len(centred) - 1, centred.transpose(2, 0, 1)
    products = by_check @ by_check.mT
    products /= np.einsum("kii->k", products)[:, None, None] + 1e-300
    square = n**2 / ((n + 2) * (n - 1)) * (np.einsum("kij,kij->k", products, products) - 1 / n)
    return np.asarray(np.clip(1 / np.maximum(square, 1e-9) - 2 / n, 1, centred.shape[1]))
