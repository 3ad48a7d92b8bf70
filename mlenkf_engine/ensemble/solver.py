"""Runs a design's replicas and gathers what they found."""

import math
import time
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.crew import Crew
from mlenkf_engine.ensemble.batches import Batch, cut, worth_threads
from mlenkf_engine.ensemble.design import Design
from mlenkf_engine.ensemble.program import Program
from mlenkf_engine.ensemble.scout import Scout
from mlenkf_engine.ensemble.tally import Tally
from mlenkf_engine.result import Level


@dataclass(frozen=True)
class Solution:
    design: Design
    tally: Tally
    edges: Floats | None


def solve(
    program: Program, design: Design, crew: Crew, so_far: Solution | None = None, deadline: float = math.inf
) -> Solution:
    """`so_far` holds the design's first replicas. Past the deadline, two replicas are enough."""
    tally, edges = (so_far.tally, so_far.edges) if so_far else (None, None)
    if not so_far and design.streams == 0 and (bins := program.problem.job.statistics.histogram_bins):
        [edges] = crew.run([Scout(program, design, bins)])
    batches = [
        Batch(program, design, replicas, edges) for replicas in cut(program, design, tally.count if tally else 0)
    ]
    with closing(crew.run(batches, together=worth_threads(program, design))) as tallies:
        for found in tallies:
            tally = tally + found if tally else found
            if tally.count >= 2 and time.monotonic() > deadline:
                break
    assert tally, "a design has at least one replica"
    return Solution(replace(design, replicas=tally.count), tally, edges)


def describe_levels(program: Program, solution: Solution) -> list[Level]:
    found = solution.tally.averages
    means = found.get("level_mean", found["mean"][:, None])
    variances = found.get("level_variance", solution.tally.variance.sum(axis=1, keepdims=True))
    steps = solution.design.steps(program.problem.series).sum()
    lengths = np.hypot.reduce(means.swapaxes(0, 1).reshape(means.shape[1], -1), axis=1) / len(means) ** 0.5
    return [
        Level(variance=variance, mean=length, cost=steps * cost)
        for variance, length, cost in zip(variances.mean(axis=0), lengths, solution.design.level_costs(), strict=True)
    ]
