"""The rows of an xlsx workbook."""

import io
import warnings
import zipfile
from datetime import date, time
from itertools import islice
from typing import Any

from mlenkf_engine.errors import JobError, quoted, refusal, suggestion
from mlenkf_engine.tables.cells import Cell, Row, is_value

_LARGEST_UNPACKED = 2**27
_MOST_CELLS = 5_000_000


def workbook_rows(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    """The rows, and the name of their sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
                raise refusal("data", f"unpacks to over {_LARGEST_UNPACKED >> 20} MiB; export its table as CSV")
        name, rows = _chosen_sheet(data, sheet)
        if any(isinstance(cell, str) and cell.startswith("=") for row in rows for cell in row):
            rows = _with_saved_values(rows, _read(_open(data, saved_values=True)[name]))
    except JobError:
        raise
    except Exception:  # a damaged workbook can fail in the zip, XML or spreadsheet layer, each in many ways
        raise refusal("data", "is a zip file but not a readable xlsx workbook; save it again, or as CSV") from None
    return [Row(line, list(map(_cell, row))) for line, row in enumerate(rows, 1)], name


def _open(data: bytes, saved_values: bool) -> Any:
    import openpyxl  # noqa: PLC0415 - slow to import

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no readings
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values)


def _read(sheet: Any, most_rows: int | None = None) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    rows, cells = [], 0
    for row in islice(sheet.iter_rows(values_only=True), most_rows):
        rows.append(row)
        if (cells := cells + max(len(row), 1)) > _MOST_CELLS:
            raise refusal("data", f"has over {_MOST_CELLS} cells; export its table as CSV")
    return rows


def _chosen_sheet(data: bytes, wanted: str | None) -> tuple[str, list[tuple[Any, ...]]]:
    sheets = {sheet.title: sheet for sheet in _open(data, saved_values=False).worksheets}
    if wanted is None:
        filled = [
            name
            for name, sheet in sheets.items()
            if sum(any(is_value(_cell(cell)) for cell in row) for row in _read(sheet, 200)) > 1
        ]
        if len(filled) > 1:
            raise refusal("observations.sheet", f"is needed, as several sheets hold numbers; {suggestion('', filled)}")
        wanted = (filled or list(sheets))[0]
    if wanted not in sheets:
        raise refusal("observations.sheet", f"the workbook has no sheet {quoted(wanted)}; {suggestion(wanted, sheets)}")
    return wanted, _read(sheets[wanted])


def _with_saved_values(formulas: list[tuple[Any, ...]], values: list[tuple[Any, ...]]) -> list[tuple[Any, ...]]:
    """A formula that was never calculated stays as text, and so is refused rather than taken for a blank."""
    return [
        tuple(formula if value is None else value for formula, value in zip(*rows, strict=True))
        for rows in zip(formulas, values, strict=True)
    ]


def _cell(value: object) -> Cell:
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    return "" if value is None else str(value).strip()
