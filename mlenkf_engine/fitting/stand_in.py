"""Checks an ensemble's Gaussian likelihood against the true one, which particles give.

Both are taken at the estimates and about at the ends of each parameter's interval, which costs a few trials. Where they
fall alike, the intervals stand. Particles may be too noisy to tell, or may not take the model at all. The Gaussian
likelihood then has the benefit of the doubt, except in the kinds of model where it is known to mislead.
"""

from contextlib import suppress

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import FilterError, JobError
from mlenkf_engine.fitting.newton import Optimum
from mlenkf_engine.fitting.scoring import DEVIATIONS, RISE
from mlenkf_engine.fitting.trials import OutOfBudget, Stage, Trials
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice

_MATTERS = 0.5  # of the fall to an interval's end: a shift of the estimate by half a standard error changes it so much
_NOISY = 2  # standard errors of the particles' log-likelihood
_MOST_NOISE = 1.0  # beyond it the particles may have collapsed, and their standard error is then no guide
_FAR_FROM_GAUSSIAN = 0.25  # by which the true log-likelihood may exceed the Gaussian one, for each reading
_REACH = 2.0  # in coordinates


def stand_in_notices(trials: Trials, by_particles: Trials | None, found: Optimum) -> list[Notice]:
    if trials.has_jumps or not found.converged:
        return []
    suspicion = _suspicion(trials.problem)
    disagrees, is_cleared = False, False
    if by_particles:
        with suppress(OutOfBudget, FilterError, JobError):
            disagrees, is_cleared = _compared(trials, by_particles, found)
    if not (disagrees or (suspicion and not is_cleared)):
        return []
    reason = "particles show that the true one differs" if disagrees else f"it can mislead {suspicion}"
    remedy = (
        'Fit with "method": {"name": "particle"}, which has the true likelihood.'
        if by_particles
        else "Only the method particle has the true likelihood, and it cannot take this job as it stands. "
        "Fit readings that are simulated from the estimates, to see how far off they are."
    )
    message = (
        f"The fit used the ensemble's Gaussian likelihood, which is an approximation, and {reason}. "
        f"The estimates may be biased and the intervals too narrow. {remedy}"
    )
    return [Notice(code="fit_approximate", message=message)]


def _suspicion(problem: Problem) -> str | None:
    system = problem.system
    if problem.series.censoring.any() or not all(map(system.is_gaussian, range(len(system.observe)))):
        return "for readings that are not Gaussian"
    return "for mixed effects" if problem.has_random_effects else None


def _compared(trials: Trials, by_particles: Trials, found: Optimum) -> tuple[bool, bool]:
    """Whether the true likelihood clearly allows more than the Gaussian one, and whether the two clearly agree."""
    points = np.vstack([found.point, _about_the_ends(trials, found)])
    by_particles.enter(Stage.CHECK)
    by_particles.refine(found.point, afresh=True)
    true, noise = np.array([(by_particles(point[None])[0], by_particles.noise) for point in points]).T
    gaussian, readings = trials(points), np.count_nonzero(~np.isnan(trials.problem.series.values))
    # Particles that collapse find too small a likelihood, so this holds however noisy they are.
    if gaussian[0] - true[0] > RISE + _FAR_FROM_GAUSSIAN * readings:
        return True, False
    rises = gaussian - gaussian[0]
    shortfalls = rises - (true - true[0])  # positive where the true interval reaches further
    allowed, doubt = _MATTERS * np.maximum(rises, RISE), _NOISY * np.hypot(noise, noise[0])
    is_known = np.isfinite(shortfalls) & (np.maximum(noise, noise[0]) < _MOST_NOISE)
    is_near = np.all(is_known & (np.abs(shortfalls) + doubt < allowed)) and abs(true[0] - gaussian[0]) < RISE
    return bool(np.any(is_known & (shortfalls - doubt > allowed))), bool(is_near)


def _about_the_ends(trials: Trials, found: Optimum) -> Floats:
    """Where the covariance puts the ends of the intervals, for the shared parameters that have a standard error."""
    deviations = np.sqrt(np.diag(found.covariance))
    lines = DEVIATIONS * np.nan_to_num(found.covariance / deviations[:, None])[deviations > 0]
    lines /= np.maximum(np.abs(lines).max(axis=1, keepdims=True, initial=0) / _REACH, 1)
    lines = np.pad(lines, [(0, 0), (0, len(found.point) - len(deviations))])
    return trials.space.inside(found.point + np.vstack([lines, -lines]))
