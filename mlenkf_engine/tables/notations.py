"""Numbers as spreadsheets show them: money, percentages, negatives in brackets, durations, and TRUE or FALSE."""

import re
from datetime import timedelta
from typing import NamedTuple

PERCENT = "%"
TRUTHS = {"true": 1.0, "false": 0.0}

_CURRENCY = r"(?:US|AU?|CA?|NZ|HK|R|S)?\$|[£¥€₹₩₽₺₪]|USD|EUR|GBP|CHF|JPY|kr\.?|zł|Kč"
_SIGN = r"[-+\N{MINUS SIGN}]"
_AMOUNT = re.compile(
    rf"(?P<open>\()?(?P<sign>{_SIGN})?(?:(?P<before>{_CURRENCY})\s*)?(?P<open_late>\()?"
    rf"(?P<digits>{_SIGN}?[\d.,](?:[\d.,\s'\N{{RIGHT SINGLE QUOTATION MARK}}]*\d)?)"
    rf"(?P<close_early>\))?\s*(?P<after>{PERCENT}|{_CURRENCY})?(?P<close>\))?"
)
_NO_MONEY = re.compile(rf"({_CURRENCY})\s*-|-\s*({_CURRENCY})")  # The accounting format shows 0 as a dash.
_LONGEST_AMOUNT = 50
_DURATION = re.compile(r"(?:(\d{1,6}) days?,? )?(-)?(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))?")


class Amount(NamedTuple):
    digits: str  # These have their sign, and still have their decimal mark.
    unit: str  # This is a currency, PERCENT or empty.


def amount_in(text: str) -> Amount | None:
    """The number in a cell such as $1,010.00, 3.4% or (1,200), which accountants write for -1200."""
    if len(text) > _LONGEST_AMOUNT:
        return None
    if match := _NO_MONEY.fullmatch(text):
        return Amount("0", match[1] or match[2])
    if not (match := _AMOUNT.fullmatch(text)):
        return None
    opened = bool(match["open"]) + bool(match["open_late"])
    closed = bool(match["close"]) + bool(match["close_early"])
    if opened != closed or (match["before"] and match["after"]):
        return None
    return Amount("-" * opened + (match["sign"] or "") + match["digits"], match["before"] or match["after"] or "")


def seconds_in(text: str) -> float | None:
    """The length of a duration such as 36:00, 36:00:00 or "1 day, 12:00:00"."""
    if not (match := _DURATION.fullmatch(text)):
        return None
    days, hours, minutes, seconds = (float((part or "0").replace(",", ".")) for part in match.group(1, 3, 4, 5))
    length = 86400 * days + 3600 * hours + 60 * minutes + seconds
    return -length if match[2] else length


def duration_as_text(duration: timedelta) -> str:
    """A workbook's duration is written as its CSV would have it."""
    minutes, rest = divmod(abs(duration), timedelta(minutes=1))
    fraction = f".{rest.microseconds:06}" if rest.microseconds else ""
    sign = "-" if duration < timedelta(0) else ""
    return f"{sign}{minutes // 60:02}:{minutes % 60:02}:{rest.seconds:02}{fraction}"
