"""From the starting values to the best optimum, and to all that a result says of it."""

from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.fitting.cox_reid import CoxReid, left_biased, orthogonal_coordinates
from mlenkf_engine.fitting.curvature import covariance_at
from mlenkf_engine.fitting.estimates import fit_of, intervals_of, quantities_of
from mlenkf_engine.fitting.intervals import Quantity
from mlenkf_engine.fitting.newton import Newton, Optimum
from mlenkf_engine.fitting.notices import Doubts, notices_of
from mlenkf_engine.fitting.rivals import Rivals
from mlenkf_engine.fitting.scoring import descend, onto_bounds
from mlenkf_engine.fitting.stand_in import stand_in_notices
from mlenkf_engine.fitting.starts import BETTER, best_of_several, best_start
from mlenkf_engine.fitting.trials import OutOfBudget, Stage, Trials
from mlenkf_engine.problem.problem import Parameters
from mlenkf_engine.result import Fit, Interval, Notice

_MOST_REFINEMENTS, _MOST_RETURNS = 4, 3


def fit_by(
    trials: Trials, guess: Mapping[str, float] | None, by_particles: Trials | None = None
) -> tuple[Parameters, Fit, list[Notice]]:
    """`guess` is another place to start. If the trials are an ensemble's, those `by_particles` check the result."""
    space = trials.space
    quantities = quantities_of(space, trials.problem.derived)
    try:
        found = _settled(trials, _roughly(trials, space.nearest_to(guess) if guess else None))
        found, intervals, doubts = _examined(trials, found, quantities)
    except OutOfBudget:
        found, intervals, doubts = Optimum.unfinished(trials.best, len(space.shared)), {}, Doubts()
    if doubts.is_exact:
        found = found._replace(point=space.beside_zero(found.point))
    fit = fit_of(trials, found, quantities, intervals)
    notices = notices_of(trials, found, fit, doubts) + stand_in_notices(trials, by_particles, found)
    return space.values(found.point), fit, notices


def _examined(
    trials: Trials, found: Optimum, quantities: Mapping[str, Quantity]
) -> tuple[Optimum, dict[str, Interval], Doubts]:
    """The optimum with its intervals and the doubts about them, or a better one that has turned up on the way."""
    for returns_left in reversed(range(_MOST_RETURNS)):
        if not found.converged:
            break
        is_exact = trials.reproduces_readings(found.point)
        biased = left_biased(trials, found.point)
        intervals = intervals_of(trials, found, quantities)
        rival, is_beaten = None, False
        with suppress(OutOfBudget):
            rival = None if is_exact else Rivals(trials, found, intervals.by_name).second_optimum()
            is_beaten = not trials.needs_newton and trials(found.point[None])[0] > trials.least_cost + BETTER
        if not (is_beaten and returns_left):
            return found, intervals.by_name, Doubts(intervals.unsettled, biased, rival, is_exact)
        found = _settled(trials, trials.best)
    return found, {}, Doubts()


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
    if not found.converged:
        return found
    if trials.needs_newton:
        return _with_unbiased_noise(trials, found)
    trials.enter(Stage.CURVATURE)
    covariance = covariance_at(trials, point)
    return Optimum(point, True, np.sqrt(np.diag(covariance)), covariance)


def _with_unbiased_noise(trials: Trials, found: Optimum) -> Optimum:
    """Search again with the Cox-Reid term, if series with parameters of their own share their noise."""
    space, series = trials.space, trials.problem.series
    if found.own_roots is None or not space.own:
        return found
    if not (follows := orthogonal_coordinates(trials, found.point)).any():
        return found
    counts = np.add.reduceat(np.count_nonzero(~np.isnan(series.values), axis=1), series.firsts)
    if counts.max() <= len(space.own):  # no reading is left over to show the noise, on which all errors depend
        return Optimum.unfinished(found.point, len(space.shared))._replace(converged=True)
    trials.adjustment = CoxReid(trials, found.point, found.own_roots, follows)
    # A noise that has vanished has no slope to follow, and the term may well bring it back.
    start = np.where(follows & space.has_vanished(found.point), space.start, found.point)
    return Newton(trials).search(start, roughly=False)
