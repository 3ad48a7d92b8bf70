"""Descends to the nearest optimum by Fisher's scoring, within bounds and a trust region.

The trials that give the slopes also give the information, from how they move each prediction and its variance. With
that for its curvature, a descent takes few steps however the parameters are scaled or correlated.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.quadratic import Information, Quadratic
from mlenkf_engine.fitting.trials import Trials

DEVIATIONS = 1.959964  # that hold 95% of a normal distribution
RISE = DEVIATIONS**2 / 2  # of the cost, from its optimum to the end of an interval
NEGLIGIBLE = 2e-4  # in the log-likelihood: a fiftieth of a standard error
_ROUGHLY_NEGLIGIBLE = 0.02
_SAMPLING = 0.005  # what an ensemble's own draws may seem to gain from a noise that has all but vanished
_MOST_STEPS, _MOST_SHORTENINGS = 100, 10
_WIDEST = 2.0  # trust region, in coordinates
_NEAR, _NEARBY = 2.0, 0.3  # over steps that gain and move less, the change of the slopes mends the curvature
_MOST_MENDING = 4  # points
_HOPELESS = 10  # steps that, at its pace, a descent may lie behind its rival


class Descent(NamedTuple):
    point: Floats
    cost: float
    converged: bool


def descend(trials: Trials, start: Floats, roughly: bool = False, rival: Descent | None = None) -> Descent:
    """Roughly, it takes the cheaper costs and stops sooner. It gives up once it cannot hope to match a rival."""
    space, point, reach = trials.space, start, _WIDEST / 2
    least, earlier, pace = _ROUGHLY_NEGLIGIBLE if roughly else NEGLIGIBLE, list[Quadratic](), 0.0
    information = Information(trials, roughly)
    for _ in range(_MOST_STEPS):
        if not (model := information.at(point)):
            return Descent(point, np.inf, False)
        for pair in pairwise(earlier := [*earlier, model][-_MOST_MENDING:]):
            model = model.bent_between(*pair)
        for _ in range(_MOST_SHORTENINGS):
            low, high = space.region(point, reach)
            expected = model.cost - model.cost_after(move := model.best_move(low, high))
            found, cost = information.step(model, move, low, high, expected / 3)
            if cost < model.cost or expected < least:
                break
            reach = min(np.abs(move).max(), reach) / 4
        found, cost = (found, cost) if cost < model.cost else (point, model.cost)
        gain, went = model.cost - cost, np.abs(move).max()
        is_held_back, pace = went > 0.99 * reach and reach < _WIDEST / 4 and gain > expected / 2, max(gain, pace / 2)
        is_returning = gain > 0 and np.any(space.has_vanished(point) & (move > 0.99 * reach))
        if gain <= least and not (is_held_back or is_returning):
            return Descent(found, cost, True)
        if rival and (cost - _HOPELESS * pace > rival.cost + RISE or _heads_for(rival, model, move)):
            return Descent(found, cost, False)
        point, reach = found, min(max(reach, 3 * went), _WIDEST) if gain > expected / 3 else went / 2
        earlier = earlier if gain < _NEAR and went < _NEARBY else []
    return Descent(point, cost, False)


def _heads_for(rival: Descent, model: Quadratic, move: Floats) -> bool:
    """Whether the move ends within a standard error or so of it."""
    rest = rival.point - model.point - move
    return bool(rest @ model.curvatures @ rest < 1 and model.cost_after(move) > rival.cost - 1)


def onto_bounds(trials: Trials, point: Floats) -> Floats:
    """A logarithm creeps towards its bound without arriving. Where the bound is as good, that is the answer."""
    space, [least] = trials.space, trials(point[None])
    for i in range(len(point)):
        sides = [
            bound[i] for bound, is_open in zip((space.low, space.high), space.is_open, strict=True) if not is_open[i]
        ]
        for nearer in sorted(sides, key=lambda bound: abs(bound - point[i]))[:1]:
            moved = np.where(np.arange(len(point)) == i, nearer, point)
            # A parameter that has no effect stays where it is, unless it is all but there.
            is_as_good = abs(rise := trials(moved[None])[0] - least) > 1e-9 or abs(nearer - point[i]) < _NEARBY / 10
            point = (
                moved
                if is_as_good and rise < (_SAMPLING if space.has_vanished(point)[i] else NEGLIGIBLE / 10)
                else point
            )
    return point
