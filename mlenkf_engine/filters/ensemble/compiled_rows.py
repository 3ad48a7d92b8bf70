"""Drives the compiled loop over rows, and steps in where a row needs Python."""

from collections.abc import Callable, Iterator

import numpy as np

from mlenkf_engine.filters.ensemble.failures import after_row_failure, prediction_failure, update_failure
from mlenkf_engine.filters.ensemble.filter import finish_row
from mlenkf_engine.filters.ensemble.program import Program
from mlenkf_engine.filters.ensemble.readings import reading_at, tuning_of
from mlenkf_engine.filters.ensemble.record import Record
from mlenkf_engine.filters.ensemble.state_members import StateEnsemble
from mlenkf_engine.kernels.rows import (
    AFTER_ROW_FAILED,
    INDEFINITE,
    PREDICTION_FAILED,
    UPDATE_FAILED,
    Moments,
    run_rows,
)

_NOT_KEPT = dict.fromkeys(Moments._fields, np.empty((0, 0, 0))) | {
    "covariance": np.empty((0, 0, 0, 0)),
    "level_mean": np.empty((0, 0, 0, 0)),
    "effective": np.empty((0, 0)),
}
_FAILURES = {AFTER_ROW_FAILED: after_row_failure, PREDICTION_FAILED: prediction_failure, UPDATE_FAILED: update_failure}


def compiled_rows(
    program: Program, ensemble: StateEnsemble, record: Record, in_python: Callable[[int], None], at_once: int
) -> Iterator[int]:
    """Yields the last row that is done, after at most so many. Censored and twisted rows are left to `in_python`."""
    problem = program.problem
    ensemble.begin()
    arguments = ensemble.for_the_compiled_loop(record.pairs, record.lineage)
    moments, row = Moments(*(record.arrays.get(name, empty) for name, empty in _NOT_KEPT.items())), 0
    censored = np.flatnonzero(problem.series.censoring.any(axis=1)).tolist()
    for_python = sorted({record.rows, *censored, *program.look_ahead.twists}, reverse=True)
    while row < record.rows:
        if row == for_python[-1]:
            in_python(for_python.pop())
            row += 1
        else:
            last = min(row + at_once, record.next_row_for_members(row) + 1, for_python[-1])
            row, reason, ensemble.faults = run_rows(*arguments, moments, row, last, ensemble.stop)
            if reason in _FAILURES:
                raise _FAILURES[reason](ensemble, row)
            if reason == INDEFINITE:
                reading = reading_at(problem.series, problem.reading_noise, row)
                finish_row(ensemble, row, reading, tuning_of(problem), record)
                row += 1
            elif row == last:
                record.note_members(row - 1)
        yield row - 1
