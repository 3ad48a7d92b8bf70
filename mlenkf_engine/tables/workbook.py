"""The rows of an xlsx workbook."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import date, datetime, time, timedelta
from itertools import islice
from typing import Any

from mlenkf_engine.errors import JobError, listed, quoted, refusal, suggestion
from mlenkf_engine.tables.cells import Cell, Merged, Percentage, Row, Uncalculated, cell_of, is_value
from mlenkf_engine.tables.notations import duration_as_text

ZIP_SIGNATURE = b"PK\x03\x04"

_LARGEST_UNPACKED = 2**27
_MOST_CELLS = 5_000_000
_ROWS_TO_CHOOSE_BY = 200
_CALCULATE_ON_LOAD = re.compile(rb"fullCalcOnLoad=[\"'](1|true)")
_MERGED_RANGE = re.compile(rb"<(?:\w+:)?mergeCell ref=[\"']([A-Z]+\d+:[A-Z]+\d+)")
_LITERAL_IN_A_FORMAT = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].')
_DAY_ZERO = {(1900, 1): datetime(1899, 12, 31), (1904, 1): datetime(1904, 1, 1)}  # Excel has two calendars.
_PLACEHOLDERS = (0, time(0), timedelta(0))  # A saved 0 arrives as one of these, by the cell's format.


def workbook_rows(data: bytes, sheet: str | None) -> tuple[list[Row], str]:
    """The rows that are not empty, and the name of their sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(part.file_size for part in archive.infolist()) > _LARGEST_UNPACKED:
                raise refusal("data", f"unpacks to over {_LARGEST_UNPACKED >> 20} MiB; export its table as CSV")
            # openpyxl reports this flag as set when the file lacks it.
            settings = (archive.read(name) for name in archive.namelist() if name.endswith("workbook.xml"))
            awaits_calculation = any(map(_CALCULATE_ON_LOAD.search, settings))
        formulas, values = _open(data, saved_values=False), _open(data, saved_values=True)
        name = _chosen_sheet(formulas, values, sheet)
        rows = _cells_of(formulas[name], values[name], awaits_calculation)
        _fill_merged_cells(rows, formulas[name])
    except JobError:
        raise
    except Exception:  # a damaged workbook can fail in the zip, XML or spreadsheet layer, each in many ways
        raise refusal("data", "is a zip file but not a readable xlsx workbook; save it again, or as CSV") from None
    return [Row(line, cells) for line, cells in enumerate(rows, 1) if any(cell != "" for cell in cells)], name


def _open(data: bytes, saved_values: bool) -> Any:
    import openpyxl  # noqa: PLC0415 - slow to import

    with warnings.catch_warnings(action="ignore"):  # about styles and extensions, which hold no readings
        return openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved_values)


def _read(sheet: Any, most_rows: int | None) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    cells = 0
    for row in islice(sheet.iter_rows(), most_rows):
        cells += max(len(row), 1)
        _expect_few_enough(cells)
        yield row


def _expect_few_enough(cells: int) -> None:
    if cells > _MOST_CELLS:
        raise refusal("data", f"has over {_MOST_CELLS} cells; export its table as CSV")


def _chosen_sheet(formulas: Any, values: Any, wanted: str | None) -> str:
    names: list[str] = [sheet.title for sheet in formulas.worksheets]
    if wanted in names:
        return wanted
    if wanted is not None:
        raise refusal("observations.sheet", f"the workbook has no sheet {quoted(wanted)}; {suggestion(wanted, names)}")
    starts = {name: _cells_of(formulas[name], values[name], False, _ROWS_TO_CHOOSE_BY) for name in names}
    counts = {name: sum(any(map(is_value, row)) for row in rows) for name, rows in starts.items()}
    shown = [name for name in names if counts[name] and formulas[name].sheet_state == "visible"]
    filled = [name for name in shown if counts[name] > 1]
    if len(filled) > 1:
        raise refusal("observations.sheet", f"is needed, as several sheets hold numbers; {suggestion('', filled)}")
    if not shown and (hidden := [name for name in names if counts[name]]):
        raise refusal(
            "observations.sheet", f"is needed, as only hidden sheets hold numbers; use one of {listed(hidden)}"
        )
    return (filled or shown or [name for name in names if formulas[name].sheet_state == "visible"])[0]


def _cells_of(formulas: Any, values: Any, awaits_calculation: bool, most_rows: int | None = None) -> list[list[Cell]]:
    """From two views of one sheet. Only the first tells a formula that was never calculated from an empty cell.

    XlsxWriter saves 0 for a formula unless it is given the value, and asks for a calculation when the file is opened.
    It asks for that in either case, so zeros are taken for placeholders only if a column's formulas have nothing else.
    """
    rows: list[list[Cell]] = []
    written: dict[tuple[int, int], str] = {}
    for row, cells in enumerate(_read(formulas, most_rows)):
        rows.append(list(map(_cell, cells)))
        written |= {(row, column): _formula_in(cell) for column, cell in enumerate(cells) if cell.data_type == "f"}
    if not written:
        return rows
    saved = list(_read(values, most_rows))
    calculated = {column for row, column in written if saved[row][column].value not in (None, *_PLACEHOLDERS)}
    for (row, column), formula in written.items():
        cell = saved[row][column]
        if cell.value is None:
            is_calculated = cell.data_type in ("str", "s", "inlineStr")  # It gave empty text.
        else:
            is_calculated = column in calculated or not awaits_calculation
        rows[row][column] = _cell(cell) if is_calculated else Uncalculated(formula)
    return rows


def _formula_in(cell: Any) -> str:
    """Formulas of arrays and of data tables are objects of their own."""
    return cell.value if isinstance(cell.value, str) else getattr(cell.value, "text", None) or "=TABLE()"


def _cell(cell: Any) -> Cell:
    value = cell.value
    start = _DAY_ZERO.get((value.year, value.month)) if isinstance(value, datetime) else None
    if start and not re.search("[dy]", _format_of(cell), re.IGNORECASE):
        value -= start  # A time of 24:00 or more arrives as one of the calendar's first days.
    if isinstance(value, timedelta):
        return duration_as_text(value)
    if isinstance(value, date | time):
        return value.isoformat()
    found = cell_of(value)
    return Percentage(found) if isinstance(found, float) and "%" in _format_of(cell) else found


def _format_of(cell: Any) -> str:
    try:
        return _LITERAL_IN_A_FORMAT.sub("", cell.number_format)
    except IndexError:  # Some programs refer to styles that they never write.
        return ""


def _fill_merged_cells(rows: list[list[Cell]], sheet: Any) -> None:
    """A merged cell holds for each of its rows. Text holds for its columns too, unless it is a title or a note."""
    from openpyxl.utils import range_boundaries  # noqa: PLC0415 - slow to import

    with sheet._get_source() as source:  # A sheet that is only read has no public list of its merged cells.
        ranges = _MERGED_RANGE.findall(source.read())
    filled = 0
    for bounds in ranges:
        left, top, right, bottom = (bound or 1 for bound in range_boundaries(bounds.decode()))
        first_row = rows[top - 1] if top <= len(rows) else []
        if left > len(first_row) or (label := first_row[left - 1]) == "":
            continue
        if right > left and sum(cell != "" for cell in first_row) == 1:
            continue
        right = left if is_value(label) else right
        for place in range(top - 1, min(bottom, len(rows))):
            filled += right
            _expect_few_enough(filled)
            cells = rows[place]
            cells += [""] * (right - len(cells))
            copy = Merged(label) if isinstance(label, float) and place >= top else label
            cells[left - 1 : right] = [copy] * (right - left + 1)
