"""Warns of a number that is filtered as a reading, but looks like a code for a missing one."""

import re
from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted
from mlenkf_engine.problem.problem import Problem
from mlenkf_engine.reporting.history import History
from mlenkf_engine.result import Notice

_CODE = re.compile(r"-?(9{2,}|8{3,}|7{3,}|[67]999)(\.9+)?|-9(\.9+)?|-1|-?3276[678]|65535|-?[\d.]+e\+[2-9]\d")
_MOST_CANDIDATES = 4  # at either end of a column's values
_FEWEST_OTHERS = 10  # different values, before a small or an ordinary number can stand out from them
_GAP_OF_A_CODE, _GAP_OF_ANY_NUMBER = 0.5, 5  # from the other values, in units of their range


def suspected_codes(problem: Problem, history: History) -> Iterator[Notice]:
    readings = np.where(history.censored, np.nan, history.values)
    columns = [(problem.reading_name(j), values) for j, values in enumerate(readings.T)]
    columns += [
        (f"the input {quoted(name)}", history.inputs[:, k]) for k, name in enumerate(problem.series.input_names)
    ]
    for place, (name, values) in enumerate(columns):
        # An input may well rest at one value far from the others, as a dose does at 0.
        codes = _codes_in(values, any_number=place < readings.shape[1])
        if codes and np.isin(values[history.earlier :], codes).any():
            rows = np.flatnonzero(np.isin(values, codes))
            written = ", ".join(repr(code).removesuffix(".0") for code in codes)
            yield Notice(
                code="missing_code",
                message=f"{written} stands apart from the other values of {name} in {len(rows)} of its rows, first at "
                f"{history.describe(rows[0])}, and was used as it is. If it means no reading, set "
                f"observations.missing to [{written}].",
            )
            return


def unmistakable_codes(values: Floats) -> list[float]:
    """Among the readings (N, m), and no ordinary value of any column."""
    found = [{code for code in _codes_in(column, any_number=False) if _is_unmistakable(code)} for column in values.T]
    ordinary = {
        code
        for own, column in zip(found, values.T, strict=True)
        for code in set().union(*found) - own
        if code in column
    }
    return sorted(set().union(*found) - ordinary)


def _is_unmistakable(code: float) -> bool:
    return code <= -99 or code >= 999


def _codes_in(column: Floats, any_number: bool) -> list[float]:
    values, counts = np.unique(column[~np.isnan(column)], return_counts=True)
    low, high = _codes_at_start(values), _codes_at_start(values[::-1])
    others = values[low : len(values) - high]
    if not len(others):
        return [value for value, count in zip(values.tolist(), counts, strict=True) if value <= -99 and count > 1]
    ends = [*range(low), *range(len(values) - high, len(values))]
    found = [float(values[i]) for i in ends if _stands_out(values[i], counts[i], others)]
    if found or not any_number or len(values) <= _FEWEST_OTHERS:
        return found
    for end, rest in ((0, values[1:]), (-1, values[:-1])):
        if counts[end] > 1 and _gap(values[end], rest) > _GAP_OF_ANY_NUMBER * np.ptp(rest):
            found.append(float(values[end]))
    return found


def _codes_at_start(values: Floats) -> int:
    return len(list(takewhile(lambda value: _CODE.fullmatch(f"{value:.8g}"), values[:_MOST_CANDIDATES])))


def _gap(value: float, others: Floats) -> float:
    return float(max(others[0] - value, value - others[-1]))


def _stands_out(code: float, count: int, others: Floats) -> bool:
    if not _is_unmistakable(code) and (count < 2 or len(others) < _FEWEST_OTHERS):
        return False
    is_the_only_negative = code < 0 <= others[0] and count > 1
    # A few values say little of their range, and then their size stands in for it.
    scale = np.ptp(others) if count > 1 and len(others) >= _FEWEST_OTHERS else max(np.ptp(others), np.abs(others).max())
    return bool(is_the_only_negative or _gap(code, others) > _GAP_OF_A_CODE * scale)
