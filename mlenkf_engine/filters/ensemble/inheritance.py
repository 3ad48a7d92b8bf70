"""The members with which a continued job begins, taken from those that its parent kept.

In the run that gives the result, each replica goes on from the same replica of the parent. The replicas so stay
independent along a chain, and their spread shows the sampling error of all its jobs. In every other run they begin
from one and the same sample, so that their spread shows only what this job's own rows add.
"""

import math

import numpy as np

from mlenkf_engine.arrays import Floats, Integers
from mlenkf_engine.fields.axis import Cells
from mlenkf_engine.problem.design import Design, GridRun, Purpose, in_whole_vectors
from mlenkf_engine.problem.problem import Problem


def inherited_states(problem: Problem, design: Design, replicas: list[int]) -> Floats:
    """Returns the states (replicas or 1, d, columns) of the design's members."""
    kept, kept_design = _kept_members(problem), parents_design(problem, design)
    if design.purpose is Purpose.RESULT and design.members == kept_design.members:
        return kept[replicas]
    level_zero = kept[..., : kept_design.members[0]]
    if design.purpose is Purpose.RESULT:
        return _repeated(level_zero[replicas], design.members[0])
    segments = 2 * len(design.members) - 1
    return np.tile(_sampled(level_zero, design.members[0]), segments)


def inherited_fields(problem: Problem, design: Design, replicas: list[int]) -> list[tuple[Floats, Cells]]:
    """Returns the values (replicas or 1, F n, columns) for each of the design's grid runs, and the grid of each."""
    kept_runs = parents_design(problem, design).grid_runs()
    kept = _by_grid_run(_kept_members(problem), kept_runs, len(problem.system.variables))
    if design.purpose is Purpose.RESULT:
        return [
            (_repeated(values[replicas], run.members), kept_run.cells)
            for values, kept_run, run in zip(kept, kept_runs, design.grid_runs(), strict=True)
        ]
    finest = max(len(kept_runs) - 2, 0)  # the coarse members of the top level come last
    return [(_sampled(kept[finest], design.members[0]), kept_runs[finest].cells)]


def parents_design(problem: Problem, like: Design) -> Design:
    """Returns the layout of the kept members. They do not depend on the scheme or the step, which are `like`'s."""
    assert problem.context.parent, "only a job that continues another has one"
    if kept := problem.context.parent.ensemble:
        return Design(like.scheme, like.step, kept.members, kept.replicas, like.matched, grid=kept.grid)
    assert problem.design, "a parent that was given its plan hands that on"
    return problem.design


def _kept_members(problem: Problem) -> Floats:
    assert problem.parent_arrays, "only a job that continues another has them"
    return problem.parent_arrays["members"]


def _by_grid_run(kept: Floats, runs: list[GridRun], fields: int) -> list[Floats]:
    """Splits each replica's flat array into the values (replicas, F n, members) of each run."""
    shapes = [(fields * math.prod(run.cells), in_whole_vectors(run.members)) for run in runs]
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    parts = np.split(kept, ends[:-1], axis=1)
    return [
        part.reshape(len(kept), *shape)[..., : run.members]
        for part, shape, run in zip(parts, shapes, runs, strict=True)
    ]


def _repeated(members: Floats, count: int) -> Floats:
    """Copies each replica's members equally often. Their copies part with the first noise.

    If the count is no multiple of theirs, the remainder is picked evenly over the range of the first state.
    """
    have = members.shape[2]
    if count % have:
        order = members[:, :1].argsort(axis=2)
        members = np.take_along_axis(members, order, axis=2)
    places = (2 * np.arange(count) + 1) * have // (2 * count)
    return members[..., _padded(places)]


def _sampled(members: Floats, count: int) -> Floats:
    """Returns one sample (1, rows, columns) from the members of all replicas."""
    replicas, _, have = members.shape
    generator = np.random.default_rng(count)
    chosen = generator.choice(replicas * have, count, replace=count > replicas * have)
    replica, place = np.divmod(_padded(chosen), have)
    return np.asarray(members[replica, :, place].T[None])


def _padded(places: Integers) -> Integers:
    """The kernels step whole vectors, so the last one is filled up with members that are valid too."""
    return np.resize(places, in_whole_vectors(len(places)))
