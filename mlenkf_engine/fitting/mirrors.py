"""The images of a point under changes of sign and exchanges of parameters, which are the commonest symmetries.

None is proved from the equations: each is a guess that one trial can judge.
"""

from collections.abc import Collection, Iterable
from itertools import chain, combinations, islice

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.space import Space

_MOST_MIRRORS = 6  # for each parameter


def mirrors_of(space: Space, point: Floats, noise_levels: Collection[str]) -> Floats:
    """(n, coordinates), the simplest first. A series whose image lies beyond the bounds stays where it is."""
    table, columns = space.table(point), range(len(space.names))
    kinds = [(name in noise_levels, name in space.own) for name in space.names]
    signed = [k for k in columns if space.holds(_negated(table, [k])).any()]
    alike = [(i, j) for i, j in combinations(columns, 2) if kinds[i] == kinds[j]]
    tables = chain(
        (_negated(table, [k]) for k in signed),
        (_exchanged(table, [pair]) for pair in alike),
        (_exchanged(table, [first, second]) for first, second in combinations(alike, 2) if not {*first} & {*second}),
        (_negated(table, [*pair]) for pair in combinations(signed, 2)),
    )
    allowed = (np.where(space.holds(each)[:, None], each, table) for each in tables if space.holds(each).any())
    points = [space.point_at(each) for each in islice(allowed, _MOST_MIRRORS * len(columns))]
    return np.reshape(points, (len(points), len(point)))


def _negated(table: Floats, columns: list[int]) -> Floats:
    found = table.copy()
    found[:, columns] *= -1
    return found


def _exchanged(table: Floats, pairs: Iterable[tuple[int, int]]) -> Floats:
    found = table.copy()
    for i, j in pairs:
        found[:, [i, j]] = table[:, [j, i]]
    return found
