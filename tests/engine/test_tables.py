"""One small table, as people and programs save it."""

import io
import json
import re
from datetime import datetime

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mlenkf_engine import JobError
from mlenkf_engine.problem.problem import Context
from mlenkf_engine.tables.intake import take_in
from tests.jobs import random_walk

DATES, VALUES = ["2024-01-13", "2024-02-01", "2024-02-02"], [1120.5, np.nan, -0.25]
CLEAN = "date,flow\n2024-01-13,1120.5\n2024-02-01,\n2024-02-02,-0.25\n"


def job_for(model=None, **observations):
    return random_walk(model=model or {}, prior={"time": None, "mean": 0}) | {"observations": observations}


def read(table, model=None, is_accounted=True, **observations):
    data = table.encode() if isinstance(table, str) else table
    problem = take_in(job_for(model, **observations), data, Context())
    if is_accounted:
        expect_every_line_accounted_for(data, problem)
    return problem


def expect_every_line_accounted_for(data, problem):
    """Each line that is not empty is a row, or lies in exactly one run of skipped lines."""
    source = problem.context.source
    assert source.rows_read == len(problem.series)
    if source.sheet:
        sheet = openpyxl.load_workbook(io.BytesIO(data))[source.sheet]
        lines = ["".join(str(cell) for cell in row if cell is not None) for row in sheet.values]
    elif re.match(r"\s*(\{\s*\"|\[\s*[\[{])", text := data.decode(source.encoding, "replace").lstrip("\ufeff")):
        return  # JSON has records and no lines.
    else:
        lines = re.split(r"\r*\n|\r", text)
    filled = {number for number, line in enumerate(lines, 1) if line.strip()}
    skipped = [line for run in source.lines_skipped for line in range(run.first, run.last + 1)]
    rows = filled - set(skipped)
    assert skipped == sorted(filled.intersection(skipped))
    assert (len(rows), min(rows), max(rows)) == (source.rows_read, source.first_row, source.last_row)


def workbook(**sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


CELLS = [["date", "flow"], [datetime(2024, 1, 13), 1120.5], [datetime(2024, 2, 1), "#N/A"], [DATES[2], -0.25]]
SAME = {
    "clean": CLEAN,
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": CLEAN.replace("flow", "Höhe ü. NN").encode("cp1252"),
    **{f"line end {end!r}": CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,\n")},
    **{f"separator {mark!r}": CLEAN.replace(",", mark) for mark in ("\t", ";", "|", "   ", " , ")},
    **{f"blank {blank}": CLEAN.replace(",\n", f",{blank}\n") for blank in ("NA", "NaN", "null", ".", "#N/A")},
    "decimal comma": CLEAN.replace(",", ";").replace(".", ",").replace("1120", "1.120"),
    "thousands": CLEAN.replace("1120.5", '"1,120.5"'),
    "titles": 'Gauge 7, upper reach\nNumber:,16005\n# a "comment\n\n' + CLEAN + "Source: the office\n",
    "units": CLEAN.replace("flow\n", "flow\n-,m3/s\n"),
    "no header": CLEAN.partition("\n")[2],
    "commented header": "# " + CLEAN.replace(",", " "),
    "text column": "site,date,flow\n" + "".join(f"upper reach,{line}\n" for line in CLEAN.split()[1:]),
    "row numbers": ",date,flow\n" + "".join(f"{i},{line}\n" for i, line in enumerate(CLEAN.split()[1:])),
    "newest first": "\n".join(["date,flow", *CLEAN.split()[:0:-1]]),
    "day first": "date,flow\n13.01.2024,1120.5\n01.02.2024,\n02.02.2024,-0.25",
    "month names": 'date,flow\n"Jan 13, 2024",1120.5\n"Feb 1, 2024",\n"Feb 2, 2024",-0.25',
    "digits": CLEAN.replace("-0", "0").replace("-13", "13").replace(",0.25", ",-0.25"),
    "records": json.dumps([{"date": date, "flow": value} for date, value in zip(DATES, VALUES, strict=True)]),
    "workbook": workbook(notes=[["about"]], rows=[["A title"], [], *CELLS]),
}


@pytest.mark.parametrize("name", SAME)
def test_it_reads_the_same(name):
    series = read(SAME[name]).series
    assert series.shown.tolist() == DATES
    np.testing.assert_array_equal(series.values[:, 0], VALUES)


@pytest.mark.parametrize(
    ("table", "field", "words", "settled_by", "values"),
    [
        ('t,y\n1,"1,120"\n2,963', "observations.decimal", "row 2", {"decimal": "."}, [1120, 963]),
        ("t;y\n1;963\n2;1.120", "observations.decimal", "row 3", {"decimal": ","}, [963, 1120]),
        ("y\n1,5\n2,5", "observations.decimal", "row 2", {"decimal": ","}, [1.5, 2.5]),
        ("d,y\n1/1/2024,4\n1/2/2024,5", "observations.date_format", "row 3", {"date_format": "%d/%m/%Y"}, [4, 5]),
        ("date,y\n45000,4\n45001,5", "observations.date_format", "45000", {"date_format": "spreadsheet"}, [4, 5]),
        ("t,a, B \n1,2,3\n2,4,5", "observations.value_columns", "'a', 'B'", {"value_columns": ["b"]}, [3, 5]),
        (
            "year,month,y\n1,2,3\n2,4,5",
            "observations.time_column",
            "'month'",
            {"time_column": 1, "value_columns": [3]},
            [3, 5],
        ),
        (workbook(a=CELLS, b=CELLS), "observations.sheet", "'a', 'b'", {"sheet": "b"}, VALUES),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_can_be_read_two_ways_is_refused_until_a_field_settles_it(table, field, words, settled_by, values):
    with pytest.raises(JobError) as refused:
        read(table)
    assert refused.value.errors[0].field == field
    assert words in refused.value.errors[0].message
    np.testing.assert_array_equal(read(table, **settled_by).series.values[:, 0], values)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        ("time,y\n0,1\n1,2\n2,3\n0,4\n1,5", "row 5 of the table"),
        ("t,y\n1,3\n2,<LOD\n3,4", "'<LOD' in row 3.*without its number"),
        ("t,y\n1x,2\n2,3\n3,4", "'1x' in row 2"),
        ("t,y\n1,2\n,3\n3,4", "row 3 has no time"),
        ("t,y\n1,2\n2,3,5\n3,4\n4,5", "row 3 has 3 cells"),
        ("t x z\n1 2 3\n2 3\n3 4 5\n4 5 6", "row 3 has 2 of 3"),
        ("y\n1\n\n3", "row 3 is empty"),
        ("half,y\nH1 2020,1\nH2 2020,2", "'H1 2020' is not a date"),
        (workbook(a=[["t", "y"], [1, 2], [2, "=B2"], [3, 4]]), "'=B2' in row 3"),
        (b"PK\x03\x04 broken", "not a readable xlsx"),
        ("", "no rows"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_table_is_refused_at_its_row(table, words):
    with pytest.raises(JobError, match=words):
        read(table)


def test_columns_are_matched_to_readings_and_inputs_by_name():
    model = {"states": ["hare", "lynx"], "drift": [0, 0], "observation_covariance": "r"}
    problem = read("Year, Lynx, Hare, Höhe\n1900, 4, 30, 2".encode("cp850"), model, input_columns={"r": "höhe"})
    assert (problem.series.values.tolist(), problem.series.inputs.tolist()) == ([[30, 4]], [[2]])


def test_a_time_of_day_joins_the_date_beside_it():
    series = read("date time y\n2024-01-01 06:00 1\n2024-01-01 18:00 2").series
    assert series.times.tolist() == [0, 0.5]


PIECES = [*'01,;.\t -/:"#\n\n\nxe[{', "2024-01-13", "NA", "date", "1,5", "\x00", "\xff", "Jan", "1e999", "20240101"]


@settings(derandomize=True, deadline=None, max_examples=1500, database=None)
@given(st.lists(st.sampled_from(PIECES), max_size=14).map("".join))
def test_any_file_is_read_or_refused_cleanly(text):
    try:
        series = read(text.encode("latin-1")).series
    except JobError as error:
        assert error.errors[0].field  # noqa: PT017
    else:
        assert np.isfinite(series.times).all()
