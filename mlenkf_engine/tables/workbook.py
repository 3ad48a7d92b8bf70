"""The rows of an xlsx workbook."""

import io
import warnings
import zipfile
from datetime import date, time
from itertools import islice
from typing import Any

from mlenkf_engine.errors import JobError, quoted, refusal, suggestion
from mlenkf_engine.tables.cells import Cell, Row, Uncalculated, cell_of, is_value

ZIP_SIGNATURE = b"PK\x03\x04"

_LARGEST_UNPACKED = 2**27
_MOST_CELLS = 5_000_000
_ROWS_TO_CHOOSE_BY = 200


def workbook_rows(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    """The rows, and the name of their sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
                raise refusal("data", f"unpacks to over {_LARGEST_UNPACKED >> 20} MiB; export its table as CSV")
        formulas, values = _open(data, saved_values=False), _open(data, saved_values=True)
        name = _chosen_sheet(formulas, values, sheet)
        rows = _cells_of(formulas[name], values[name])
    except JobError:
        raise
    except Exception:  # a damaged workbook can fail in the zip, XML or spreadsheet layer, each in many ways
        raise refusal("data", "is a zip file but not a readable xlsx workbook; save it again, or as CSV") from None
    return [Row(line, cells) for line, cells in enumerate(rows, 1)], name


def _open(data: bytes, saved_values: bool) -> Any:
    import openpyxl  # noqa: PLC0415 - slow to import

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no readings
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values)


def _read(sheet: Any, most_rows: int | None, values_only: bool) -> list[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    rows, cells = [], 0
    for row in islice(sheet.iter_rows(values_only=values_only), most_rows):
        rows.append(row)
        if (cells := cells + max(len(row), 1)) > _MOST_CELLS:
            raise refusal("data", f"has over {_MOST_CELLS} cells; export its table as CSV")
    return rows


def _chosen_sheet(formulas: Any, values: Any, wanted: str | None) -> str:
    names: list[str] = [sheet.title for sheet in formulas.worksheets]
    if wanted is None:
        starts = {name: _cells_of(formulas[name], values[name], _ROWS_TO_CHOOSE_BY) for name in names}
        filled = [name for name, rows in starts.items() if sum(any(map(is_value, row)) for row in rows) > 1]
        if len(filled) > 1:
            raise refusal("observations.sheet", f"is needed, as several sheets hold numbers; {suggestion('', filled)}")
        return (filled or names)[0]
    if wanted not in names:
        raise refusal("observations.sheet", f"the workbook has no sheet {quoted(wanted)}; {suggestion(wanted, names)}")
    return wanted


def _cells_of(formulas: Any, values: Any, most_rows: int | None = None) -> list[list[Cell]]:
    """From two views of one sheet. Only the first tells a formula that was never calculated from an empty cell."""
    written = _read(formulas, most_rows, values_only=True)
    if not any(_formula_in(value) for row in written for value in row):
        return [list(map(_cell, row)) for row in written]
    saved = _read(values, most_rows, values_only=False)
    return [list(map(_saved_cell, *rows)) for rows in zip(written, saved, strict=True)]


def _formula_in(value: object) -> str | None:
    if isinstance(value, str):
        return value if value.startswith("=") else None
    is_array_or_table = hasattr(value, "ref")  # these are objects of their own
    return getattr(value, "text", None) or "=TABLE()" if is_array_or_table else None


def _saved_cell(written: object, saved: Any) -> Cell:
    gave_empty_text = saved.data_type in ("str", "s", "inlineStr")
    if saved.value is None and not gave_empty_text and (formula := _formula_in(written)):
        return Uncalculated(formula)
    return _cell(saved.value)


def _cell(value: object) -> Cell:
    return value.isoformat() if isinstance(value, date | time) else cell_of(value)
