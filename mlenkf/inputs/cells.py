"""Single values of Python, NumPy and pandas as JSON has them, with all their digits."""

import math
import sys
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

import numpy as np

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.problem.clock import UNIT_SECONDS

_CALENDAR_UNITS = {"Y": "year", "M": "month"}  # of NumPy's durations; they have no length in seconds


def is_pandas(value: object, *classes: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in classes))


def is_missing(value: Any) -> bool:
    if isinstance(value, float | np.floating | date | np.datetime64 | np.timedelta64):
        return bool(value != value)  # NaN or NaT
    return value is None or value is np.ma.masked or value is getattr(sys.modules.get("pandas"), "NA", None)


def is_date(value: object) -> bool:
    return isinstance(value, date | np.datetime64) or is_pandas(value, "Period")


def is_duration(value: object) -> bool:
    return isinstance(value, timedelta | np.timedelta64)


def is_number(value: object) -> bool:
    return isinstance(value, Real | Decimal | np.bool_) and not is_duration(value)  # NumPy's durations are integers


def as_number(value: Any, field: str) -> float:
    """True is 1."""
    if isinstance(value, Integral) and (int(value).bit_length() > 1000 or float(value) != int(value)):
        remedy = "make it a date or a label, subtract an origin from it, or leave it out"
        raise refusal(field, f"{quoted(value)} has more digits than a number holds; {remedy}")
    return float(value)


def iso_date(value: Any, field: str) -> str:
    """A period stands for its start."""
    moment = _start_of(value) if is_pandas(value, "Period") else value
    if isinstance(moment, np.datetime64):
        rounded = moment.astype("datetime64[us]")
        is_finer, moment = rounded != moment, rounded.item()
    else:
        is_finer = getattr(moment, "nanosecond", 0)
    if not (isinstance(moment, date) and 1 <= moment.year <= 9999):
        raise refusal(field, f"{quoted(value)} is outside the years 1 to 9999; give the times as numbers")
    if is_finer:
        remedy = 'round it, as by .round("us"), or give durations since the start'
        raise refusal(field, f"{quoted(value)} has nanoseconds, and dates are kept to the microsecond; {remedy}")
    return moment.isoformat()


def _start_of(period: Any) -> Any:
    try:
        return period.to_timestamp(how="start")
    except ValueError:  # pandas 2 counts in nanoseconds, which span only the years 1677 to 2262
        return np.datetime64(period.asfreq("us", how="start").ordinal, "us")


def in_units(duration: Any, unit: str, field: str) -> float:
    seconds = round(UNIT_SECONDS[unit])
    if not isinstance(duration, np.timedelta64):
        return float(duration / timedelta(seconds=seconds))
    if np.datetime_data(duration.dtype)[0] in (*_CALENDAR_UNITS, "generic"):
        raise refusal(field, f"{quoted(duration)} has no fixed length; give it in days")
    return float(duration / np.timedelta64(seconds, "s"))


def as_horizon(duration: Any, field: str) -> str:
    """As `forecast_horizon` is written beside dates."""
    if isinstance(duration, np.timedelta64):
        unit, count = np.datetime_data(duration.dtype)
        if unit in _CALENDAR_UNITS:
            return f"{duration.astype(int) * count} {_CALENDAR_UNITS[unit]}s"
    days = in_units(duration, "day", field)
    return f"{days:.0f} days" if days.is_integer() else f"{in_units(duration, 'second', field):f} seconds"


def as_cell(value: Any, field: str) -> float | str | None:
    """Of a table. What is no finite number becomes text, which the engine refuses by its row if the job uses it."""
    if type(value) is float and math.isfinite(value):  # most are, and this is quick
        return value
    if is_missing(value):
        return None
    if is_date(value):
        return iso_date(value, field)
    if is_number(value) and math.isfinite(number := as_number(value, field)):
        return number
    return value.isoformat() if isinstance(value, time) else as_text(value)


def type_of(value: object) -> str:
    """With its library, since several have a DataFrame."""
    return f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}".removeprefix("builtins.")


def as_text(value: object) -> str:
    if isinstance(value, tuple):  # the label of a column under several headers
        return " ".join(filter(None, map(as_text, value)))
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
