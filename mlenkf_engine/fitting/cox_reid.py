"""The term of Cox and Reid (1987), which keeps shared noise from being underestimated under `fit_each`.

Each series' own parameters absorb some of its noise, so maximum likelihood finds too little, however many series there
are (Neyman and Scott, 1948). The cost of each series therefore gains half the log determinant of its curvature in its
own parameters. Where those enter the mean linearly, the result is the restricted likelihood (REML).

The term is valid only for shared parameters that are orthogonal to the series' own, as a covariance is to a mean. So it
follows those alone, and all other parameters in it stay at their maximum-likelihood estimates.
"""

import numpy as np

from mlenkf_engine.arrays import Flags, Floats
from mlenkf_engine.fitting.curvature import second_differences
from mlenkf_engine.fitting.trials import Trials

_COUNTS = 0.1  # of the curvature that a step was sized for: a direction with less absorbs no noise
_LEAST_CURVATURE = 1e-12
_NUDGE, _UNMOVED = 0.01, 1e-8  # of a coordinate, and of a prediction
_NOTICEABLE_BIAS = 0.5  # in standard errors
_ENOUGH_FOR_A_NOISE = 10  # readings in a series


class CoxReid:
    def __init__(self, trials: Trials, optimum: Floats, own_roots: Floats, follows: Flags) -> None:
        """It `follows` some coordinates. `own_roots` leave out flat directions and bounds, which absorb no noise."""
        space, rise = trials.space, trials.clear_rise
        self._trials, self._optimum, self._follows = trials, optimum, follows
        # The steps are in the parameters themselves, because the cost need not be quadratic in their coordinates.
        by_series = np.pad(own_roots * np.sqrt(rise), [(0, 0), (len(space.shared), 0), (0, 0)])
        self._steps = np.array([space.point_of(step) * space.slopes(optimum) for step in by_series.transpose(2, 0, 1)])
        self._counted = self._curvatures(optimum) > _COUNTS * rise

    def __call__(self, points: Floats) -> Floats:
        """The terms (n, S) of n points. Trials are remembered, so points with the same noise share theirs."""
        logarithms = np.log([self._curvatures(point) for point in np.where(self._follows, points, self._optimum)])
        return np.asarray(np.sum(logarithms, axis=2, where=self._counted) / 2)

    def _curvatures(self, point: Floats) -> Floats:
        """(S, K): the eigenvalues of each series' second differences, rising. They are infinite if a trial fails."""
        space = self._trials.space

        def costs_of(parameters: Floats) -> Floats:
            return self._trials.by_series(np.array([space.point_at(each[space.places]) for each in parameters]))

        differences = second_differences(costs_of, space.point_of(space.table(point)), self._steps)
        if not np.isfinite(differences).all():
            return np.full(differences.shape[:2], np.inf)
        return np.asarray(np.maximum(np.linalg.eigvalsh(differences), _LEAST_CURVATURE))


def orthogonal_coordinates(trials: Trials, point: Floats) -> Flags:
    """The shared noise levels, and the shared parameters that set the noise's memory without moving the mean path."""
    found = np.zeros(len(point), dtype=bool)
    for k, name in enumerate(trials.space.shared):
        found[k] = name in trials.problem.noise_levels or (
            _sets_memory(trials, point, k) and _are_alike(*map(trials.mean_path, _nudged(trials, point, k)))
        )
    return found


def left_biased(trials: Trials, point: Floats) -> list[str]:
    """The shared parameters that short series bias, or make seem too certain, and that the term cannot correct.

    The memory of the noise is underestimated as its size is (Nickell, 1981), by about the number of own values over the
    root of twice the readings, in standard errors. And a series whose own noise comes out too small weighs too much.
    """
    space, problem = trials.space, trials.problem
    if not space.own:
        return []
    readings = np.count_nonzero(~np.isnan(problem.series.values))
    has_rough_weights = not problem.noise_levels.isdisjoint(space.own) and readings < _ENOUGH_FOR_A_NOISE * space.series
    is_noticeable = space.series * len(space.own) > _NOTICEABLE_BIAS * np.sqrt(2 * readings)
    is_corrected = orthogonal_coordinates(trials, point)
    return [
        name
        for k, name in enumerate(space.shared)
        if not is_corrected[k] and (has_rough_weights or (is_noticeable and _sets_memory(trials, point, k)))
    ]


def _sets_memory(trials: Trials, point: Floats, axis: int) -> bool:
    """Whether that coordinate changes how much of the diffusion reaches the readings."""
    if not trials.problem_of(point).system.equation.diffusion:
        return False
    here, there = trials.scores(_nudged(trials, point, axis), roughly=False)
    return bool(here and there and not _are_alike(here.variance, there.variance))


def _nudged(trials: Trials, point: Floats, axis: int) -> Floats:
    """The point, and a neighbour along that axis."""
    step = _NUDGE if point[axis] + _NUDGE < trials.space.high[axis] else -_NUDGE
    return np.array([point, point + step * (np.arange(len(point)) == axis)])


def _are_alike(first: Floats, second: Floats) -> bool:
    return bool(np.abs(first - second).max() <= _UNMOVED * np.abs(first).max())
