"""Which column is which: by the names that the job gives, or by guessing where only one choice makes sense."""

import re
import unicodedata
from collections.abc import Sequence

from mlenkf_engine.admission.dates import as_text
from mlenkf_engine.errors import quoted, refusal, suggestion
from mlenkf_engine.tables.cells import Kind, as_number, is_blank
from mlenkf_engine.tables.layout import Column, Table

_TIME_WORDS = re.compile(
    r"(date|time|datetime|timestamp|year|month|week|day|hour|minute|second)s?( .*)?"
    r"|t|.* (date|time)|datum|zeit|jahr|fecha"
)
_ROW_NAMES = {"", "rownames", "unnamed 0", "index"}


def _plain(header: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", header).casefold().split())


def _words(header: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", _plain(header)))


def named_column(table: Table, name: str | int, field: str) -> Column:
    """By header, forgiving case and spaces; or by number, from 1."""
    text = str(name)
    by_number = [column for column in table.columns if str(column.number) == text]
    exact = [column for column in table.columns if text in column.headers]
    loose = [column for column in table.columns if _plain(text) in map(_plain, column.headers)]
    matches = by_number if isinstance(name, int) else exact or loose or by_number
    if len(matches) > 1:
        numbers = " and ".join(str(column.number) for column in matches[:5])
        raise refusal(field, f"{quoted(text)} heads columns {numbers}; give the number of the one you mean")
    if not matches:
        remedy = suggestion(text, [column.name for column in table.columns])
        headless = "" if table.columns[0].headers else " (no header was found, so columns go by number)"
        raise refusal(field, f"the table has no column {quoted(text)}{headless}; {remedy}")
    return matches[0]


def expect_no_serial_dates(column: Column, first_time: float) -> None:
    """Spreadsheets and programs write dates as counts of days or seconds, which would pass for plain numbers."""
    if re.search("date|datum|stamp", _plain(column.name)) and (
        5000 < first_time < 1e5 or 1e8 < first_time < 1e11 or 1e12 < first_time < 1e13
    ):
        raise refusal(
            "observations.date_format",
            f"is needed, as column {quoted(column.name)} holds numbers such as {as_text(first_time)}; "
            'set it to "spreadsheet", "unix" or "unix_ms" to read them as dates, or else to "number"',
        )


def guess_time(table: Table, taken: Sequence[Column], readings_wanted: int) -> Column | None:
    free = [column for column in table.columns if column not in taken and column.kind is not Kind.BLANK]
    dated = [column for column in free if column.kind is Kind.DATE]
    titled = [c for c in free if c.kind is not Kind.CLOCK and any(_TIME_WORDS.fullmatch(_words(h)) for h in c.headers)]
    candidates = dated or titled
    if not candidates:
        numeric = _numeric(free, readings_wanted)
        # Text with digits throughout may be times in a form unknown to us, which must not be passed over.
        unread = [c for c in free[:1] if c.kind is not Kind.NUMBER and all(re.search(r"\d", str(x)) for x in c.cells)]
        if unread or len(numeric) <= readings_wanted:
            return unread[0] if unread else None
        candidates = numeric[:1] if len(numeric) == readings_wanted + 1 and _is_ordered(numeric[0]) else []
    if len(candidates) != 1:
        choices = suggestion("", [column.name for column in candidates or free])
        raise refusal(
            "observations.time_column", f"is needed, as no one column stands out; {choices}, or null for 1 to N"
        )
    return candidates[0]


def guess_values(table: Table, taken: Sequence[Column], readings: Sequence[object]) -> list[Column]:
    """`readings` are the model's `observe`, whose plain names may match headers."""
    free = [column for column in table.columns if column not in taken]
    by_name = [
        [c for c in free if isinstance(name, str) and _plain(name) in map(_plain, c.headers)] for name in readings
    ]
    if all(len(matches) == 1 for matches in by_name) and len({matches[0] for matches in by_name}) == len(readings):
        return [matches[0] for matches in by_name]
    numeric = _numeric(free, len(readings))
    if len(numeric) == len(readings) and (len(readings) == 1 or not numeric[0].headers):
        return numeric
    if not numeric:
        raise refusal(
            "data", "has no column of readings with numbers in it; check the file, and observations.time_column"
        )
    wanted = ", ".join(quoted(name) for name in readings[:8])
    choices = ", ".join(quoted(column.name) for column in numeric[:12])
    raise refusal(
        "observations.value_columns", f"is needed: list a column for each of {wanted}, in that order, from {choices}"
    )


def _numeric(columns: Sequence[Column], wanted: int) -> list[Column]:
    """Less the row numbers that R and pandas write."""
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    numbered = numeric and numeric[0].number == 1 and numeric[0].headers and _words(numeric[0].headers[0]) in _ROW_NAMES
    counts = numbered and [as_number(cell, ".") for cell in numeric[0].cells[:3]] in ([0, 1, 2], [1, 2, 3])
    return numeric[1:] if counts and len(numeric) > wanted else numeric


def _is_ordered(column: Column) -> bool:
    values = [as_number(cell, ".") or as_number(cell, ",") or 0 for cell in column.cells if not is_blank(cell)]
    return values in (sorted(values), sorted(values, reverse=True))
