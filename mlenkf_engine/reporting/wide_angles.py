"""Warns of an angle that is so uncertain that a mean and a variance no longer describe it."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.arrays import TINY_SQUARE, Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.estimates import Estimates
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.result import Notice

# A deviation as a share of the period. Members without a mean direction have more, and an even spread has 0.29.
_MOST_DEVIATION = 0.24
_TELLING_ODDS = 0.01  # of the long way round to a reading


def wide_angles(problem: Problem, found: Estimates) -> Iterator[Notice]:
    """`found` includes the forecasts."""
    if problem.system.has_angles and (faults := [*_either_way_round(problem, found), *_all_round(problem, found)]):
        yield Notice(code="wide_angle", message=" ".join(faults))


def _either_way_round(problem: Problem, found: Estimates) -> Iterator[str]:
    series, periods = problem.series, problem.system.reading_periods
    if problem.has_particles:
        return
    for j in np.flatnonzero(periods).tolist():
        short_way = np.abs(nearest_to(0, series.values[:, j] - found.scores.prediction[:, j], periods[j]))
        log_odds = -periods[j] * (periods[j] / 2 - short_way) / (found.scores.variance[:, j] + TINY_SQUARE)
        if (is_open := (log_odds > np.log(_TELLING_ODDS)) & ~found.scores.rejected[:, j]).any():
            yield (
                f"The reading of {problem.reading_name(j)} at {series.describe(int(is_open.argmax()))} may have been "
                "reached either way round, but this filter follows only the short way. The likelihood and the "
                'estimates near that row may be off; the method "particle" follows both ways.'
            )
            return


def _all_round(problem: Problem, found: Estimates) -> Iterator[str]:
    system, variance = problem.system, found.variance
    if found.smoothed_variance is not None:
        variance = _with_smoothed(problem, variance, found.smoothed_variance)
    is_wide = (system.state_periods > 0) & (variance > (_MOST_DEVIATION * system.state_periods) ** 2)
    if is_wide.any():
        row, angle = np.argwhere(is_wide)[0].tolist()
        yield (
            f"The angle {quoted(system.states[angle])} may lie nearly anywhere on the circle at "
            f"{problem.series.describe(row)}, so its mean and variance say little there. A histogram describes it."
        )


def _with_smoothed(problem: Problem, filtered: Floats, smoothed: Floats) -> Floats:
    """On a circle, later readings can leave an angle less certain than it was."""
    rows, larger = problem.series.observed_rows, filtered.copy()
    larger[rows] = np.maximum(filtered[rows], smoothed[rows])
    return larger
