"""Sparse linear systems whose entries are graphs, so that every member solves its own."""

from collections.abc import Sequence
from typing import TypeAlias

from mlenkf_engine.symbolic.graph import ZERO, Expr, add_up

SparseRows: TypeAlias = list[dict[int, Expr]]


def product(matrix: SparseRows, vector: Sequence[Expr]) -> list[Expr]:
    return [add_up(entry * vector[j] for j, entry in row.items()) for row in matrix]


def elimination_size(patterns: Sequence[int]) -> tuple[int, int]:
    """The products in a factorisation and in one solve, given a bit for each entry of each row."""
    rows, factorising = list(patterns), 0
    for k in range(len(rows)):
        right = rows[k] >> (k + 1) << (k + 1)
        for i in range(k + 1, len(rows)):
            if rows[i] >> k & 1:
                rows[i] |= right
                factorising += right.bit_count() + 1
    return factorising, sum(row.bit_count() for row in rows)


class LowerUpper:
    """Gaussian elimination without pivoting, since all members run the same operations."""

    def __init__(self, matrix: SparseRows) -> None:
        self._lower: SparseRows = [{} for _ in matrix]
        self._upper: SparseRows = [dict(row) for row in matrix]
        self._inverse_pivots: list[Expr] = []
        for k, pivot_row in enumerate(self._upper):
            self._inverse_pivots.append(1 / pivot_row.pop(k))
            for lower, row in zip(self._lower[k + 1 :], self._upper[k + 1 :], strict=True):
                if k in row:
                    lower[k] = row.pop(k) * self._inverse_pivots[k]
                    row |= {j: row.get(j, ZERO) - lower[k] * entry for j, entry in pivot_row.items()}

    def solve(self, vector: Sequence[Expr]) -> list[Expr]:
        x = list(vector)
        for i, row in enumerate(self._lower):
            for j, entry in row.items():
                x[i] -= entry * x[j]
        for i in reversed(range(len(x))):
            for j, entry in self._upper[i].items():
                x[i] -= entry * x[j]
            x[i] *= self._inverse_pivots[i]
        return x
