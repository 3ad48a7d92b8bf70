"""The ensemble transform update, which perturbs no reading. With a taper it is the local one of Hunt and others.

There are M members, on one level. With X the states' deviations from their mean, and Y those of the predicted readings
over the root of (M - 1) R:

    A = I + Y' Y,    mean <- mean + X A^-1 Y' R^-1/2 (y - mean of h) / sqrt(M - 1),    X <- X A^-1/2 Q

Q is a random rotation that keeps the mean. Without it, a nonlinear model leaves most of the spread to a few members.
"""

import math

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.filters.ensemble.marginal_scores import marginal_scores
from mlenkf_engine.filters.ensemble.members import Ensemble
from mlenkf_engine.filters.ensemble.readings import Reading
from mlenkf_engine.filters.ensemble.tapered import factor_readings
from mlenkf_engine.filters.ensemble.work import MOST_ROTATED
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels.local import transform_locally
from mlenkf_engine.problem.taper import Taper


def square_root_update(
    ensemble: Ensemble, row: int, reading: Reading, taper: Taper | None, outlier_sigma: float
) -> ReadingScores:
    m, count = ensemble.rows.readings, ensemble.design.members[0]
    if taper:
        scores, used, _, _ = factor_readings(ensemble, row, reading, taper, outlier_sigma)
    else:
        scores, used = marginal_scores(ensemble, row, reading, outlier_sigma)
    if reading.is_missing:
        return scores

    innovation = np.where(used, reading.value - scores.prediction, 0)[..., None]
    predicted = ensemble.deviations(ensemble.members[:, :m]) * used[..., None] / math.sqrt(count - 1)
    predicted, innovation, log_deviations = _whitened(reading, used, predicted, innovation)
    states, deviations = ensemble.values, ensemble.deviations(ensemble.values)
    states -= deviations
    if taper:
        each = zip(deviations, predicted, innovation, strict=True)
        moves = np.array([transform_locally(x, y, d[:, 0].copy(), *taper.of_states) for x, y, d in each])[..., None]
    else:
        moves, misfit = _transform(deviations, predicted, innovation)
        shares = misfit[:, None] / np.maximum(used.sum(axis=1, keepdims=True), 1)
        scores.log_likelihood[:] = np.where(used, -log_deviations - (shares + np.log(2 * np.pi)) / 2, 0)
    for replica, own in enumerate(deviations):
        _rotate(own[:, :count], ensemble.generator(replica, row))
    states += moves / math.sqrt(count - 1) + deviations
    return scores


def _whitened(reading: Reading, used: Flags, predicted: Floats, innovation: Floats) -> tuple[Floats, Floats, Floats]:
    """Both over a root of R, taken among the readings that are used, and the logarithm of that root's diagonal."""
    if reading.noise.ndim == 1:
        deviations = np.sqrt(np.where(used, reading.noise, 1))
        return predicted / deviations[..., None], innovation / deviations[..., None], np.log(deviations)
    root = np.linalg.cholesky(np.where(used[:, None] & used[..., None], reading.noise, np.eye(used.shape[1])))
    predicted, innovation = (np.asarray(np.linalg.solve(root, each)) for each in (predicted, innovation))
    return predicted, innovation, np.log(diagonal(root))


def _transform(deviations: Floats, predicted: Floats, innovation: Floats) -> tuple[Floats, Floats]:
    """In place, by Y = U diag(s) V'. Returns X A^-1 Y' d, and d' S^-1 d + log det S for S = I + Y Y'."""
    left, singular, right = np.linalg.svd(predicted, full_matrices=False)
    along, seen, growth = deviations @ right.mT, left.mT @ innovation, 1 + singular[..., None] ** 2
    deviations += along @ ((growth**-0.5 - 1) * right)
    unseen = np.sum((innovation - left @ seen) ** 2, axis=(1, 2))
    return along @ (singular[..., None] / growth * seen), unseen + np.sum(
        seen**2 / growth + np.log(growth), axis=(1, 2)
    )


def _rotate(deviations: Floats, generator: np.random.Generator) -> None:
    count = deviations.shape[1]
    for group in np.array_split(generator.permutation(count), math.ceil(count / MOST_ROTATED)):
        # Two orthonormal bases that begin with the constant vector: a fixed one, and a uniformly random one.
        columns = np.stack([np.eye(len(group)), generator.standard_normal((len(group), len(group)))])
        columns[..., 0] = 1
        bases, triangles = np.linalg.qr(columns)
        fixed, random = bases * np.sign(diagonal(triangles))[:, None]
        deviations[:, group] = deviations[:, group] @ (fixed @ random.T)
