"""Intervals from the profile of the likelihood: how far a quantity can go while the cost rises by at most 1.92.

An end is first sought on the straight line that the covariance suggests, and then followed along the contour within a
trust region, as by Venzon and Moolgavkar (1988). Particles' slopes are noisy, so for them the line is enough if the
cost on it is just as a quadratic one would be. That does not hold for mixed effects, whose contours bend: the further
the population's mean is moved, the larger its spread must be.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.optimize import brentq

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError
from mlenkf_engine.fitting.quadratic import CentralDifferences, Information, Quadratic
from mlenkf_engine.fitting.scoring import DEVIATIONS, RISE
from mlenkf_engine.fitting.trials import Trials

Quantity: TypeAlias = Callable[[Floats], float]  # of a point

_AS_EXPECTED = 0.08  # by which the root of the rise may differ from a quadratic's
_SLACK = 0.1  # in the log-likelihood
_SETTLED = 0.03  # of the way from the estimate, for the last move
_STUCK = 0.002  # of that way, for a trust region that has shrunk against values at which the filter fails
_MOST_TRIES, _MOST_STEPS, _MOST_NOISY_STEPS = 8, 20, 4
_REACH = 2.0  # of one step, in coordinates
_ENDLESS = 9.0  # beyond the estimate and the start, in coordinates: a factor of 8000
_DIFFERENCE = 1e-6


class End(NamedTuple):
    value: float | None  # None if the readings allow any
    is_settled: bool  # or else the search for it stopped short, and the true end may lie further out


def slopes_of(quantity: Quantity, point: Floats, trials: Trials) -> Floats:
    steps = np.where(point + _DIFFERENCE < trials.space.high, _DIFFERENCE, -_DIFFERENCE)
    changes = np.array([quantity(each) for each in point + np.diag(steps)]) - quantity(point)
    return np.asarray(np.nan_to_num(changes / steps, posinf=0, neginf=0))


class Profile:
    def __init__(self, trials: Trials, optimum: Floats, covariance: Floats) -> None:
        self._trials, self._space, self._optimum, self._covariance = trials, trials.space, optimum, covariance
        is_regular = trials.has_jumps and np.isfinite(covariance).all()
        self._information = CentralDifferences(trials, covariance) if is_regular else Information(trials)
        self._felt = dict[int, float]()

    @property
    def _least(self) -> float:
        """The optimum's cost, which changes a little when the filter's steps do."""
        return float(self._trials(self._optimum[None])[0])

    @property
    def _level(self) -> float:
        return self._least + RISE

    def end(self, quantity: Quantity) -> End:
        """The largest value that the readings allow it.

        Steps that suit the optimum may be unstable near that end. It is then sought once more with shorter ones.
        """
        trials, earlier = self._trials, len(self._trials.breakdowns)
        found = self._sought(quantity)
        if not found.is_settled and trials.breakdowns[earlier:]:
            with suppress(FilterError):
                found = self._sought(quantity) if trials.refine(trials.breakdowns[-1]) else found
        return found

    def _sought(self, quantity: Quantity) -> End:
        slopes, known = slopes_of(quantity, self._optimum, self._trials), np.isfinite(np.diag(self._covariance))
        if not slopes.any():
            return End(quantity(self._optimum), True)
        if is_regular := not slopes[~known].any():
            line = np.nan_to_num(self._covariance) @ slopes
            line *= DEVIATIONS / np.sqrt(line @ slopes)
        else:
            line = _REACH * slopes / np.abs(slopes).max()
        point, share = self._on_the_contour(line)
        may_stop = self._trials.has_jumps and is_regular and not self._trials.problem.has_random_effects
        if may_stop and abs(share - 1) < _AS_EXPECTED + self._trials.noise:
            return End(quantity(point), True)
        found, is_settled = self._followed(quantity, point)
        if found is not None and (revived := self._revived(found)) is not None:
            other, is_other_settled = self._followed(quantity, revived)
            if other is None or quantity(other) > quantity(found):
                found, is_settled = other, is_other_settled
        return End(None if found is None else quantity(found), is_settled)

    def _on_the_contour(self, line: Floats) -> tuple[Floats, float]:
        """About where the line crosses it, and at what share of the line if that is known well."""
        longest = np.abs(line).max()
        share, inside, outside = min(_REACH / longest, 1), 0.0, np.inf
        for _ in range(_MOST_TRIES):
            point = self._space.inside(self._optimum + share * line)
            height = np.sqrt(max(self._trials(point[None])[0] - self._least, 0) / RISE)
            if abs(height - 1) < _AS_EXPECTED:
                return self._space.inside(self._optimum + share / height * line), share / height
            if 0.6 < height < 1.3:
                return point, np.nan
            inside, outside = (share, outside) if height < 1 else (inside, share)
            share = min(share / max(height, 1e-9), share + _REACH / longest, _ENDLESS / longest)
            if outside < np.inf:
                share = np.clip(share, 0.8 * inside + 0.2 * outside, 0.2 * inside + 0.8 * outside)
        return self._space.inside(self._optimum + inside * line), np.nan

    def _revived(self, point: Floats) -> Floats | None:
        """With a parameter that has vanished brought back, if that is better. Its slope may not have shown so."""
        axes = np.flatnonzero(self._space.has_vanished(point) & self._space.has_vanished(self._optimum))
        others = np.tile(point, (len(axes) + 1, 1))
        others[np.arange(len(axes)), axes] = [self._felt_at(axis) for axis in axes.tolist()]
        costs = self._trials(others)
        return others[costs.argmin()] if costs.min() < costs[-1] - _SLACK / 10 else None

    def _felt_at(self, axis: int) -> float:
        """A value of that coordinate which costs a small part of the whole rise."""
        if axis not in self._felt:
            self._felt[axis] = self._on_the_contour(_REACH * np.eye(len(self._optimum))[axis])[0][axis] - 1
        return self._felt[axis]

    def _followed(self, quantity: Quantity, point: Floats) -> tuple[Floats | None, bool]:
        """The furthest point on the contour from there, or None if it runs off, and whether the search settled."""
        space, estimate, slack = self._space, quantity(self._optimum), _SLACK + 2 * self._trials.noise
        furthest, reach, before = self._optimum, _REACH / 2, np.zeros(len(point))
        for _ in range(_MOST_NOISY_STEPS if self._trials.has_jumps else _MOST_STEPS):
            if not (model := self._information.at(point)):
                break
            slopes = slopes_of(quantity, point, self._trials)
            furthest = max(furthest, point, key=quantity) if model.cost <= self._level + slack else furthest
            if self._is_beyond(_ENDLESS, furthest, quantity):
                return None, True
            if not (step := self._step(model, slopes, reach)):
                break
            move, moved, miss, reach = step
            is_held_back = (np.abs(move) > 0.99 * reach) & ((slopes != 0) | (space.has_vanished(point) & (move > 0)))
            is_small = abs(quantity(moved) - quantity(point)) <= _SETTLED * abs(quantity(point) - estimate)
            is_on_it = max(abs(miss), model.cost_after(move) - self._level) < slack
            if is_small and is_on_it and move @ model.curvatures @ move < 0.5 and not is_held_back.any():
                return max(furthest, moved, key=quantity), True
            if reach < _STUCK * np.abs(moved - self._optimum).max():
                break
            reach = np.abs(move).max() / 2 if move @ before < 0 else min(reach * (2 if miss < 0.3 else 1), _REACH)
            point, before = moved, move
        return (None, True) if self._is_beyond(_REACH, furthest, quantity) else (furthest, False)

    def _step(self, model: Quadratic, slopes: Floats, reach: float) -> tuple[Floats, Floats, float, float] | None:
        """The move, where it led, by how much the cost there was more than promised, and the reach that it took."""
        for _ in range(_MOST_TRIES):
            low, high = self._space.region(model.point, reach)
            promised = model.cost_after(move := _furthest_move(model, slopes, self._level, low, high))
            moved, cost = self._information.step(model, move, low, high, _SLACK)
            if cost - promised < 1 + max(model.cost - promised, 0) / 2:
                return move, moved, cost - promised, reach
            reach = min(np.abs(move).max(), reach) / 2.5
        return None

    def _is_beyond(self, distance: float, point: Floats, quantity: Quantity) -> bool:
        """Whether it lies so far out on an open side, towards which the quantity still grows."""
        slopes, usual = slopes_of(quantity, point, self._trials), [self._optimum, self._space.start]
        low, high = self._space.inside(np.array([np.min(usual, axis=0) - distance, np.max(usual, axis=0) + distance]))
        return bool(np.any([(point <= low) & (slopes < 0), (point >= high) & (slopes > 0)] & self._space.is_open))


def _furthest_move(model: Quadratic, slopes: Floats, level: float, low: Floats, high: Floats) -> Floats:
    """Up those slopes, for which the model's cost stays at the level; or towards that level, if none does."""
    unit = np.max(np.abs(slopes) / np.sqrt(np.diag(model.curvatures) + 1e-10)) or 1

    def move_at(exponent: float) -> Floats:
        return model.best_move(low, high, np.exp(exponent) * slopes / unit)

    def excess(exponent: float) -> float:
        return model.cost_after(move_at(exponent)) - level

    weakest, strongest = -12, 12
    if excess(weakest) >= 0 or excess(strongest) <= 0:
        return move_at(weakest if excess(weakest) >= 0 else strongest)
    return move_at(brentq(excess, weakest, strongest, xtol=2e-3))
