"""From the starting values to the best optimum, and to all that a result says of it."""

from collections.abc import Mapping

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.curvature import covariance_at
from mlenkf_engine.fitting.estimates import fit_of, intervals_of, quantities_of
from mlenkf_engine.fitting.newton import Newton, Optimum
from mlenkf_engine.fitting.notices import notices_of
from mlenkf_engine.fitting.scoring import descend, onto_bounds
from mlenkf_engine.fitting.starts import BETTER, best_of_several, best_start
from mlenkf_engine.fitting.trials import OutOfBudget, Stage, Trials
from mlenkf_engine.problem.problem import Parameters
from mlenkf_engine.result import Fit, Interval, Notice

_MOST_REFINEMENTS, _MOST_RETURNS = 4, 3


def fit_by(trials: Trials, guess: Mapping[str, float] | None) -> tuple[Parameters, Fit, list[Notice]]:
    """`guess` is another place to start."""
    space = trials.space
    quantities, intervals = quantities_of(space, trials.problem.derived), dict[str, Interval]()
    try:
        found = _settled(trials, _roughly(trials, space.nearest_to(guess) if guess else None))
        for _ in range(_MOST_RETURNS if found.converged else 0):
            least, intervals = trials.least_cost, intervals_of(trials, found, quantities)
            if trials.needs_newton or trials.least_cost > least - BETTER:
                break
            found, intervals = _settled(trials, trials.best), {}  # a profile came upon a better optimum
    except OutOfBudget:
        found, intervals = Optimum.unfinished(trials.best, len(space.shared)), {}
    fit = fit_of(trials, found, quantities, intervals)
    return space.values(found.point), fit, notices_of(trials, found, fit)


def _roughly(trials: Trials, guess: Floats | None) -> Floats:
    """What the filter needs at the starting values says little of what it needs at the optimum."""
    if not trials.needs_newton:
        best = best_of_several(trials, guess)
        trials.enter(Stage.FINISH)
        return best
    start = best_start(trials, guess, descends=False).point
    return Newton(trials).search(start, roughly=True).point if trials.has_jumps else start


def _settled(trials: Trials, point: Floats) -> Optimum:
    """Search, and go on from there for as long as the new values make the filter take shorter steps."""
    if trials.has_jumps or (not trials.needs_newton and trials(point[None])[0] == np.inf):
        trials.refine(point)  # more members may break down where fewer did not
    for _ in range(_MOST_REFINEMENTS):
        if trials.needs_newton:
            found = Newton(trials).search(point, roughly=False)
        else:
            point, _, converged = descend(trials, point)
            found = Optimum.unfinished(onto_bounds(trials, point), len(point))._replace(converged=converged)
        if not trials.refine(point := found.point):
            break
    else:
        if trials.breaks_down_near(point):  # whatever the steps
            return Optimum.unfinished(point, len(trials.space.shared))
    if trials.needs_newton or not found.converged:
        return found
    trials.enter(Stage.CURVATURE)
    covariance = covariance_at(trials, point)
    return Optimum(point, True, np.sqrt(np.diag(covariance)), covariance)
