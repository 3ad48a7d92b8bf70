"""What the `t` of an equation means: a plain number, or a count of units since a date."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

UNIT_SECONDS = {"second": 1, "minute": 60, "hour": 3600, "day": 86400, "week": 7 * 86400, "year": 365.25 * 86400}


@dataclass(frozen=True)
class DateFormat:
    name: str  # for the result
    pattern: str | None = None
    day_first: bool | None = None
    zone: ZoneInfo | None = None  # of the dates that have no offset


@dataclass(frozen=True)
class Clock:
    """With dates, t counts units from the origin. With numbers, all three fields are None."""

    date_format: DateFormat | None = None
    unit: str | None = None
    origin: datetime | None = None

    def describe(self, time: float) -> str:
        moment = self.date_at(time)
        return iso_date(moment, is_whole_day(moment)) if moment else f"t = {time:.10g}"

    def date_at(self, time: float) -> datetime | None:
        if not (self.unit and self.origin):
            return None
        moment = self.origin + timedelta(seconds=round(time * UNIT_SECONDS[self.unit], 3))
        return moment.astimezone(self.date_format.zone) if self.date_format and self.date_format.zone else moment


def is_whole_day(moment: datetime) -> bool:
    return moment.tzinfo is None and moment.time() == datetime.min.time()


def iso_date(moment: datetime, whole_day: bool) -> str:
    return (moment.date() if whole_day else moment).isoformat()
