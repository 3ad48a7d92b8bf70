"""One thing that `met` promises of a result, and the limits that promises share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Floats, RowIndex

DEVIATION_SHARE = 0.05  # by which a standard deviation may be off
VARIANCE_SHARE = 1 - (1 - DEVIATION_SHARE) ** 2  # the same for its square
PROBABILITY = 0.02  # by which a probability may be off
_FAINT_SHARE = 1 / 4  # of a field's average variance on a row
ROUNDING = 1e-12  # of a value: a smaller spread cannot be told from none


@dataclass(frozen=True)
class Promise:
    """It gives k checks: one for each state, reading or expectation."""

    subject: str  # in a message, with {} for what it is of
    names: Sequence[str]  # k
    quantity: str  # the name of the array (N, ..., k) that it is about
    rows: RowIndex
    allowed: Floats  # the error; it broadcasts to (rows, ..., k)
    pooled: bool = False  # it holds for the root-mean-square over rows, and otherwise for each entry
    by_tolerance: bool = False  # the job chose the limit
    # The bias (k,) of a replica with so many members, over what is allowed. If None, runs of two sizes measure it.
    size_bias: Callable[[int], Floats] | None = None
    points: int = 1  # so many neighbours on the array's last axis are entries of one check: a field's points

    @property
    def is_of_a_variance(self) -> bool:
        return self.quantity.endswith("variance")

    def scaled(self, errors: Floats) -> Floats:
        """(entries, k) in units of what is allowed, from (N, ..., k)."""
        return np.asarray(self.scaled_by_replica(errors[None])[0])

    def scaled_by_replica(self, errors: Floats) -> Floats:
        """(replicas, entries, k), from (replicas, N, ..., k)."""
        scaled, checks = errors[:, self.rows] / self.allowed, len(self.names)
        if self.points > 1:
            scaled = scaled.reshape(len(errors), -1, checks, self.points).swapaxes(2, 3)
        return scaled.reshape(len(errors), -1, checks)


def over_points(values: Floats, points: int) -> Floats:
    """(..., d), with each point of a field given that field's average."""
    if points == 1:
        return values
    return np.asarray(values.reshape(*values.shape[:-1], -1, points).mean(axis=-1).repeat(points, axis=-1))


def as_judged(variance: Floats, points: int) -> Floats:
    """A field's variance falls to 0 towards a given value, and ahead of a front. There it counts as larger."""
    return variance if points == 1 else np.maximum(variance, _FAINT_SHARE * over_points(variance, points))
