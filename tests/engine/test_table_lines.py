"""Which lines of a file become rows, and what is said of the others."""

import csv
import io
import json
from datetime import date, timedelta

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mlenkf
from mlenkf_engine import JobError
from tests.engine.test_tables import job_for, read, workbook

NAMED = {"time_column": "date", "value_columns": ["y"]}
A, B, C = "2024-03-13", "2024-03-14", "2024-03-15"


def skipped(problem):
    return [(run.first, run.last, run.reason) for run in problem.context.source.lines_skipped]


def codes(problem):
    return [notice.code for notice in problem.context.notices]


def test_rows_with_text_at_both_ends_are_no_notes():
    table = "site,kind,date,value,unit\n" + "".join(f"Pier,level,2024-03-{d:02},{d % 3},cm\n" for d in range(1, 31))
    for fields in ({}, {"time_column": "date", "value_columns": ["value"]}):
        problem = read(table, **fields)
        assert problem.series.values[:, 0].tolist() == [d % 3 for d in range(1, 31)]
        assert (skipped(problem), codes(problem)) == ([(1, 1, "header")], [])


@pytest.mark.parametrize("time", ["{}", "2024-03-{}", "{}.03.2024"])
@pytest.mark.parametrize("note", ["sensor replaced,by hand", "calibration,done"])
def test_rows_go_on_below_a_note_that_has_the_shape_of_a_header(time, note):
    lines = [f"{time.format(day)},{day % 3}" for day in range(13, 23)]
    problem = read("\n".join(["date,y", *lines[:5], "", note, *lines[5:]]), **NAMED)
    assert (problem.context.source.rows_read, skipped(problem)) == (10, [(1, 1, "header"), (8, 8, "note")])


def test_a_dated_subtotal_among_the_rows_is_read_with_a_warning():
    lines = [f"{'Total' if day == 17 else 'Pier'},2024-03-{day},1" for day in range(13, 23)]
    [notice] = read("\n".join(["site,date,y", *lines]), **NAMED).context.notices
    assert (notice.code, "Line 6" in notice.message) == ("doubtful_rows", True)


def test_a_continued_job_reads_the_columns_that_its_parent_read():
    header = "Date,sampled,x,corrected,rain\n"
    columns = {"time_column": "sampled", "value_columns": ["corrected"], "input_columns": {"rain": "rain"}}
    job = job_for({"drift": ["rain"]}, **columns) | {"keep_state": True}
    parent = mlenkf.run(job, f"{header}{C},{A},10,0.5,1".encode())
    child = mlenkf.run({"keep_state": True}, f"{header}2024-04-01,{B},20,,2".encode(), continue_from=parent)
    assert (child.times.tolist(), np.isnan(child.readings.values).all()) == ([B], True)
    assert (child.source.input_columns, child.warnings) == ({"rain": "rain"}, [])
    renamed = mlenkf.run(f"sampled,depth,rain\n{C},3,0".encode(), continue_from=child)
    assert (renamed.readings.values[0, 0], [each.code for each in renamed.warnings]) == (3, ["guessed_column"])


def well(rows):
    return (
        "Export:,,,,,,\nAsked for:,01-01-1900,to:,14-09-2015,,,\n\n"
        "Well,Filter,X,Y,Surveyed,Top,Bottom\nW1,001,18,35,28-10-1985,26,25\nW1,001,18,35,23-08-2002,27,25\n\n"
        "Well,Filter,Date,Depth,Head,Remark,,,\n"
    ) + "".join(f"W1,001,{13 + d}-11-2005,{d * d % 11},{2760 - d * d % 11},,,,,,\n" for d in range(rows))


@pytest.mark.parametrize("rows", [1, 2, 16])
def test_a_table_about_the_station_is_skipped(rows):
    problem = read(well(rows), time_column="Date", value_columns=["Head"])
    assert problem.series.values[:, 0].tolist() == [2760 - d * d % 11 for d in range(rows)]
    assert (skipped(problem), codes(problem)) == ([(1, 2, "preamble"), (4, 6, "another table"), (8, 8, "header")], [])


def test_a_suggestion_a_path_and_the_summary_all_have_the_account(tmp_path):
    (path := tmp_path / "well.csv").write_text(well(16))
    result = mlenkf.run({"fit": {}}, path, threads=1)
    assert (result.source.rows_read, result.source.time_column) == (16, "Date")
    assert "skipped lines 1-2 (preamble), 4-6 (another table), 8 (header)" in result.summary()
    assert "skipped" not in mlenkf.run(job_for(), b"t,y\n1,2\n2,3", threads=1).summary()


# Each has the readings 1, 2 and 3. A bar stands for a new line.
LAYOUTS = {
    "repeated header": (f"date,y|{A},1|date,y|{B},2|{C},3", {3: "repeated header"}),
    "repeated units": (f"date,y|UTC,cm|{A},1||date,y|UTC,cm|{B},2|{C},3", {2: "units", 6: "repeated header"}),
    "other columns later": (f"date,y,flag|{A},1,ok|{B},2,ok|volts,y,date|12,3,{C}", {4: "repeated header"}),
    "files joined": (f"Gauge: 7|date,y|{A},1|End of file|Gauge: 7|date,y|{B},2|{C},3", {1: "preamble", 4: "note"}),
    "subtotals": (f"date,y|{A},1|{A} Total,1|{B},2|{C},3|March total,5|Grand Total,6", {3: "total", 7: "total"}),
    "label of a total elsewhere": (f"site,date,y|a,{A},1|a,{B},2|a,{C},3|Total,,6", {5: "total"}),
    "rows named like totals": (f"stat,date,y|mean,{A},1|mean,{B},2|mean,{C},3", {}),
    "note among rows": (f"date,y|{A},1|Sensor replaced|{B},2|# checked|{C},3", {3: "note", 5: "comment"}),
    "row commented out": (f"date,y|{A},1|#{A},99|{B},2|{C},3", {3: "comment"}),
    "footnotes": (f"date,y|{A},1|{B},2|{C},3|,|1) provisional|Updated March 2024", {5: "empty cells", 7: "note"}),
    "labels with #": (f'id,place,date,y|#1,"a, b",{A},1|#2,c,{B},2|#3,d,{C},3', {}),
    "column headed #": (f"#,date,y|1,{A},1|2,{B},2|3,{C},3", {}),
    "sparse remarks": (f"remark,date,y,more|,{A},1,|new probe,{B},2,see log|,{C},3,", {}),
    "remark with no header": (f"date,y|{A},1|{B},2,checked by hand|{C},3", {}),
    "remark over lines": (f'date,y,z|{A},1,"one|# two||three"|{B},2,|{C},3,', {3: "rest of a quoted cell"}),
    "long remark": (f'date,y,z|{A},1,"' + "word|" * 9 + f'"|{B},2,|{C},3,', {11: "rest of a quoted cell"}),
    "header over lines": (f'date,y,"z|(cm)"|{A},1,a|{B},2,a|{C},3,a', {2: "header"}),
    "numbers as headers": (f"Depths,2|date,y,10,20|{A},1,a,a|{B},2,a,a|{C},3,a,a", {1: "preamble"}),
    "widths under the header": (f"agency\tdate\ty|5s\t20d\t14n|US\t{A}\t1|US\t{B}\t2|US\t{C}\t3", {2: "units"}),
    "legend below": (f"date,y|{A},1|{B},2|{C},3||code,meaning|1,good|2,bad", {6: "another table"}),
    "flags": (f"ok,date,y|TRUE,{A},1|FALSE,{B},2|TRUE,{C},3", {}),
}


@pytest.mark.parametrize("name", LAYOUTS)
@pytest.mark.parametrize("fields", [NAMED, {"value_columns": ["y"]}], ids=["named", "time guessed"])
def test_a_layout_is_read_without_a_warning(name, fields):
    table, reasons = LAYOUTS[name]
    problem = read(table.replace("|", "\n"), **fields)
    assert (problem.series.shown.tolist(), problem.series.values[:, 0].tolist()) == ([A, B, C], [1, 2, 3])
    found = {line: reason for first, last, reason in skipped(problem) for line in range(first, last + 1)}
    assert reasons.items() <= found.items()
    assert codes(problem) == []


@pytest.mark.parametrize(
    ("table", "code", "line"),
    [
        (f"date,y|{A},1|{B},2|{C},3|,4", "skipped_lines", 5),
        (f"date,y|{A},1|{B},2|{C},3|Records:,3", "skipped_lines", 5),
        (f"date,y|{A},1|{B},2|unreadable,too|{C},3", "skipped_lines", 4),
        (f"site,date,y|a,{A},1|a,{B},2|a;{B};7|a,{C},3", "skipped_lines", 4),
        (f"date,y|{A},1|{B},2|{C},3||date,rain|{A},7|{B},8|{C},9|2024-03-16,9", "skipped_lines", 7),
        (f"date,y|UTC,m|{A},1|{B},2|{C},3|date,y|UTC,cm|2024-03-16,400", "skipped_lines", 8),
        (f"2024-03-12,0|date,y|{A},1|{B},2|{C},3", "skipped_lines", 1),
        (f'date,y,remark|{A},1,"|{A},7,"|{B},2,|{C},3,', "doubtful_rows", 2),
        (f"date,y|{A},1|{B},2||Sensor replaced, recalibrated|{C},3", "skipped_lines", 5),
        (f"site,date,y|a,{A},1|#a,{B},2|a,{C},3", "doubtful_rows", 3),
    ],
)
def test_a_line_in_doubt_brings_a_warning(table, code, line):
    problem = read(table.replace("|", "\n"), **NAMED)
    assert problem.series.values[:, 0].tolist() == [1, 2, 3]
    assert codes(problem) == [code]
    assert f"line {line} " in problem.context.notices[0].message.lower()


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (f"date,y|{A},1|soon,2|{C},3", "row 3"),
        (f"stat,date,y|mean,{A},1|mean,,2|mean,{C},3", "row 3 has no time"),
        (f"date,y|{A},1|{B},2|2024-03-", "row 4"),
        (f'date,y,z|{A},1,"open|{B},2,|{C},3,', "row 2 .*never closed"),
        ("date,y|(1),(2)|1,5|2,6|3,7", "row 2"),
    ],
)
def test_a_faulty_row_is_refused_and_not_skipped(table, words):
    with pytest.raises(JobError, match=words):
        read(table.replace("|", "\n"), **NAMED)


@pytest.mark.parametrize(
    ("table", "fields", "values"),
    [
        (f"Station:,7|Made:,2024-05-01||a,{A},1|a,{B},2|a,{C},3", {}, [1, 2, 3]),
        (f"lat,lon,h|52.5,13.4,38||{A},1|{B},2|{C},3", {}, [1, 2, 3]),
        ("a,,1|a,,NA|a,7,3|a,7,4", {"time_column": None, "value_columns": [3]}, [1, np.nan, 3, 4]),
        ("flag;y|A;NA|A;NA|P;3|P;4", {}, [np.nan, np.nan, 3, 4]),
        (f"date flag y|{A} A 1.5|{B} A NA|Sensor replaced|{C} P 3.5", {}, [1.5, np.nan, 3.5]),
        ("date,y|Mar 13 2024,|date,y|Mar 14 2024,2|Mar 15 2024,3", {}, [np.nan, 2, 3]),
    ],
)
def test_the_first_rows_are_found_without_the_help_of_names(table, fields, values):
    np.testing.assert_array_equal(read(table.replace("|", "\n"), **fields).series.values[:, 0], values)


def test_without_times_a_missing_reading_keeps_its_place():
    problem = read("site,y\na,\na,1\n,\na,3\na,\nSource: us", time_column=None)
    np.testing.assert_array_equal(problem.series.values[:, 0], [np.nan, 1, np.nan, 3, np.nan])


def test_a_total_that_could_be_a_row_is_not_read_in_silence():
    assert codes(read("site,y\na,1\nb,2\nc,3\nTotal,6")) == ["doubtful_rows"]
    assert skipped(read("x,y\n5,1\n2,2\n7,3\nTotal,6", time_column=None, value_columns=["y"]))[-1] == (5, 5, "total")


def test_years_head_the_columns_of_a_wide_table():
    problem = read("land,2001,2002,2003,2004\na,1,2,3,4\nb,5,6,7,8", time_column=None, value_columns=["2002"])
    assert problem.series.values[:, 0].tolist() == [2, 6]


def test_lines_are_counted_in_workbooks_and_in_json():
    problem = read(workbook(rows=[["Title"], [], ["t", "y"], [1, 2], [], [2, 3, None, 7], [3, 4], ["Total", 9]]))
    assert skipped(problem) == [(1, 1, "preamble"), (3, 3, "header"), (8, 8, "total")]
    source = read(json.dumps([{"t": 1, "y": 2}, {"t": 2, "y": 3}])).context.source
    assert (source.rows_read, source.lines_skipped) == (2, [])


def test_the_account_of_very_many_comments_is_bounded():
    problem = read("t,y\n" + "".join(f"{t},1\n# ok\n" for t in range(1500)), is_accounted=False)
    assert (problem.context.source.rows_read, len(skipped(problem))) == (1500, 1001)
    assert skipped(problem)[-1] == (2001, 3001, "501 of these lines: comment")


UNUSED_CELLS = {
    "text": ["Pier", "upper reach", "a, b", "x; y", "Total", "mean", "#4", "% cover", 'a 5" pipe', "two\nlines", "y"],
    "number": ["0", "17", "-3.25", "1e5", "2024", "20240101", "$5", "3%", "TRUE"],
    "date": ["1999-12-31", "2031-01-02 10:00", "28.10.1985", "May 2020"],
    "missing": ["NA", "-", "MM"],
    "empty": [""],
}
PREAMBLES = [[], [["A title"]], [["Station:", "16005"], ["Made:", "2024-05-01"], []], [["# a comment"]]]
PREAMBLES += [[["lat", "lon", "height"], ["52.5", "13.4", "38"], []]]
FOOTERS = [[], [["Source: the office"]], [[], ["1) provisional"], ["# end"]], [[], ["code", "meaning"], ["1", "good"]]]


@st.composite
def tables(draw):
    """A table with unused columns, and the times and readings that it must give."""
    count = draw(st.integers(1, 12))
    times = draw(st.sampled_from([[str(date(2024, 2, 20) + timedelta(d)) for d in range(count)], [*range(count)]]))
    readings = draw(st.lists(st.sampled_from([1.5, -20, 300, 0, None]), min_size=count, max_size=count))
    readings[draw(st.integers(0, count - 1))] = 7.25
    columns = [["when", *times], ["y", *readings]]
    for number in range(draw(st.integers(0, 5))):
        kinds = draw(st.lists(st.sampled_from(list(UNUSED_CELLS)), min_size=1, max_size=2))
        cells = st.sampled_from([cell for kind in kinds for cell in UNUSED_CELLS[kind]])
        name = draw(st.sampled_from([f"other {number}", "", "2023", "Decile 1"]))
        columns.append([name, *draw(st.lists(cells, min_size=count, max_size=count))])
    table = list(map(list, zip(*draw(st.permutations(columns)), strict=True)))
    lines = [*draw(st.sampled_from(PREAMBLES)), *table, *draw(st.sampled_from(FOOTERS))]
    if draw(st.booleans()):  # A spreadsheet pads every line to the same width.
        lines = [line + [""] * (max(map(len, lines)) - len(line)) for line in lines]
    if (separator := draw(st.sampled_from([",", ",", ";", "\t", "|", None]))) is None:
        return workbook(rows=lines), times, readings
    file = io.StringIO()
    csv.writer(file, delimiter=separator, lineterminator="\n").writerows(lines)
    return file.getvalue(), times, readings


@settings(derandomize=True, deadline=None, max_examples=300, database=None)
@given(tables())
def test_unused_columns_never_change_the_rows(drawn):
    table, times, readings = drawn
    series = read(table, time_column="when", value_columns=["y"]).series
    assert series.shown.tolist() == times
    np.testing.assert_array_equal(series.values[:, 0], np.array(readings, dtype=float))
