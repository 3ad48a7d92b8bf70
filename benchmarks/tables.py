"""The time to read a table and admit its job, for each way through the reader, at 10,000 to a million rows."""

import io
import json
import sys
from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any

import openpyxl

from benchmarks.timing import best_time
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.tables.intake import take_in

JOB = {
    "model": {"states": ["x"], "drift": [0], "diffusion": 1, "observation_covariance": 1},
    "prior": {"mean": 0, "covariance": 1},
    "method": {"name": "kalman"},
}


def moment(row: int) -> datetime:
    return datetime(2001, 1, 13) + timedelta(minutes=10 * row)


def value(row: int) -> float:
    return 20 + row * 37 % 1000 / 1000


def text(header: str, line: Callable[[int], str], encoding: str = "utf-8") -> Callable[[int], bytes]:
    return lambda rows: "\n".join([header, *map(line, range(rows))]).encode(encoding)


def workbook(rows: int) -> bytes:
    book, file = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    sheet.append(["t", "y"])
    for row in range(rows):
        sheet.append([row, value(row)])
    book.save(file)
    return file.getvalue()


SHAPES: dict[str, tuple[Callable[[int], bytes], dict[str, Any]]] = {
    "numbers parted by spaces": (text("t y", lambda row: f"{row} {value(row):.3f}"), {}),
    "CSV with ISO dates": (text("date,y", lambda row: f"{moment(row)},{value(row):.3f}"), {}),
    "the same with a time zone": (
        text("date,y", lambda row: f"{moment(row)},{value(row):.3f}"),
        {"time_zone": "Asia/Tokyo"},
    ),
    "day first, decimal commas, cp866": (
        text("Дата;Расход", lambda row: f"{moment(row):%d.%m.%Y %H:%M};20,{row % 100:02}", "cp866"),
        {},
    ),
    "month names and a named zone": (text("date;y", lambda row: f"{moment(row):%d %b %Y %H:%M} CET;{row % 7}"), {}),
    "a date in five columns": (
        text("#YY MM DD hh mm y", lambda row: f"{moment(row):%Y %m %d %H %M} {value(row):.3f}"),
        {},
    ),
    "two readings at each time": (text("t,probe,y", lambda row: f"{row // 2},{'ab'[row % 2]},{value(row):.3f}"), {}),
    "JSON records": (text("", lambda row: json.dumps({"t": row, "y": value(row)})), {}),
    "xlsx": (workbook, {}),
}


def seconds_for(name: str, rows: int) -> float:
    write, observations = SHAPES[name]
    table, job = write(rows), JOB | {"observations": observations}
    problem, seconds = best_time(lambda: take_in(job, table, Context()), 3 if rows < 10**5 else 1)
    assert len(problem.series) == rows
    return float(seconds)


if __name__ == "__main__":
    sizes = [int(size) for size in sys.argv[1:]] or [10**4, 10**5, 10**6]
    for name in SHAPES:
        print(f"| {name} |", " | ".join(f"{seconds_for(name, rows):.2g} s" for rows in sizes), "|", flush=True)
