"""A result's times as Python's own."""

from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any
from zoneinfo import ZoneInfo


def times_of(shown: Iterable[Any], time_zone: str | None) -> list[Any]:
    """Numbers, or dates that share a zone: the job's, else their offset if they have only one, else UTC."""
    times = list(shown)
    if not isinstance(times[0], str):
        return times
    moments = list(map(datetime.fromisoformat, times))
    if not time_zone and len({moment.utcoffset() for moment in moments}) == 1:
        return moments
    zone = ZoneInfo(time_zone) if time_zone else UTC
    return [moment.astimezone(zone) for moment in moments]
