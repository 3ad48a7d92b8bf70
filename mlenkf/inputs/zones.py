"""Finds the IANA name of a date's time zone, whichever library made it.

A name says more than an offset: it tells where forecasts meet a change of the clocks.
"""

import os
import re
import warnings
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from zoneinfo import ZoneInfo

from dateutil import tz
from tzlocal import get_localzone_name

from mlenkf_engine.schema.fields import known_time_zone

_NAME_ATTRIBUTES = ("key", "zone", "_filename")  # of zoneinfo, pytz and dateutil
_DATABASE_FOLDERS = re.compile(r"^(.*/zoneinfo[^/]*/)?(posix/)?")


def zone_of(value: object) -> str | None:
    """None if the value is no date, has no zone, or has a fixed offset without a name."""
    if not isinstance(value, datetime) or (zone := value.tzinfo) is None:
        return None
    stated = next((getattr(zone, name) for name in _NAME_ATTRIBUTES if getattr(zone, name, None)), "")
    if name := _iana_name(str(stated)):
        return name
    if isinstance(zone, tz.tzlocal | tz.tzfile) and (name := _local_name(zone, value.year)):
        return name
    if len(set(_offsets(zone, value.year))) > 1:
        warnings.warn(
            f"The dates' time zone {zone!r} has no IANA name, so forecasts will miss its changes of the clocks. "
            'Set observations.time_zone to one such as "Europe/Berlin".',
            stacklevel=1,
        )
    return None


def _iana_name(name_or_path: str) -> str | None:
    with suppress(ValueError):
        return known_time_zone(_DATABASE_FOLDERS.sub("", name_or_path.replace(os.sep, "/")))
    return None


def _local_name(zone: tzinfo, year: int) -> str | None:
    """The name of this machine's zone, if that has the same offsets as the given one."""
    name = _iana_name(os.environ.get("TZ", "").removeprefix(":"))
    if name is None:
        with suppress(LookupError, ValueError, OSError):  # the machine's settings are absent or disagree
            name = _iana_name(get_localzone_name() or "")
    return name if name and _offsets(ZoneInfo(name), year) == _offsets(zone, year) else None


def _offsets(zone: tzinfo, year: int) -> list[timedelta | None]:
    """The zone's offset in the middle of each month."""
    return [datetime(year, month, 15, tzinfo=UTC).astimezone(zone).utcoffset() for month in range(1, 13)]
