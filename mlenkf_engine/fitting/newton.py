"""Newton's method by differences, for the two fits that a gradient search cannot make.

Particles' likelihood jumps a little from trial to trial, so its differences must be wide: the stencil follows the
standard errors, and is as wide as that noise demands. And with parameters for each series, one trial moves those of
all series at once, since no series' cost depends on another's. A step then takes as many trials for 1000 as for one.

Arrays are (S, Q) or (S, Q, Q) for S series with Q parameters each, of which the first P are shared. A coordinate is
the sine of an angle, as in MINUIT, so that a bound is one more place where the slope vanishes.
"""

from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fitting.trials import LEAST_RISE, Trials

_MOST_STEPS, _MOST_FAILURES = 80, 8
_AIMED_NOISE = 0.02  # in the log-likelihood; the estimates then err by about a twentieth of a standard error
_NEGLIGIBLE = 1e-6  # in the log-likelihood
_MOST_WIDENING = 4  # of the stencil in one step
_FIRST_WIDTH, _MOST_WIDTH, _MOST_MOVE = 0.1, 0.5, 2.0  # in coordinates
_FLAT = 5.0  # a standard error in coordinates that is as good as none
_SHARES = np.array([0, 1 / 16, 1 / 4, 1 / 2, 1, 2])  # of Newton's step


class Optimum(NamedTuple):
    point: Floats
    converged: bool
    errors: Floats  # the coordinates' standard errors; NaN on a bound, and where the cost is flat
    covariance: Floats  # of the shared ones, with NaN for the same
    own_roots: Floats | None = None  # (S, K, K): of the covariance of each series' own ones, given the shared ones

    @classmethod
    def unfinished(cls, point: Floats, shared: int) -> "Optimum":
        return cls(point, False, np.full(len(point), np.nan), np.full((shared, shared), np.nan))


class _Quadratic(NamedTuple):
    """In the units of the stencil."""

    cost: Floats  # (S,)
    slopes: Floats
    curvatures: Floats


class Newton:
    def __init__(self, trials: Trials) -> None:
        space = self._space = trials.space
        self._trials, self._shared = trials, len(space.shared)
        self._low, self._high = space.low[space.places], space.high[space.places]
        self._half = self._high / 2 - self._low / 2

    def search(self, start: Floats, roughly: bool) -> Optimum:
        """Roughly, it leaves the noise as it is."""
        size, trials = len(self._space.names), self._trials
        angles = np.arccos(np.clip(1 - (start[self._space.places] - self._low) / self._half, -1, 1))
        inside = self._reach(np.zeros(angles.shape), _FIRST_WIDTH / 4)  # on a bound there is no slope to follow
        angles = np.clip(angles, inside, np.pi - inside)
        stencil, calm, failures = np.eye(size) * self._reach(angles, _FIRST_WIDTH)[:, None], 0, 0
        for _ in range(_MOST_STEPS):
            if not (model := self._measure(angles, stencil)):
                if (failures := failures + 1) > _MOST_FAILURES:
                    break
                stencil = stencil / _MOST_WIDENING
                continue
            noise, rise = trials.noise, trials.clear_rise
            whitener = self._whitener(model.curvatures, rise / _MOST_WIDENING**2)
            slopes = np.vecmat(model.slopes, whitener)
            slopes[:, : self._shared] = slopes[:, : self._shared].sum(axis=0)
            root, expected = stencil @ whitener, np.max(np.vecdot(slopes, slopes)) / 2  # of the covariance; the gain

            if expected < size * noise:  # which no comparison of two trials could confirm
                angles, gain = angles + np.add(*self._steps(angles, root, slopes)), expected
            else:
                angles, gain = self._best_along(angles, *self._steps(angles, root, slopes), model.cost)
            if (
                not roughly
                and noise > _AIMED_NOISE
                and gain < 2 * size * noise
                and trials.sharpen(noise / _AIMED_NOISE)
            ):
                rise, gain = rise / 2, np.inf
            calm = calm + 1 if gain <= max(_NEGLIGIBLE, size * noise / 3) else 0
            is_settled = calm > (rise == LEAST_RISE)  # under noise, a further step would gain nothing
            if is_settled and expected < 1000 * _NEGLIGIBLE + 4 * size * noise:
                return self._optimum(angles, root, self._is_flat(model, whitener), max(noise, 100 * _NEGLIGIBLE))
            if calm > _MOST_FAILURES:
                break
            stencil = self._within(angles, root * np.sqrt(rise) / max(calm, 1), _MOST_WIDTH)
        return Optimum.unfinished(self._point(angles), self._shared)

    def _point(self, angles: Floats) -> Floats:
        return self._space.point_of(self._low + self._half * (1 - np.cos(angles)))

    def _costs(self, angles: Floats) -> Floats:
        """(n, S), of n points."""
        return self._trials.adjusted(np.array([self._point(each) for each in angles]))

    def _reach(self, angles: Floats, move: float) -> Floats:
        """By how much each angle may change, if its coordinate may change by about so much."""
        in_the_middle = move / (self._half * np.abs(np.sin(angles)) + 1e-300)
        return np.asarray(np.minimum(in_the_middle, np.minimum(np.sqrt(2 * move / self._half), move)))

    def _within(self, angles: Floats, moves: Floats, most: float, shared: int | None = None) -> Floats:
        """Shortens the columns of `moves` (S, Q, k) that go further. The first `shared` stay alike in all series."""
        excess = np.maximum(np.abs(moves / self._reach(angles, most)[..., None]).max(axis=1, keepdims=True), 1)
        alike = slice(self._shared if shared is None else shared)
        excess[..., alike] = excess[..., alike].max(axis=0)
        return np.asarray(moves / excess)

    def _measure(self, angles: Floats, stencil: Floats) -> _Quadratic | None:
        """None if a trial fails. Slopes come from half the width, where the cost's third derivative matters less."""
        size = angles.shape[1]
        axes, (i, j) = np.eye(size), np.triu_indices(size, 1)
        offsets = np.vstack([axes / 2, axes, axes[i] + axes[j]])
        costs = self._costs(angles + np.einsum("sqk,nk->nsq", stencil, [*offsets, *-offsets, np.zeros(size)]))
        if not np.isfinite(costs).all():
            return None
        (ahead, behind), cost = costs[:-1].reshape(2, len(offsets), -1).mT, costs[-1]
        _, along, across = np.split(ahead + behind - 2 * cost[:, None], [size, 2 * size], axis=1)
        curvatures = along[..., None] * axes
        curvatures[:, i, j] = curvatures[:, j, i] = (across - along[:, i] - along[:, j]) / 2
        return _Quadratic(cost, (ahead - behind)[:, :size], curvatures)

    def _whitener(self, curvatures: Floats, least: float) -> Floats:
        """W with W' H W = I, by blocks. In its first P columns each series' own parameters follow the shared ones."""
        shared, own, whitener = slice(self._shared), slice(self._shared, None), np.zeros(curvatures.shape)
        whitener[:, own, own] = of_own = _inverse_root(curvatures[:, own, own], least)
        response = -of_own @ of_own.mT @ curvatures[:, own, shared]
        profile = np.sum(curvatures[:, shared, shared] + curvatures[:, shared, own] @ response, axis=0)
        whitener[:, shared, shared] = of_shared = _inverse_root(profile, least)
        whitener[:, own, shared] = response @ of_shared
        return whitener

    def _is_flat(self, model: _Quadratic, whitener: Floats) -> Flags:
        """(S, Q): the columns of the whitener along which the cost bends less than it assumes."""
        bends = np.einsum("sqk,sqr,srk->sk", whitener, model.curvatures, whitener)
        bends[:, : self._shared] = bends[:, : self._shared].sum(axis=0)
        return np.asarray(bends < 0.5)

    def _steps(self, angles: Floats, root: Floats, slopes: Floats) -> tuple[Floats, Floats]:
        """Newton's step in two parts: that of the shared parameters, and that of each series' own."""
        parts = [
            -np.matvec(root[..., part], slopes[:, part]) for part in (slice(self._shared), slice(self._shared, None))
        ]
        of_shared, of_own = self._within(angles, np.stack(parts, axis=2), _MOST_MOVE, shared=1).transpose(2, 0, 1)
        return of_shared, of_own

    def _best_along(self, angles: Floats, of_shared: Floats, of_own: Floats, cost: Floats) -> tuple[Floats, float]:
        """And the most that any series gained. Each series takes its own best share of its own part."""
        shares, before = _SHARES[:, None, None], cost
        if self._space.own:
            costs = np.vstack([cost, self._costs(angles + shares[1:] * of_own)])
            angles, cost = angles + _SHARES[costs.argmin(axis=0), None] * of_own, costs.min(axis=0)
        gain = float(np.max(before - cost))
        if self._shared:
            totals = np.append(cost.sum(), self._costs(angles + shares[1:] * of_shared).sum(axis=1))
            angles, gain = angles + _SHARES[totals.argmin()] * of_shared, gain + totals[0] - totals.min()
        return angles, gain

    def _optimum(self, angles: Floats, root: Floats, is_flat: Flags, negligible: float) -> Optimum:
        """Where the nearer bound is as good, that is the answer."""
        bounds, [cost] = np.pi * np.round(angles / np.pi), self._costs(angles[None])
        on_bound = np.zeros(angles.shape, dtype=bool)
        for k in range(angles.shape[1]):
            [rise] = self._costs(np.where(np.arange(angles.shape[1]) == k, bounds, angles)[None]) - cost
            is_near = np.abs(bounds - angles)[:, k] <= self._reach(bounds, _MOST_MOVE)[:, k]  # a far one must be better
            on_bound[:, k] = (rise.sum() if k < self._shared else rise) < np.where(is_near, negligible, -negligible)
        # A flat direction leaves no error to the parameters that it moves, unless it only leads onto a bound.
        moves = root * (self._half * np.sin(angles))[..., None]
        leads_to_bound = np.take_along_axis(
            on_bound, np.abs(root / self._reach(angles, 1)[..., None]).argmax(axis=1), 1
        )
        counted = moves * ~(is_flat & leads_to_bound)[:, None]
        errors = np.linalg.norm(counted, axis=2)
        is_lost = np.linalg.norm(moves * (is_flat & ~leads_to_bound)[:, None], axis=2) > errors / 2
        errors[on_bound | is_lost | (errors > _FLAT)] = np.nan
        coordinates = self._point(angles)[self._space.places]
        coordinates = np.where(on_bound, np.where(np.cos(bounds) > 0, self._low, self._high), coordinates)
        of_shared = np.where(np.isnan(errors[0, :, None]), np.nan, counted[0])[: self._shared]
        own = slice(self._shared, None)
        own_roots = (moves * ~is_flat[:, None] * ~on_bound[..., None])[:, own, own]
        point_of = self._space.point_of
        return Optimum(point_of(coordinates), True, point_of(errors), of_shared @ of_shared.T, own_roots)


def _inverse_root(matrices: Floats, least: float) -> Floats:
    """A negative curvature counts by its size, which leads away from a saddle."""
    values, vectors = np.linalg.eigh(matrices)
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), least))[..., None, :])
