"""Splits text into cells, by the separator that leaves most of it as numbers and dates."""

import csv
import re
from collections.abc import Iterator

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Kind, Row, as_cell, is_value, kind_of

_SEPARATORS = ["\t", ";", "|", ",", "\N{FULLWIDTH COMMA}", " "]
_NONE = "\0"  # a single column
_SAMPLE_LINES = 200
_MOST_BREAKS = 5  # A quoted cell that holds more lines of values than this has lost its closing quote.
_SPREADSHEET_ERROR = re.compile(r"#(?i:N/A|NV)|#[A-Z/0]{3,8}[!?]")


def split(text: str, decimal: str | None, names: list[str]) -> tuple[list[Row], str | None]:
    """The lines that are not empty, and the separator. `names` are the headers that the job uses."""
    lines = re.split(r"(?<!\r)\r*\n|\r", text)
    numbered = [line for line in lines[-_SAMPLE_LINES:] if re.search(r"\d", line)]
    sample = [line for line in numbered if not is_comment(line)] or numbered or lines[:_SAMPLE_LINES]
    sample = sample[len(sample) // 3 :]  # titles have separators of their own

    def cells_of(some: list[str], separator: str) -> list[list[Cell]]:
        return [row.cells for line in some for row in _rows([line], separator, strict=False)]

    def merit(separator: str) -> float:
        rows = cells_of(sample, separator)
        if not rows or (separator != _NONE and sum(len(cells) > 1 for cells in rows) < len(rows) / 2):
            return -1
        # A whole line may pass for a date, but a single column has to hold the readings.
        kinds = {Kind.NUMBER} if separator == _NONE else {Kind.NUMBER, Kind.DATE, Kind.CLOCK}
        values = sum(sum(map(str.isalnum, str(cell))) for cells in rows for cell in cells if kind_of(cell) in kinds)
        width = len(rows[len(rows) // 2])
        has_header = any(
            len(cells) == width > 1 and not any(map(is_value, cells)) for cells in cells_of(lines[:20], separator)
        )
        # Spaces part the words of any title, so a fitting line says little for them.
        return values * (10 if has_header and separator != " " else 1)

    def parts_the_names(separator: str) -> bool:
        wanted = {name.casefold() for name in names}
        headers = (cells for cells in cells_of(lines[:_SAMPLE_LINES], separator) if len(cells) > 1)
        return any(wanted <= {str(cell).casefold() for cell in cells} for cells in headers)

    # Spaces would part the names from any title that mentions them.
    able = [mark for mark in _SEPARATORS if names and mark != " " and parts_the_names(mark) and merit(mark) > 0]
    separator = max(able or [*_SEPARATORS, _NONE], key=merit)
    if separator == "," and _has_decimal_commas(lines, decimal):
        separator = _NONE
    return list(_rows(lines, separator, strict=True)), None if separator == _NONE else separator


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def is_commented(row: Row) -> bool:
    return isinstance(row.cells[0], str) and is_comment(row.cells[0])


def holds_a_row(text: str) -> bool:
    """Whether any of the usual separators would part two values from it."""
    return sum(is_value(part.strip()) for part in re.split(r"[,;|\t\n]", text)) > 1


def _rows(lines: list[str], separator: str, strict: bool) -> Iterator[Row]:
    done = 0  # So many lines belong to the rows that are complete.

    def prepared() -> Iterator[str]:
        for place, line in enumerate(lines):
            if place == done and '"' in line and is_comment(line) and line.count('"') % 2:
                # The quotes in a comment need not pair. A line with values may be a row whose label begins with #.
                line = (
                    line
                    if any(map(is_value, line.split(separator)[1:])) and separator != " "
                    else line.replace('"', "")
                )
            if separator == " ":
                line = line.replace("\t", " ").replace("\N{IDEOGRAPHIC SPACE}", " ").strip()
            yield line + "\n"
        yield "\n"  # Only a quote that is never closed draws this into a row.

    reader = csv.reader(prepared(), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            more_lines: tuple[int, ...] = ()
            if strict and reader.line_num > done + 1:
                has_taken_rows = any(cell.count("\n") > _MOST_BREAKS and holds_a_row(cell) for cell in cells)
                if has_taken_rows or reader.line_num > len(lines):
                    raise csv.Error("a quotation mark is never closed")
                more_lines = tuple(place + 1 for place in range(done + 1, reader.line_num) if lines[place].strip())
            if done < len(lines) and lines[done].strip():
                yield Row(done + 1, list(map(as_cell, cells)) or [""], more_lines)
            done = reader.line_num
    except csv.Error as error:
        if strict:
            raise refusal("data", f"cannot be split at row {done + 1} ({error}); correct that row") from None


def _has_decimal_commas(lines: list[str], decimal: str | None) -> bool:
    """Whether lines such as 12,5 are one column and not two."""
    first = next((row for row, line in enumerate(lines) if re.match(r"\s*-?\d", line)), 0)
    above = next((line for line in reversed(lines[:first]) if line.strip()), None)
    if "," in (above or ""):
        return False
    body = [line.strip() for line in lines[first:] if re.match(r"\s*-?\d", line)]
    if not body or not all(re.fullmatch(r"-?\d+(,\d+)?", line) for line in body):
        return False
    wholes = [float(line.partition(",")[0]) for line in body]
    could_be_times = all("," in line for line in body) and wholes in (sorted(wholes), sorted(wholes, reverse=True))
    if decimal or not above or is_comment(above):
        return decimal == ","
    if could_be_times:
        raise refusal(
            "observations.decimal",
            f'is needed, as {quoted(body[0])} in row {first + 1} can be one number or two; set it to "," or "."',
        )
    return True
