"""Drives the compiled loop over rows, and steps in where a row needs Python."""

from collections.abc import Iterator

import numpy as np

from mlenkf_engine.filters.ensemble.failures import prediction_failure, update_failure
from mlenkf_engine.filters.ensemble.filter import finish_row
from mlenkf_engine.filters.ensemble.readings import reading_at, tuning_of
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.kernels.rows import INDEFINITE, PREDICTION_FAILED, UPDATE_FAILED, Moments, run_rows
from mlenkf_engine.problem.problem import Problem

_NOT_KEPT = dict.fromkeys(Moments._fields, np.empty((0, 0, 0))) | dict.fromkeys(
    ["covariance", "level_mean"], np.empty((0, 0, 0, 0))
)


def compiled_rows(problem: Problem, ensemble: StateEnsemble, record: Record, at_once: int) -> Iterator[int]:
    """Yields the last row that is done, after at most so many."""
    ensemble.begin()
    arguments = ensemble.for_the_compiled_loop(record.pairs)
    moments, row = Moments(*(record.arrays.get(name, empty) for name, empty in _NOT_KEPT.items())), 0
    while row < record.rows:
        last = min(row + at_once, record.next_row_for_members(row) + 1)
        row, reason, ensemble.faults = run_rows(*arguments, moments, row, last, ensemble.stop)
        if reason == PREDICTION_FAILED:
            raise prediction_failure(ensemble, row)
        if reason == UPDATE_FAILED:
            raise update_failure(ensemble, row)
        if reason == INDEFINITE:
            finish_row(
                ensemble, row, reading_at(problem.series, problem.reading_noise, row), tuning_of(problem), record
            )
            row += 1
        elif row == last:
            record.note_members(row - 1)
        yield row - 1
