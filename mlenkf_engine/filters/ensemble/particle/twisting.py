"""Steers some particles along the modes that later readings favour, and weighs them so that the answer stays exact.

This is a twisted, or auxiliary, particle filter with a mixture for its proposal. A share of the particles moves as in
the bootstrap filter. Each of the others takes a mode k, an ancestor by its weight times psi_k, the likelihood of the
readings ahead, and numbers u from that mode's linear model. Its weight is the reading's likelihood, divided by

    share_0 + sum over k of share_k (psi_k(ancestor) / Z_k) (q_k(u) / normal(u)),    Z_k = the weighted mean of psi_k.

Such a weight may be e^-400 for some rows before it takes over. So the next row starts from the weighted particles, and
the resampled ones serve only statistics and the next prediction's moments.
"""

import numpy as np
import scipy  # which loads `special` on its first use

from mlenkf_engine.arrays import Arrays, Floats, Integers
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.ensemble.lineage import weighted_moments
from mlenkf_engine.filters.ensemble.particle.members import Particles, Weighted
from mlenkf_engine.filters.ensemble.twists import Twist
from mlenkf_engine.gaussians.covariance import diagonal
from mlenkf_engine.kernels.particles import Lineage

_UNTWISTED_SHARE = 0.35
_LEAST_LOGARITHM = -1e100  # stands for that of 0, so that differences stay numbers
_NEGLIGIBLE = -100.0  # a logarithm beside the largest: smaller ones only make the exponential slow


def steer(particles: Particles, row: int, twist: Twist, before: Weighted) -> Integers:
    """Replaces the particles, which have just been predicted and observed, but for their predicted readings.

    Returns the ancestors (replicas, members) of the new ones.
    """
    mixture, shape = _Mixture(twist), particles.log_weights.shape
    starts, periods = particles.on_the_update_scale(before.states), particles.system.state_periods
    ancestors, numbers, corrections = np.empty(shape, int), np.empty((twist.spread.shape[2], *shape)), np.empty(shape)
    for replica, order in enumerate(before.order):
        offsets = starts[:, replica, order] - twist.origin[..., None]
        offsets = nearest_to(0, offsets, periods[:, None]) if periods.any() else offsets
        generator = particles.generator(replica, row)
        draws = _normal_numbers(generator, particles.lattice, len(numbers), particles.count)
        places, numbers[:, replica], corrections[replica] = mixture.draw(
            offsets, before.log_weights[replica, order], draws, generator
        )
        ancestors[replica] = order[places]

    with particles.keeping_predicted_readings():
        particles.own_states[:] = np.take_along_axis(before.states, ancestors[None], axis=2)
        particles.move(row, numbers)
        particles.observe(row)
        particles.log_weights[:] -= corrections
    return ancestors


class _Mixture:
    """Half of a mode's particles draw u with its narrow covariance. The rest keep that of u, for a reading's tails."""

    def __init__(self, twist: Twist) -> None:
        self._twist, self._added = twist, twist.spread @ twist.spread.mT
        narrowing, axes = np.linalg.eigh(twist.spread.mT @ twist.precision @ twist.spread)
        narrowing = 1 + np.maximum(narrowing, 0)
        self._roots = axes / np.sqrt(narrowing[:, None]) @ axes.mT
        self._log_narrowing = np.log(narrowing).sum(axis=1, keepdims=True) / 2
        modes = len(twist.origin)
        self._shares = np.append(_UNTWISTED_SHARE, np.full(modes, (1 - _UNTWISTED_SHARE) / modes))[:, None]

    def draw(
        self, offsets: Floats, log_weights: Floats, draws: Floats, generator: np.random.Generator
    ) -> tuple[Integers, Floats, Floats]:
        """Returns the ancestors, their numbers u, and the logarithm of what divides their weights.

        `offsets` (K, d, members) are those of the candidates from each mode's origin.
        """
        twist, count = self._twist, len(log_weights)
        ahead = _dot(offsets, twist.slope[..., None] - _apply(twist.curvature, offsets) / 2)
        ahead = np.vstack([np.zeros(count), ahead])
        twisted = np.fmax(log_weights, _LEAST_LOGARITHM) + ahead
        chances, log_totals = _normalised(twisted, axis=1)
        reached = np.cumsum(self._shares * chances)
        teeth = (np.arange(count) + generator.random()) * (reached[-1] / count)
        components, ancestors = np.divmod(np.minimum(np.searchsorted(reached, teeth), len(reached) - 1), count)

        pulls = twist.pull[..., None] - _apply(twist.feedback, offsets[..., ancestors])
        is_narrow = (np.arange(count) + generator.integers(2)) % 2 == 0
        ends = np.searchsorted(components, np.arange(len(self._shares)), side="right")
        numbers = draws.copy()
        for k, own in enumerate(map(slice, ends[:-1], ends[1:])):
            noise = np.where(is_narrow[own], self._roots[k] @ draws[:, own], draws[:, own])
            numbers[:, own] = twist.spread[k].T @ pulls[k, :, own] + noise

        ratios = np.log(self._shares) + ahead[:, ancestors] - (log_totals - log_totals[0])
        ratios[1:] += self._log_ratios(numbers, pulls)
        return ancestors, numbers, _normalised(ratios, axis=0)[1][0]

    def _log_ratios(self, numbers: Floats, pulls: Floats) -> Floats:
        """Returns the logarithm (K, members) of each mode's density of the numbers over their standard normal one."""
        twist = self._twist
        moved, expected = twist.spread @ numbers, _apply(self._added, pulls)
        wide = _dot(pulls, moved - expected / 2)
        narrow = self._log_narrowing - _dot(moved - expected, _apply(twist.precision, moved - expected)) / 2
        return np.asarray(wide + np.log((1 + np.exp(np.maximum(narrow, _NEGLIGIBLE))) / 2))


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    """A product is several times as fast as that of matrices with one entry."""
    return matrices * vectors if matrices.shape[1] == 1 else matrices @ vectors


def _dot(left: Floats, right: Floats) -> Floats:
    return np.asarray(np.einsum("kdn,kdn->kn", left, right))


def _normalised(logarithms: Floats, axis: int) -> tuple[Floats, Floats]:
    """Returns the shares along the axis, and the logarithm of their former sum."""
    largest = logarithms.max(axis=axis, keepdims=True)
    values = np.exp(np.maximum(logarithms - largest, _NEGLIGIBLE))
    total = values.sum(axis=axis, keepdims=True)
    return values / total, largest + np.log(total)


def _normal_numbers(generator: np.random.Generator, lattice: Integers, size: int, count: int) -> Floats:
    """Returns (size, count) of them, from the lattice with a random shift as far as it has dimensions."""
    steps = lattice[:size, None] / 2**32
    points = (steps * np.arange(count) + generator.random(steps.shape)) % 1
    return np.vstack([scipy.special.ndtri(points), generator.standard_normal((size - len(steps), count))])


def note_lineage(lineage: Lineage, row: int, ancestors: Integers, handed_on: Weighted | None) -> None:
    """Corrects what resampling noted of a twisted row."""
    if row >= len(lineage.states):
        return
    if handed_on is None:
        lineage.ancestors[row] = np.take_along_axis(ancestors, lineage.ancestors[row], axis=1)
        return
    lineage.states[row] = handed_on.states.swapaxes(0, 1)
    lineage.ancestors[row] = ancestors
    lineage.is_weighted[row] = True
    lineage.weights[row] = _shares(handed_on) * ancestors.shape[1]


def note_moments(record: Arrays, row: int, weighted: Weighted, periods: Floats) -> None:
    """A far mode may hold much of a variance with a weight that resampling would seldom draw."""
    mean, covariance = weighted_moments(weighted.states.swapaxes(0, 1).copy(), _shares(weighted), periods)
    record["mean"][row], record["variance"][row] = mean, diagonal(covariance)
    if "covariance" in record:
        record["covariance"][row] = covariance


def _shares(weighted: Weighted) -> Floats:
    return _normalised(np.fmax(weighted.log_weights, _LEAST_LOGARITHM), axis=1)[0]
