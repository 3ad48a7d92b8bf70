"""Turns `forecast_horizon` into the times of forecasts, which go on at the rows' usual spacing."""

import math
import re
from collections.abc import Callable
from datetime import datetime, timedelta

import numpy as np
from dateutil.relativedelta import relativedelta

from mlenkf_engine.arrays import Floats
from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.limits import beyond
from mlenkf_engine.problem.clock import UNIT_SECONDS, Clock

_FIELD = "forecast_horizon"
_DAY, _MONTH = UNIT_SECONDS["day"], UNIT_SECONDS["year"] / 12
LENGTH_SECONDS = UNIT_SECONDS | {"month": _MONTH, "quarter": 3 * _MONTH}
_LENGTH = re.compile(rf"\s*([0-9]{{1,20}}(?:\.[0-9]+)?)\s*({'|'.join(LENGTH_SECONDS)})s?\s*", re.IGNORECASE)
_ALIKE = 0.25  # intervals that differ by less are the same spacing: months, or times that were rounded
_UNEVEN_MONTHS, _CLOCK_CHANGE = 3 * _DAY, 3600  # in seconds


def usual_spacing(intervals: Floats) -> float | None:
    """Of the intervals between rows. None if all rows are at one time."""
    if not len(lengths := np.sort(intervals[intervals > 0])):
        return None
    median = lengths[(len(lengths) - 1) // 2]
    alike = lengths[np.abs(lengths - median) <= _ALIKE * median]
    is_the_rule = np.isclose(alike, median, rtol=1e-9, atol=0).mean() > 0.9
    return float(f"{median if is_the_rule else alike.mean():.12g}")


def numbers_ahead(horizon: float | str, last: float, spacing: float | None, most: int) -> list[float]:
    if isinstance(horizon, str):
        raise refusal(
            _FIELD, f"{quoted(horizon)} is text, but the rows' times are numbers; give a length in their unit"
        )
    step = min(spacing or horizon, horizon)
    times = [float(f"{last + k * step:.15g}") for k in range(1, _count(horizon / step + 0.01, most) + 1)]
    if (np.diff(times, prepend=last) <= 0).any():
        raise refusal(_FIELD, "is lost in the rounding of such large times; lengthen it, or count from a later origin")
    return times


def dates_ahead(horizon: float | str, last: datetime, spacing: float | None, clock: Clock, most: int) -> list[datetime]:
    """`spacing` is in the clock's unit. Months and days follow the calendar, and the clocks of a time zone."""
    unit, zone = UNIT_SECONDS[clock.unit or "day"], clock.date_format.zone if clock.date_format else None
    length = _seconds(horizon) if isinstance(horizon, str) else horizon * unit
    step = max(float(f"{min(spacing * unit, length) if spacing else length:.8g}"), 1e-6)  # t has rounded it
    months, days = round(step / _MONTH), round(step / _DAY)
    local = last.astimezone(zone) if zone else last
    after: Callable[[int], datetime]
    if months and abs(step - months * _MONTH) < _UNEVEN_MONTHS and step % (7 * _DAY):
        day = 31 if (local + timedelta(days=1)).day == 1 else local.day
        step, slack, after = months * _MONTH, _DAY, lambda k: local + relativedelta(months=k * months, day=day)
    elif days and abs(step - days * _DAY) <= _CLOCK_CHANGE * bool(zone):
        step, slack, after = days * _DAY, 0, lambda k: local + timedelta(days=k * days)
    else:
        slack, after = 0, lambda k: last + timedelta(seconds=k * step)
    try:
        dates = [after(k) for k in range(1, _count((length + slack) / step + 1e-6, most) + 1)]
    except (OverflowError, ValueError):
        raise refusal(_FIELD, "reaches past the year 9999; shorten it") from None
    return [date.astimezone(zone) for date in dates] if zone else dates


def _seconds(text: str) -> float:
    if not (match := _LENGTH.fullmatch(text)) or not float(match[1]):
        units = ", ".join(f"{unit}s" for unit in sorted(LENGTH_SECONDS, key=LENGTH_SECONDS.__getitem__))
        raise refusal(_FIELD, f'{quoted(text)} is no length; write one such as "1 year", in {units}')
    return float(match[1]) * LENGTH_SECONDS[match[2].lower()]


def _count(steps: float, most: int) -> int:
    if steps >= most + 1:
        fault = f"makes {steps:.3g} forecasts at the rows' spacing, and there is room for {most}"
        raise refusal(_FIELD, f"{fault}; {beyond('max_rows', 'shorten it, give forecast_times instead')}")
    return max(math.floor(steps), 1)
