"""The log-likelihood that a fit maximises, from how a filter met the readings."""

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.filters.angles import nearest_to
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.problem.problem import Problem

_ROUNDING = 1e-9  # of a prediction
_PERSISTENCE = 0.3  # a correlation


def log_likelihood(readings: Floats, scores: ReadingScores, outlier_sigma: float | None) -> Floats:
    """Its terms (N,): minus infinity where the readings (N, m) are impossible."""
    # An outlier counts as if it lay on the threshold, or the likeliest model would be one that rejects everything.
    on_threshold = np.log(2 * np.pi * scores.variance) + (outlier_sigma or 0) ** 2
    penalties = np.where(scores.share_rejected > 0, scores.share_rejected * on_threshold / 2, 0)
    terms = np.sum(scores.log_likelihood - penalties, axis=1)
    is_missed = np.abs(readings - scores.prediction) > _ROUNDING * np.abs(scores.prediction)
    is_impossible = (is_missed & (scores.variance == 0)).any(axis=1)
    return np.where(np.isfinite(terms) & ~is_impossible, terms, -np.inf)


def changes_of_predictions(problem: Problem, scores: ReadingScores, others: ReadingScores) -> Floats:
    """Of each reading's predicted mean and variance, scaled so that their squares add up to Fisher's information."""
    shifts = nearest_to(0, others.prediction - scores.prediction, problem.system.reading_periods)
    changes = np.array([shifts / np.sqrt(scores.variance), np.log(others.variance / scores.variance) / 2**0.5])
    is_used = ~np.isnan(problem.series.values) & ~scores.rejected & np.isfinite(changes)
    return np.clip(np.where(is_used, changes, 0), -1e100, 1e100).ravel()


def are_persistent(problem: Problem, scores: ReadingScores) -> bool:
    """Whether some reading's innovations follow those of the row before, as they do at a wrong optimum."""
    standardised = (problem.series.values - scores.prediction) / np.sqrt(scores.variance)
    columns = [column[np.isfinite(column)] for column in standardised.T]
    return any(own[1:] @ own[:-1] > own @ own * max(_PERSISTENCE, 1.5 / np.sqrt(len(own) or 1)) for own in columns)
