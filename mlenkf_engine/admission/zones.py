"""The time zone that a date's text states: an offset, a name, or both.

dateutil follows POSIX, in which UTC+1 lies west of Greenwich, so it never gets to see one.
"""

import re
from datetime import datetime, timedelta, timezone
from functools import cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

# Each name's hours east of UTC. Those with several meanings need an offset or a time zone beside them.
_HOURS: dict[str, tuple[float, ...]] = {
    **dict.fromkeys(["Z", "UT", "UTC", "GMT", "WET"], (0,)),
    **dict.fromkeys(["WEST", "CET", "MET", "MEZ", "WAT"], (1,)),
    **dict.fromkeys(["CEST", "MEST", "MESZ", "EET", "CAT", "SAST"], (2,)),
    **dict.fromkeys(["EEST", "MSK", "EAT", "IDT"], (3,)),
    **{"PKT": (5,), "WIB": (7,), "HKT": (8,), "SGT": (8,), "AWST": (8,), "JST": (9,), "KST": (9,)},
    **{"ACST": (9.5,), "ACDT": (10.5,), "AEST": (10,), "AEDT": (11,), "NZST": (12,), "NZDT": (13,)},
    **{"NDT": (-2.5,), "NST": (-3.5,), "ADT": (-3,), "BRT": (-3,), "EDT": (-4,), "EST": (-5,), "MDT": (-6,)},
    **{"MST": (-7,), "PDT": (-7,), "AKDT": (-8,), "AKST": (-9,), "HST": (-10,)},
    **{"AST": (-4, 3), "BST": (1, 6), "CDT": (-5, -4), "CST": (-6, -5, 8), "IST": (1, 2, 5.5), "PST": (-8, 8)},
}
_REFERENCES = ("Z", "UT", "UTC", "GMT")  # an offset after these counts from them; after another name, it repeats it
_WIDEST_HOURS = 14

_CLOCK = re.compile(
    r"\d:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]\.?m\b\.?)?|\d ?[ap]m\b|\dT\d{2,6}(?:\.\d+)?(?![\d:])"
    r"|^\d{4}-\d\d-\d\d(?=(?:\+\d\d:\d\d|Z| [a-z]{3,4})$)",
    re.IGNORECASE,
)
_OTHER_WORDS = "JAN|FEB|MAR|APR|MAY|JUNE?|JULY?|AUG|SEPT?|OCT|NOV|DEC|MON|TUE|WED|THU|FRI|SAT|SUN|ON"
_AFTER_THE_CLOCK = re.compile(
    r"(?P<year> \d{4}(?= ))? *"
    rf"(?:\(?(?P<name>(?i:{'|'.join(_HOURS)})|(?!(?:{_OTHER_WORDS})\b)[A-Z]{{2,4}})\b\)? *)?"
    r"(?:\(?(?P<sign>[-+\N{MINUS SIGN}])(?(name) ?)(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d)(?::?00)?)?\)?"
    r"(?: ?\([^()]*\)|\[[^\[\]]*\]| [A-Z]{3,4}$)?)?"  # a remark that names the zone again
    r"(?P<rest>[ ,].*)?"
)


class ZoneError(ValueError):
    """Its message says what is wrong with a date's zone, and what to do."""


class StatedZone(NamedTuple):
    name: str | None
    hours: float | None

    def at(self, moment: datetime, local: ZoneInfo | None) -> timezone:
        """`local` is the job's time zone, which settles a name that has several meanings."""
        name, hours = self
        meanings = _HOURS.get(name or "", ())
        if hours is None:
            return _offset(meanings[0] if len(meanings) == 1 else _meaning_in(local, name or "", moment))
        if abs(hours) > _WIDEST_HOURS:
            raise ZoneError(f"has an offset of {hours:+g} hours, which no place has; correct it")
        if meanings and name not in _REFERENCES and hours not in meanings:
            raise ZoneError(f"has an offset that is not that of {name}; write the offset from UTC alone, as in +01:00")
        return _offset(hours)


def split_zone(text: str) -> tuple[str, StatedZone | None]:
    """The text without its zone, and the zone."""
    clock = _CLOCK.search(text)
    if not clock or clock.end() == len(text):
        return text, None
    zone = _AFTER_THE_CLOCK.fullmatch(text, clock.end())
    if not zone or not (zone["name"] or zone["sign"]):
        return text, None
    hours = None
    if zone["sign"]:
        hours = (int(zone["hours"]) + int(zone["minutes"] or 0) / 60) * (1 if zone["sign"] == "+" else -1)
    without = text[: clock.end()] + (zone["year"] or "") + (zone["rest"] or "")
    return without, StatedZone(zone["name"] and zone["name"].upper(), hours)


def is_zone(text: str) -> bool:
    """Whether a cell of its own names a zone that is known, or an offset."""
    return text.upper() in _HOURS or bool(re.fullmatch(r"(UTC|GMT) ?[-+][\d:]{1,5}|[-+](0\d|1[0-4]):?(00|30|45)", text))


@cache
def _offset(hours: float) -> timezone:
    return timezone(timedelta(hours=hours))


def _meaning_in(local: ZoneInfo | None, name: str, moment: datetime) -> float:
    if local is None:
        fault = "can mean several offsets" if name in _HOURS else "is not a time zone that we know"
        raise ZoneError(f'has the zone {name}, which {fault}; set observations.time_zone to one such as "Asia/Kolkata"')
    # A logger may keep to standard time all year, so winter's and summer's offsets count too.
    for when in (moment, moment.replace(fold=1), datetime(moment.year, 1, 15), datetime(moment.year, 7, 15)):
        hours, own_name = (local.utcoffset(when) or timedelta()) / timedelta(hours=1), local.tzname(when) or ""
        if own_name == name or (not own_name.isalpha() and hours in _HOURS.get(name, ())):  # some have only "+06"
            return hours
    raise ZoneError(f"has the zone {name}, which {local.key} does not use; correct it or observations.time_zone")
