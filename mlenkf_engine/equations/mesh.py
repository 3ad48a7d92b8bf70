"""The intervals between rows, cut into pieces that no step may straddle."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mlenkf_engine.arrays import Flags, Floats, Integers


@dataclass(frozen=True)
class Mesh:
    """P pieces in time order. They are measured from their interval's start, where the shortest ones are needed."""

    starts: Floats  # (N,), of the interval that ends at each row
    intervals: Floats  # (N,), its length
    rows: Integers  # (P,)
    begins: Floats  # (P,)
    ends: Floats  # (P,)

    @classmethod
    def whole(cls, starts: Floats, intervals: Floats) -> "Mesh":
        """One piece for each interval that has a length."""
        rows = np.flatnonzero(intervals > 0)
        return cls(starts, intervals, rows, np.zeros(len(rows)), intervals[rows])

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def lengths(self) -> Floats:
        return self.ends - self.begins

    @property
    def longest(self) -> float:
        """0 if there are no pieces."""
        return float(self.lengths.max(initial=0))

    @cached_property
    def rounding(self) -> Floats:
        """(P,): times that are this close cannot be told apart."""
        starts = self.starts[self.rows]
        return np.asarray(4 * np.spacing(np.maximum(np.abs(starts), np.abs(starts + self.intervals[self.rows]))))

    @property
    def inner_times(self) -> tuple[Floats, Floats]:
        """Just inside each piece's ends, so that a coefficient may jump exactly there."""
        starts, inset = self.starts[self.rows], np.minimum(self.rounding, self.lengths / 4)
        return starts + self.begins + inset, starts + self.ends - inset

    @cached_property
    def first_pieces(self) -> Integers:
        """(N + 1,): row n has the pieces from entry n up to entry n + 1."""
        return np.searchsorted(self.rows, np.arange(len(self.starts) + 1))

    def take(self, pieces: Flags | slice) -> "Mesh":
        return replace(self, rows=self.rows[pieces], begins=self.begins[pieces], ends=self.ends[pieces])

    def split(self, parts: int) -> "Mesh":
        edges = np.linspace(self.begins, self.ends, parts + 1, axis=1)
        return replace(self, rows=self.rows.repeat(parts), begins=edges[:, :-1].ravel(), ends=edges[:, 1:].ravel())

    def cut_at(self, rows: Integers, offsets: Floats) -> "Mesh":
        """With more cuts, each given by its row and its distance from that interval's start."""
        if not len(rows):
            return self
        rows, begins = np.append(self.rows, rows), np.append(self.begins, offsets)
        order = np.lexsort((begins, rows))
        rows, begins = rows[order], begins[order]
        ends = np.where(np.append(rows[1:] == rows[:-1], False), np.roll(begins, -1), self.intervals[rows])
        return replace(self, rows=rows, begins=begins, ends=ends).take(begins < ends)

    def holding(self, finer: "Mesh") -> Integers:
        """The piece of this mesh in which each piece of a finer one lies."""
        # Complex numbers sort by their real part, and then by the other.
        return np.searchsorted(self.rows + 1j * self.begins, finer.rows + 1j * finer.begins, side="right") - 1
