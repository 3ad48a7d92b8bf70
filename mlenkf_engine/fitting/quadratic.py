"""Quadratic models of a fit's cost about a point."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.fitting.likelihood import changes_of_predictions
from mlenkf_engine.fitting.trials import Trials

_DAMPING, _LEAST_CURVATURE = 1e-6, 1e-10  # so that rounding sends no step along a flat direction
_FIRST_DIFFERENCE, _DIFFERENCES = 1e-4, (1e-9, 0.5)  # in coordinates
_SMOOTH_DIFFERENCE, _NOISY_DIFFERENCE, _TOO_WIDE = 0.004, 0.8, 0.3  # in standard errors
_MOST_TRIES = 3
_CENTRAL_DIFFERENCE = 0.6  # in standard errors
_LEAST_BEND = 0.2  # of the curvature at the optimum


class Quadratic(NamedTuple):
    point: Floats
    cost: float
    slopes: Floats
    curvatures: Floats  # positive semi-definite

    def cost_after(self, move: Floats) -> float:
        return float(self.cost + move @ (self.slopes + self.curvatures @ move / 2))

    def best_move(self, low: Floats, high: Floats, pull: Floats | float = 0) -> Floats:
        """To a point between these two, for the least cost less `pull` times the move."""
        scale = np.sqrt(np.diag(self.curvatures) + _LEAST_CURVATURE)
        scaled = self.curvatures / np.outer(scale, scale)
        np.fill_diagonal(scaled, 1 + _DAMPING)
        values, vectors = np.linalg.eigh(scaled)
        roots = np.sqrt(np.maximum(values, _DAMPING))
        least, most = (low - self.point) * scale, (high - self.point) * scale
        target = vectors.T @ ((pull - self.slopes) / scale) / roots
        found = lsq_linear(
            (vectors * roots).T, target, (least, np.maximum(most, np.nextafter(least, np.inf))), method="bvls"
        ).x
        return np.select([found <= least, found >= most], [low - self.point, high - self.point], found / scale)

    def bent_between(self, earlier: "Quadratic", later: "Quadratic") -> "Quadratic":
        """With the curvature that their slopes show on the way between them: the update of BFGS."""
        move, change = later.point - earlier.point, later.slopes - earlier.slopes
        expected = self.curvatures @ move
        if not 0 < move @ expected / 10 < move @ change < 10 * move @ expected:
            return self
        mended = np.outer(change, change) / (move @ change) - np.outer(expected, expected) / (move @ expected)
        return self._replace(curvatures=self.curvatures + mended)


class Information:
    """Measures quadratics whose curvature is Fisher's information, by one trial for each coordinate."""

    def __init__(self, trials: Trials, roughly: bool = False) -> None:
        self._trials, self._roughly = trials, roughly
        self._aim = _NOISY_DIFFERENCE if trials.has_jumps else _SMOOTH_DIFFERENCE
        self._widths = np.full(len(trials.space.start), _FIRST_DIFFERENCE)  # which follow the standard errors
        self._last: tuple[ReadingScores, Floats] | None = None  # with the slopes of its predictions

    def at(self, point: Floats) -> Quadratic | None:
        """None if the filter fails there."""
        trials, space, roughly = self._trials, self._trials.space, self._roughly
        if not (own := trials.scores(point[None], roughly)[0]):
            return None
        [cost], axes = trials(point[None], roughly), np.arange(len(point))
        steps, rises, changes = np.ones(len(axes)), np.zeros(len(axes)), np.zeros((len(axes), 2 * own.variance.size))
        sides, is_free = (
            np.where(space.high - point > point - space.low, 1, -1),
            (space.low < point) & (point < space.high),
        )
        for _ in range(_MOST_TRIES):  # a difference may fail, or prove too wide or too narrow
            nearby = space.inside(point + np.diag(sides * self._widths))[axes]
            for axis, other, scores in zip(axes, nearby, trials.scores(nearby, roughly), strict=True):
                if scores:
                    steps[axis], rises[axis] = (other - point)[axis], trials(other[None], roughly)[0] - cost
                    changes[axis] = changes_of_predictions(trials.problem, own, scores)
            tried, has_failed = self._widths[axes], trials(nearby, roughly) == np.inf
            sizes = np.linalg.norm(changes[axes], axis=1) + 1e-300
            self._widths[axes] = np.clip(np.where(has_failed, tried / 10, tried * self._aim / sizes), *_DIFFERENCES)
            sides[axes[has_failed & is_free[axes]]] *= -1
            is_lost_in_noise = trials.has_jumps & (self._widths[axes] > 3 * tried)
            if not len(axes := axes[has_failed | (sizes > self._aim + _TOO_WIDE) | is_lost_in_noise]):
                break
        slopes = changes / steps[:, None]
        self._last, information = (own, slopes), slopes @ slopes.T
        return Quadratic(point, cost, rises / steps - np.diag(information) * steps / 2, information)

    def step(self, model: Quadratic, move: Floats, low: Floats, high: Floats, enough: float) -> tuple[Floats, float]:
        """Where a move from the last quadratic leads, and the cost there.

        If that misses the model's by more than `enough`, a valley may have bent away from the move. One more trial
        then goes back to the predictions that the model expected.
        """
        trials, point = self._trials, self._trials.space.inside(model.point + move)
        [scores], [cost] = trials.scores(point[None], self._roughly), trials(point[None], self._roughly)
        if not (scores and self._last) or cost - model.cost_after(move) < enough:
            return point, cost
        own, slopes = self._last
        surprise = changes_of_predictions(trials.problem, own, scores) - move @ slopes
        is_held = (point <= low + 1e-9) | (point >= high - 1e-9)
        back = Quadratic(point, 0, slopes @ surprise, model.curvatures)
        other = trials.space.inside(
            point + back.best_move(np.where(is_held, point, low), np.where(is_held, point, high))
        )
        return min((point, cost), (other, trials(other[None], self._roughly)[0]), key=lambda each: each[1])


class CentralDifferences(Information):
    """Measures quadratics from the costs alone, along the axes of a covariance, by two trials for each.

    Particles need that, because the information assumes Gaussian predictions and can be a thousand times off without.
    """

    def __init__(self, trials: Trials, covariance: Floats) -> None:
        super().__init__(trials)
        variances, axes = np.linalg.eigh(covariance)
        self._steps = _CENTRAL_DIFFERENCE * (axes * np.sqrt(np.abs(variances))).T

    def at(self, point: Floats) -> Quadratic | None:
        """Beside a bound, or beside values at which the filter fails, the information has to do."""
        points = np.vstack([point + self._steps, point - self._steps])
        if not np.array_equal(points, self._trials.space.inside(points)) or self._trials(points).max() == np.inf:
            return super().at(point)
        ahead, behind = np.split(self._trials(points), 2)
        [cost], inverse, self._last = self._trials(point[None]), np.linalg.pinv(self._steps), None
        bends = np.maximum(ahead + behind - 2 * cost, _LEAST_BEND * _CENTRAL_DIFFERENCE**2)
        return Quadratic(point, cost, inverse @ (ahead - behind) / 2, inverse * bends @ inverse.T)
