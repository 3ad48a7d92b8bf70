"""Stacks of covariance matrices (..., k, k).

Eigenvalues are taken after scaling to unit variances, so that no answer depends on a variable's unit.
"""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats


def diagonal(matrices: Floats) -> Floats:
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def _scaled(matrices: Floats) -> tuple[Floats, Floats]:
    scale = np.sqrt(np.abs(diagonal(matrices)))
    divisor = np.where(scale > 0, scale, 1)
    return scale, matrices / divisor[..., :, None] / divisor[..., None, :]


def square_root(matrices: Floats) -> Floats:
    """A factor F with F F' the matrix less its negative eigenvalues."""
    scale, scaled = _scaled(matrices)
    if np.count_nonzero(matrices) == np.count_nonzero(scale):
        return np.sqrt(np.maximum(matrices, 0))
    values, vectors = np.linalg.eigh(scaled)
    values[values < 1e-15 * matrices.shape[-1]] = 0  # rounding noise, whose root would be far larger
    root = scale[..., :, None] * vectors * np.sqrt(values)[..., None, :]
    # The same root for a diagonal matrix, whatever else is in its stack.
    is_diagonal = np.count_nonzero(matrices, axis=(-2, -1)) == np.count_nonzero(scale, axis=-1)
    return np.where(np.asarray(is_diagonal)[..., None, None], np.sqrt(np.maximum(matrices, 0)), root)


def as_square(root: Floats) -> Floats:
    """A root (..., d, d) of the same covariance as one with more columns."""
    return np.asarray(np.linalg.qr(root.mT, mode="r")).mT


def is_indefinite(matrices: Floats, slack: float = 1e-9) -> Flags:
    scale, scaled = _scaled(matrices)
    varies_with_a_constant = ((scale == 0) & (matrices != 0).any(axis=-1)).any(axis=-1)
    if np.count_nonzero(matrices) == np.count_nonzero(scale):
        return np.asarray((diagonal(matrices) < 0).any(axis=-1))
    return np.asarray((np.linalg.eigvalsh(scaled)[..., 0] < -slack) | varies_with_a_constant)


def positive_projector(matrices: Floats) -> Floats:
    """P such that matrix P is the matrix less its negative eigenvalues."""
    scale, scaled = _scaled(matrices)
    scale = np.where(scale > 0, scale, 1)
    values, vectors = np.linalg.eigh(scaled)
    projector: Floats = (vectors * (values >= 0)[..., None, :]) @ vectors.mT
    return projector / scale[..., :, None] * scale[..., None, :]


def symmetrised(matrices: Floats) -> Floats:
    return matrices / 2 + matrices.mT / 2


def drop_negative_eigenvalues(matrices: Floats) -> Floats:
    """Of a stack. A matrix that has none is returned as it is."""
    repaired = symmetrised(matrices)
    faulty = is_indefinite(repaired, slack=1e-14)
    if faulty.any():
        root = square_root(repaired[faulty])
        repaired[faulty] = symmetrised(root @ root.mT)
    return repaired


def symmetric_root(matrices: Floats) -> Floats:
    """A factor like that of `square_root` which changes continuously with the matrix, as eigenvectors do not."""
    scale, scaled = _scaled(np.nan_to_num(matrices))
    values, vectors = np.linalg.eigh(scaled)
    return np.asarray(scale[..., :, None] * (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.mT)
