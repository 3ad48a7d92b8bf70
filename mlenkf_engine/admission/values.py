"""A job's readings as numbers: those that are missing, censored, counts, or compared by their logarithms."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mlenkf_engine.admission.matrices import expect_length
from mlenkf_engine.arrays import Flags, Floats, Integers
from mlenkf_engine.errors import refusal
from mlenkf_engine.problem.system import System
from mlenkf_engine.schema.noise import Censored

_FIELD = "observations.values"
_IF_MISSING = "if it means no reading, list it in observations.missing"


@dataclass(frozen=True)
class Values:
    """Each is (N, m), in the job's order."""

    given: Floats  # NaN where missing
    compared: Floats
    censoring: Integers


def read_values(rows: Sequence[Any], codes: list[float], system: System) -> Values:
    cells = _cells(rows, len(system.observe))
    censoring, may_be_equal = np.zeros(cells.shape, dtype=np.int64), np.zeros(cells.shape, dtype=bool)
    for place, text in ((place, cell) for place, cell in enumerate(cells.flat) if isinstance(cell, str)):
        censoring.flat[place], cells.flat[place], may_be_equal.flat[place] = Censored.of(text)
    given = cells.astype(float)
    given[np.isin(given, codes) & (censoring == 0)] = np.nan
    compared = given.copy()

    def forbid(is_faulty: Flags, j: int, message: str) -> None:
        if is_faulty.any():
            raise refusal(field_of_reading(rows, int(is_faulty.argmax()), j), message)

    for j in system.log_readings:
        forbid(
            given[:, j] <= 0, j, f"must be positive under observation_transform; drop the transform or, {_IF_MISSING}"
        )
        compared[:, j] = np.log(given[:, j])
    for j in np.flatnonzero(system.reading_periods).tolist():
        forbid(censoring[:, j] != 0, j, "is a limit, but an angle has no above or below; give its value, or null")
    for j in (j for j, distribution in enumerate(system.distributions) if distribution.is_of_counts):
        own, side = given[:, j], censoring[:, j]
        is_no_count = ((own < 0) | (own % 1 > 0)) & (side == 0)
        forbid(is_no_count, j, f"must be a count, whole and not negative; correct it or, {_IF_MISSING}")
        # The limit moves to midway between the counts that it parts.
        midway = np.where(may_be_equal[:, j] == (side < 0), np.floor(own) + 0.5, np.ceil(own) - 0.5)
        forbid((side != 0) & (midway < 0), j, "is a limit that parts no counts, as none is negative; correct it")
        compared[:, j] = np.where(side, midway, own)
    return Values(given, compared, censoring)


def field_of_reading(rows: Sequence[Any], row: int, reading: int) -> str:
    return f"{_FIELD}[{row}]" + (f"[{reading}]" if isinstance(rows[row], list) else "")


def _cells(rows: Sequence[Any], count: int) -> np.ndarray[Any, Any]:
    """(N, m) numbers, texts and None."""
    if not rows:
        raise refusal(_FIELD, "is empty; give at least one row")
    is_flat = not any(isinstance(row, list) for row in rows)
    if is_flat and count == 1:
        return np.array(rows, dtype=object)[:, None]
    if is_flat and any(row is not None for row in rows):
        raise refusal(_FIELD, f"is a flat list, but the model has {count} readings; give rows, or set model.observe")
    for index, row in enumerate(rows):
        if isinstance(row, list):
            expect_length(row, count, "reading in model.observe", f"{_FIELD}[{index}]")
    return np.array([row or [None] * count for row in rows], dtype=object)
