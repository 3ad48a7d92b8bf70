"""Cells as spreadsheets show and save them."""

import io
import zipfile
from datetime import datetime, time, timedelta

import numpy as np
import openpyxl
import pytest

from mlenkf_engine import JobError
from mlenkf_engine.limits import Limits
from mlenkf_engine.tables.attach import Upload
from tests.engine.test_exports import calculated, refusal
from tests.engine.test_table_lines import codes
from tests.engine.test_tables import read, workbook


def column_of(*cells, separator=";"):
    return "\n".join([f"t{separator}y", *(f'{t}{separator}"{cell}"' for t, cell in enumerate(cells))])


def styled(rows, formats=None, merged=()):
    """A workbook with a number format for some columns, and with merged ranges."""
    book, file = openpyxl.load_workbook(io.BytesIO(workbook(rows=rows))), io.BytesIO()
    for letter, number_format in (formats or {}).items():
        for cell in book["rows"][letter]:
            cell.number_format = number_format
    for cells in merged:
        book["rows"].merge_cells(cells)
    book.save(file)
    return file.getvalue()


def values(table, **fields):
    return read(table, **fields).series.values[:, 0].tolist()


@pytest.mark.parametrize("separator", ",;\t")
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["$1,010.00", "-$5.50", "($1,200.00)", "$ (3.00)", "$-2", "7"], [1010, -5.5, -1200, -3, -2, 7]),
        (["$1,200", "$950", " $-   "], [1200, 950, 0]),
        (["€ 1.010,00", "-3,50 €", "1\N{NO-BREAK SPACE}200,00\N{NO-BREAK SPACE}€"], [1010, -3.5, 1200]),
        (["(1,200)", "1,234,567", "(4)"], [-1200, 1234567, -4]),
        (["3.4%", "-0.7 %", "(1.1%)", "0"], [0.034, -0.007, -0.011, 0]),
        (["3,4%", "100%"], [0.034, 1]),
        (["TRUE", "false", "True"], [1, 0, 1]),
        (["36:00:00", "0:30", "1 days 06:00:00", "-1:15"], [36, 0.5, 30, -1.25]),
    ],
)
def test_a_number_may_be_dressed_up(cells, numbers, separator):
    assert values(column_of(*cells, separator=separator), value_columns=["y"]) == numbers


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        (["3.4%", "3.5"], "units differ"),
        (["$3", "€3"], "units differ"),
        (["(1,200)", "950"], "decimal mark"),
        (["1", "(-2)", "3"], "row 3"),
        (["1", "(2", "3"], "row 3"),
        (["1:30", "2", "2:30"], "row 3 .*not a duration"),
    ],
)
def test_a_dressed_number_in_doubt_is_refused(cells, words):
    with pytest.raises(JobError, match=words):
        read(column_of(*cells), value_columns=["y"])


def test_a_percentage_is_the_same_fraction_in_text_and_in_a_workbook_and_the_result_says_so():
    for table in (column_of("3.4%", "5.0%"), styled([["t", "y"], [0, 0.034], [1, 0.05]], {"B": "0.0%"})):
        assert values(table) == [0.034, 0.05]
        assert "fractions" in read(table).context.notices[0].message
    assert codes(read(styled([["t", "y"], [0, 3.4], [1, 5]], {"B": '0.0"%"'}))) == []


def test_a_dressed_number_may_be_a_limit_or_mean_no_reading():
    upload = Upload(column_of("<1%", "5%", "-99%").encode(), {"missing": ["-99%"]}, Limits())
    assert upload.observations(["x"]).observations["values"] == ["<0.01", 0.05, None]


def test_true_and_false_are_inputs_but_are_not_guessed_to_be_the_readings():
    rows = [["t", "on", "y"], [1, True, 5], [2, False, 6]]
    for table in (workbook(rows=rows), "t,on,y\n1,TRUE,5\n2,FALSE,6"):
        assert values(table) == [5, 6]
        assert read(table, {"drift": ["u"]}, input_columns={"u": "on"}).series.inputs[:, 0].tolist() == [1, 0]
    assert values("wet\nTRUE\nFALSE") == [1, 0]
    assert values("t,true\n1,5\n2,6") == [5, 6]


def test_a_plain_column_is_guessed_before_a_dressed_one_with_a_warning():
    problem = read("t,close,change\n1,5,1%\n2,6,20%")
    assert (problem.context.source.value_columns, codes(problem)) == (["close"], ["guessed_column"])


@pytest.mark.parametrize(
    "table",
    [
        "y,elapsed\n1,0:00:00\n2,12:00:00\n3,36:00:00",
        workbook(rows=[["time", "y"], *([timedelta(hours=hours), 1] for hours in (0, 12, 36))]),
        styled([["time", "y"], [0, 1], [0.5, 2], [1.5, 3]], {"A": "[h]:mm"}),
        styled([["time", "y"], [0, 1], [0.5, 2], [1.5, 3]], {"A": "h:mm"}),
    ],
    ids=["text", "timedelta", "[h]:mm", "h:mm"],
)
def test_durations_are_times_in_the_jobs_unit(table):
    in_hours, in_days = read(table, time_unit="hour"), read(table)
    assert (in_hours.series.times.tolist(), codes(in_hours)) == ([0, 12, 36], [])
    assert (in_days.series.times.tolist(), codes(in_days)) == ([0, 0.5, 1.5], ["converted_cells"])


def test_durations_beside_dates_are_not_their_times_of_day():
    problem = read("date,sleep\n2024-03-13,7:30\n2024-03-14,8:00", value_columns=["sleep"])
    assert (problem.series.times.tolist(), problem.series.values[:, 0].tolist()) == ([0, 1], [7.5, 8])
    assert read("date,uptime,y\n2024-03-13,7:30,1\n2024-03-14,31:30,2").series.times.tolist() == [0, 1]
    assert read("date,lag,y\n2024-03-13,0 days 07:30:00,1\n2024-03-14,0 days 01:00:00,2").series.times[1] == 1


@pytest.mark.parametrize("number_format", ["hh:mm", "[h]:mm"])
def test_24_00_ends_a_day_in_a_workbook(number_format):
    day = datetime(2024, 2, 29)
    rows = [["date", "time", "y"], [day, time(23), 1], [day, 1.0, 2], [day + timedelta(1), time(1), 3]]
    assert read(styled(rows, {"B": number_format}), time_unit="hour").series.times.tolist() == [0, 1, 2]


def test_a_hidden_sheet_is_read_only_if_it_is_named():
    def book_with(shown):
        book = openpyxl.load_workbook(io.BytesIO(workbook(old=[["t", "y"], [1, 8], [2, 9]], shown=shown)))
        book["old"].sheet_state = "hidden"
        book.save(file := io.BytesIO())
        return file.getvalue()

    assert values(book_with([["t", "y"], [1, 2]])) == [2]
    assert values(book_with([["t", "y"], [1, 2]]), sheet="old") == [8, 9]
    assert "only hidden sheets hold numbers; use one of 'old'" in refusal(book_with([["about"]])).message


def test_a_merged_label_holds_for_its_rows_but_a_merged_reading_counts_once():
    rows = [["Wells"], ["site", "year", "Level", None], [None, None, "month", "y"]]
    rows += [["a", 2024, 1, 5], [None, None, 2, None], ["b", 2024, 1, 7], [None, None, 2, 8], ["Source: us"]]
    merged = ["A1:D1", "A2:A3", "B2:B3", "C2:D2", "A4:A5", "A6:A7", "B4:B5", "B6:B7", "D4:D5", "A8:D9"]
    problem = read(styled(rows, merged=merged), series_column="site", value_columns=["y"])
    assert problem.series.shown.tolist() == ["2024-01-01", "2024-02-01"] * 2
    np.testing.assert_array_equal(problem.series.values[:, 0], [5, np.nan, 7, 8])
    assert codes(problem) == []


def without_the_request_to_calculate(book):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'fullCalcOnLoad="1"', b""))
    return file.getvalue()


def test_formulas_that_were_saved_as_0_to_be_calculated_later_are_refused():
    book = workbook(rows=[["t", "y", "z"], [1, "=A2-1", 4], [2, "=A3-1", 5]])
    zeros = calculated(book, B2=0, B3=0)
    assert "'=A2-1' in row 2" in refusal(zeros, value_columns=["y"]).message
    assert values(zeros, value_columns=["z"]) == [4, 5]
    assert values(calculated(book, B2=0, B3=1), value_columns=["y"]) == [0, 1]
    assert values(without_the_request_to_calculate(zeros), value_columns=["y"]) == [0, 0]
