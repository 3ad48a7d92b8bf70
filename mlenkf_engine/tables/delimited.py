"""Splits text into cells, by the separator that leaves most of it as numbers and dates."""

import csv
import re
from collections.abc import Iterator

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.tables.cells import Cell, Row, as_cell, is_value

_SEPARATORS = ["\t", ";", "|", ",", "\N{FULLWIDTH COMMA}", " "]
_NONE = "\0"  # a single column
_SAMPLE_LINES = 200
_SPREADSHEET_ERROR = re.compile(r"#(?i:N/A|NV)|#[A-Z/0]{3,8}[!?]")


def split(text: str, decimal: str | None) -> tuple[list[Row], str | None]:
    """The rows and the separator. A comment's row holds its whole line."""
    lines = re.split(r"(?<!\r)\r*\n|\r", text)
    sample = [line for line in lines[-_SAMPLE_LINES:] if line.strip() and not is_comment(line)] or lines[:_SAMPLE_LINES]
    sample = sample[len(sample) // 3 :]  # titles have separators of their own

    def cells_of(some: list[str], separator: str) -> list[list[Cell]]:
        return [row.cells for line in some for row in _rows([line], separator, strict=False)]

    def merit(separator: str) -> float:
        rows = cells_of(sample, separator)
        if not rows or (separator != _NONE and sum(len(cells) > 1 for cells in rows) < len(rows) / 2):
            return -1
        values = sum(sum(map(str.isalnum, str(cell))) for cells in rows for cell in cells if is_value(cell))
        width = len(rows[len(rows) // 2])
        has_header = any(
            len(cells) == width > 1 and not any(map(is_value, cells)) for cells in cells_of(lines[:20], separator)
        )
        # Spaces part the words of any title, so a fitting line says little for them.
        return values * (10 if has_header and separator != " " else 1)

    separator = max([*_SEPARATORS, _NONE], key=merit)
    if separator == "," and _has_decimal_commas(lines, decimal):
        separator = _NONE
    return list(_rows(lines, separator, strict=True)), None if separator == _NONE else separator


def is_comment(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(line.lstrip())


def _rows(lines: list[str], separator: str, strict: bool) -> Iterator[Row]:
    def prepared(line: str) -> str:
        if '"' in line and is_comment(line):  # its quotes need not pair
            line = line.replace('"', "")
        return line.replace("\t", " ").replace("\N{IDEOGRAPHIC SPACE}", " ").strip() if separator == " " else line

    reader = csv.reader((prepared(line) + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    line = 0
    try:
        for cells in reader:
            spans_lines = reader.line_num > line + 1
            if strict and spans_lines and any(cell.count("\n") > 5 or cell.endswith("\n\n") for cell in cells):
                raise csv.Error("a quotation mark is never closed")
            yield Row(line + 1, list(map(as_cell, cells)))
            line = reader.line_num
    except csv.Error as error:
        if strict:
            raise refusal("data", f"cannot be split at row {line + 1} ({error}); correct that row") from None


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
