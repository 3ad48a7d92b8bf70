"""Finds a column by the name that the job gives, and guesses the readings' columns where only one choice fits."""

import re
from collections.abc import Sequence

from mlenkf_engine.errors import JobError, listed, quoted, refusal, suggestion
from mlenkf_engine.result import Notice
from mlenkf_engine.tables.cells import LIMIT_MARKS, Kind, as_number, is_dressed, is_truth
from mlenkf_engine.tables.headers import words_of
from mlenkf_engine.tables.layout import Column, Table

_ROW_NAMES = {"", "rownames", "unnamed 0", "index"}


def named_column(table: Table, name: str | int, field: str) -> Column:
    """By header, forgiving case and spaces; or by number, from 1."""
    text = str(name)
    by_number = table.columns[int(text) - 1 : int(text)] if re.fullmatch("[1-9][0-9]{0,8}", text) else []
    loose = table.headed(text)
    exact = [column for column in loose if text in column.headers]
    exact = [column for column in exact if column.name == text] or exact  # a name goes before a unit
    matches = by_number if isinstance(name, int) else exact or loose or by_number
    if len(matches) > 1:
        numbers = " and ".join(str(column.number) for column in matches[:5])
        raise refusal(field, f"{quoted(text)} heads columns {numbers}; give the number of the one you mean")
    if not matches:
        remedy = suggestion(text, [column.name for column in table.columns])
        headless = "" if table.columns[0].headers else " (no header was found, so columns go by number)"
        raise refusal(field, f"the table has no column {quoted(text)}{headless}; {remedy}")
    return matches[0]


def guess_values(table: Table, taken: Sequence[Column], readings: Sequence[object]) -> list[Column]:
    """`readings` are the model's `observe`, whose plain names may match headers."""
    used = set(taken)
    free = [column for column in table.columns if column not in used]
    by_name = [[c for c in table.headed(name) if c not in used] if isinstance(name, str) else [] for name in readings]
    if all(len(matches) == 1 for matches in by_name) and len({matches[0] for matches in by_name}) == len(readings):
        return [matches[0] for matches in by_name]
    numeric = numeric_columns(free, len(readings))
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


def guess_plain_values(
    table: Table, taken: Sequence[Column], readings: Sequence[object]
) -> tuple[list[Column], list[Notice]]:
    """As `guess_values`. Where that finds too many columns, those of money or percentages give way, with a warning."""
    try:
        return guess_values(table, taken, readings), []
    except JobError:
        numeric = numeric_columns([column for column in table.columns if column not in taken], len(readings))
        dressed = [column for column in numeric if 2 * sum(map(is_dressed, column.sample)) > len(column.sample)]
        if not dressed or len(numeric) - len(dressed) != 1 or len(readings) != 1:
            raise
    [plain] = (column for column in numeric if column not in dressed)
    others = listed([column.name for column in dressed])
    message = f"The readings are from {quoted(plain.name)}. observations.value_columns can name {others} instead."
    return [plain], [Notice(code="guessed_column", message=message)]


def numeric_columns(columns: Sequence[Column], wanted: int) -> list[Column]:
    """Less the row numbers that R and pandas write, and flags or classes such as ">65" if enough others are left."""
    numeric = [column for column in columns if column.kind is Kind.NUMBER]
    unflagged = [column for column in numeric if not all(map(is_truth, column.sample))]
    numeric = unflagged if len(unflagged) >= wanted else numeric
    plain = [c for c in numeric if 2 * sum(str(cell)[:1] in LIMIT_MARKS for cell in c.sample) <= len(c.sample)]
    numeric = plain if len(plain) >= max(wanted, 1) else numeric
    numbered = (
        numeric and numeric[0].number == 1 and numeric[0].headers and words_of(numeric[0].headers[0]) in _ROW_NAMES
    )
    counts = numbered and [as_number(cell, ".") for cell in numeric[0].cells[:3]] in ([0, 1, 2], [1, 2, 3])
    return numeric[1:] if counts and len(numeric) > wanted else numeric
