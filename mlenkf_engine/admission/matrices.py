"""Matrices of expressions, in the three spellings that a job allows."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import refusal
from mlenkf_engine.gaussians.covariance import diagonal, is_indefinite, symmetrised
from mlenkf_engine.problem.matrix import SparseMatrix
from mlenkf_engine.symbolic.graph import Expr
from mlenkf_engine.symbolic.parser import parse


def expect_length(items: Sequence[Any], count: int, each: str, field: str) -> None:
    if len(items) != count:
        raise refusal(field, f"has {len(items)} entries but needs {count}, one for each {each}")


def parse_matrix(
    source: Any, size: int, each: str, names: Mapping[str, Expr], field: str, square: bool = True
) -> SparseMatrix:
    """One entry stands for a multiple of the identity, and a flat list for the diagonal."""
    columns = size
    if not isinstance(source, list):
        entries = dict.fromkeys(((i, i) for i in range(size)), parse(source, names, field))
    elif not (source and isinstance(source[0], list)):
        expect_length(source, size, each, field)
        entries = {(i, i): parse(entry, names, f"{field}[{i}]") for i, entry in enumerate(source)}
    else:
        expect_length(source, size, each, field)
        columns = size if square else max(len(source[0]), 1)
        entries = {}
        for i, row in enumerate(source):
            expect_length(row, columns, each if square else "Brownian motion", f"{field}[{i}]")
            entries |= {(i, j): parse(entry, names, f"{field}[{i}][{j}]") for j, entry in enumerate(row) if entry}
    return SparseMatrix((size, columns), {place: entry for place, entry in entries.items() if not entry.equals(0)})


def checked_variances(variances: Floats, field: str, place: Callable[[int], str] = lambda _: "") -> Floats:
    """The same as `checked_covariances`, for the diagonals (n, k) alone."""
    checked_covariances(variances.reshape(-1, 1, 1), field, lambda entry: place(entry // variances.shape[1]))
    return variances


def checked_covariances(matrices: Floats, field: str, place: Callable[[int], str] = lambda _: "") -> Floats:
    """Refuses a stack (n, k, k) that holds anything but covariances. `place` words where one of them applies."""
    variances = diagonal(matrices)
    if np.count_nonzero(matrices) == np.count_nonzero((variances > 0) & (variances < np.inf)):
        return matrices
    finite = np.isfinite(matrices).all(axis=(1, 2))
    matrices = np.where(np.isfinite(matrices), matrices, 0)
    lopsided = ~np.isclose(matrices, matrices.mT, rtol=1e-6, atol=0)
    scale = np.sqrt(np.abs(diagonal(matrices)))
    lopsided &= np.abs(matrices - matrices.mT) > 1e-12 * scale[:, :, None] * scale[:, None, :]
    for faulty, message in [
        (~finite, "is not finite{}; check its expressions"),
        (lopsided.any(axis=(1, 2)), "is not symmetric{}; give entry [i][j] the value of [j][i]"),
        (
            is_indefinite(symmetrised(matrices)),
            "is not positive semi-definite{}; variances must not be negative, nor correlations beyond 1",
        ),
    ]:
        if faulty.any():
            raise refusal(field, message.format(place(int(faulty.argmax()))))
    return symmetrised(matrices)
