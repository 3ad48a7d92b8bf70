"""The readings that warnings look at: a job's own, after the last few of the jobs that it continues.

So a chain of jobs with one row each warns of what one long job would warn of.
"""

from dataclasses import dataclass

import numpy as np

from mlenkf_engine.arrays import Arrays, Flags, Floats, Integers
from mlenkf_engine.filters.estimates import ReadingScores
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.problem.series import Series

_KEPT_ROWS = 64
_ROUNDING = 1e-9  # of a prediction: a smaller deviation cannot be told from none
_LARGEST = 1e100  # standard deviations, whose square is finite


@dataclass(frozen=True)
class History:
    """There are n rows, the job's own last. Tables are (n, m)."""

    series: Series  # the job's own
    times: Floats  # (n,)
    inputs: Floats  # (n, k)
    values: Floats  # as they were written, and NaN where missing
    standardised: Floats  # the innovations; NaN where a reading is missing or censored, or tells only of rounding
    rejected: Flags
    censored: Flags
    was_negative: Flags  # (m,), on any row of the chain

    @classmethod
    def of(cls, problem: Problem, scores: ReadingScores, innovations: Floats) -> "History":
        series, rows, kept = problem.series, problem.series.observed_rows, problem.parent_arrays or {}
        inputs, standardised = series.inputs[rows, : len(series.input_names)], _standardised(scores, innovations)
        of_readings = [series.given, standardised, scores.rejected, series.censoring[rows] != 0]
        table = np.column_stack([series.times[rows], inputs, *of_readings])
        was_negative = np.asarray((series.given < 0).any(axis=0))
        if "recent_rows" in kept:  # An earlier release kept none.
            earlier = kept["recent_rows"]
            table = np.vstack([earlier[~np.isnan(earlier[:, 0])], table])
            was_negative |= kept["was_negative"].astype(bool)
        times, inputs, rest = np.hsplit(table, [1, 1 + inputs.shape[1]])
        values, standardised, rejected, censored = np.hsplit(rest, len(of_readings))
        return cls(series, times[:, 0], inputs, values, standardised, rejected > 0, censored > 0, was_negative)

    def to_keep(self) -> Arrays:
        """Returns the last rows as one table. Rows of NaN fill it up, so that a kept state has a fixed size."""
        columns = self.times, self.inputs, self.values, self.standardised, self.rejected, self.censored
        recent = np.column_stack([each[-_KEPT_ROWS:] for each in columns])
        filled_up = np.pad(recent, [(_KEPT_ROWS - len(recent), 0), (0, 0)], constant_values=np.nan)
        return {"recent_rows": filled_up, "was_negative": self.was_negative.astype(float)}

    @property
    def earlier(self) -> int:
        """The number of rows that come from earlier jobs."""
        return len(self.times) - len(self.series.given)

    @property
    def used(self) -> Floats:
        """The standardised innovations of the readings that the filter took."""
        return np.where(self.rejected, np.nan, self.standardised)

    @property
    def series_numbers(self) -> Integers:
        """(n,). A chain has only one series."""
        return np.append(np.zeros(self.earlier, dtype=int), self.series.numbers[self.series.observed_rows])

    def describe(self, row: int) -> str:
        if row < self.earlier:
            return self.series.clock.describe(self.times[row])
        return self.series.describe(self.series.observed_indices[row - self.earlier])


def _standardised(scores: ReadingScores, innovations: Floats) -> Floats:
    deviation = np.maximum(np.sqrt(scores.variance), _ROUNDING * np.abs(scores.prediction) + 1 / _LARGEST)
    standardised = np.clip(innovations / deviation, -_LARGEST, _LARGEST)
    is_rounding = (deviation**2 > 2 * scores.variance) & (np.abs(standardised) < 1)
    return np.where(is_rounding, np.nan, standardised)
