"""Small tables in the shapes that agencies, loggers and spreadsheets export."""

import io
import json
import re
import zipfile

import numpy as np
import pytest
from openpyxl.worksheet.formula import ArrayFormula

from mlenkf_engine import JobError, run
from mlenkf_engine.admission.admit import admit
from mlenkf_engine.solving import solve
from tests.engine.test_tables import read, workbook
from tests.jobs import random_walk, refusal_of

DAYS, NAN = ["2024-02-28", "2024-02-29", "2024-03-01"], np.nan
HOURS = ["2024-02-29T23:00:00", "2024-02-29T23:30:00", "2024-03-01T00:00:00"]
QUARTERS = ["2023-10-01", "2024-01-01", "2024-04-01"]
BUOY = """#YY  MM DD hh mm WSPD RAIN
#yr  mo dy hr mn m/s  mm
2024 03 01 00 00 3.0  MM
2024 02 29 23 30 MM   MM
2024 02 29 23 00 1.0  MM"""
LOGGER = """"TOA5","Station","CR1000"
"TIMESTAMP","Air_Max","Air_TMx","Air_Min"
"TS","Deg C","Deg C","Deg C"
"","Max","TMx","Min"
"2024-02-28 00:00:00",1,"2024-02-27 17:15:00",0
"2024-02-29 00:00:00","NAN","2024-02-28 12:15:00",0
"2024-03-01 00:00:00",3,"2024-02-29 13:00:00",0"""


def table_of(header, *rows):
    return "\n".join([header, *rows])


def warnings_of(problem):
    return {warning.code: warning.message for warning in solve(problem, 1, None).warnings}


def refusal(table, **observations):
    with pytest.raises(JobError) as refused:
        read(table, **observations)
    return refused.value.errors[0]


@pytest.mark.parametrize(
    ("table", "fields", "times"),
    [
        (BUOY, {"value_columns": ["WSPD"]}, HOURS),
        (
            BUOY,
            {
                "value_columns": [6],
                "time_column": {"year": "#YY", "month": "MM", "day": "DD", "hour": "hh", "minute": "mm"},
            },
            HOURS,
        ),
        (LOGGER, {"value_columns": ["Air_Max"]}, DAYS),
        ("Year #day Vol\n2024 59 1.000\n2024 60 ***\n2024 61 3.000", {}, DAYS),
        ("day,month,year,y\n28,Feb,2024,1\n29,February,2024,X\n1,mar,2024,3", {}, DAYS),
        ("YEAR,WEEK,ILI\n2020,52,1\n2020,53,X\n2021,1,3", {}, ["2020-12-21", "2020-12-28", "2021-01-04"]),
        (
            "2023 12 1\n2024 1 -99.99\n2024 2 3",
            {"time_column": {"year": 1, "month": 2}, "missing": [-99.99]},
            ["2023-12-01", "2024-01-01", "2024-02-01"],
        ),
        (
            "date,hour,y\n2024-02-29,23,1\n2024-02-29,24,\n2024-03-01,1,3",
            {},
            [HOURS[0], HOURS[2], "2024-03-01T01:00:00"],
        ),
        ("date,hh,min,y\n20240229,23,0,1\n20240229,23,30,\n20240301,0,0,3", {}, HOURS),
        ("date,site,time,y\n29.02.2024,a,23:00,1\n29.02.2024,a,23:30,\n01.03.2024,a,00:00,3", {}, HOURS),
        ("year,doy,y\n2022,100,1\n2023,95,\n2024,102,3", {"value_columns": ["y"]}, [2022, 2023, 2024]),
        ("date,y\n2024-02-28,1\n2024-02-29,\n2024-03-01,3\nTotal,4\nMean:,2\nSource: us", {}, DAYS),
        ("site;year;y\na;1;1\na;2;\na;3;3\nSumme;;4", {}, [1, 2, 3]),
        ("kind,t,y\nsum,1,1\nmax,2,\nmean,3,3", {}, [1, 2, 3]),
        (
            "日付,流量\n２０２４／０２／２８,１．０\n２０２４年２月２９日,－\n２０２４－０３－０１,　３",
            {"missing": ["－"]},
            DAYS,
        ),
        ("t;y\n1;1,0\n2;-99,9\n3;3", {"missing": ["-99,9"]}, [1, 2, 3]),
        ("t,y\n0,1\n1,0\n2,3", {"missing": [0]}, [0, 1, 2]),
        ("t,y\n1,1\n2,kaputt\n3,3", {"missing": ["kaputt"]}, [1, 2, 3]),
    ],
)
def test_an_export_is_read(table, fields, times):
    problem = read(table, **fields)
    assert problem.series.shown.tolist() == times
    np.testing.assert_array_equal(problem.series.values[:, 0], [1, NAN, 3])


def test_the_names_and_not_the_units_head_the_columns():
    assert read(BUOY, value_columns=[6]).context.source.time_column == "YY, MM, DD, hh, mm"
    assert read(LOGGER, value_columns=[2]).context.source.value_columns == ["Air_Max"]
    assert read("# my data\n# t y\n1 2\n2 3").context.source.value_columns == ["y"]
    assert read("Values,Values\nt,y\n1,2\n2,3").context.source.value_columns == ["y"]


def test_a_stray_byte_does_not_make_utf8_a_code_page():
    table = "t,Ort,Höhe\n1,Köln,2\n2,Köln,3\n3,Köln,3\n4,".encode() + b"\x96,4"
    assert read(table).context.source.value_columns == ["Höhe"]


@pytest.mark.parametrize("code", ["NA", "MM", "X", "***"])
def test_rows_with_no_times_keep_their_place_when_the_first_are_missing(code):
    np.testing.assert_array_equal(read(f"y\n{code}\n{code}\n1\n{code}").series.values[:, 0], [NAN, NAN, 1, NAN])
    assert read("A title\nX\n1\n2").context.source.value_columns == ["X"]


@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        *[
            ("big5", "日期,流量"),
            ("big5", "時間,溫度"),
            ("euc_jp", "日付,流量"),
            ("euc_jp", "日時,気温"),
            ("cp866", "Дата,Расход"),
        ],
        *[("cp1251", "Дата,Расход"), ("koi8_r", "время,температура"), ("cp932", "日付,水位"), ("gb18030", "时间,温度")],
        *[("cp949", "날짜,유량"), ("cp850", "Datum,Höhe"), ("cp1252", "año,caudal m³/s"), ("cp1250", "Datum,Průtok")],
    ],
)
@pytest.mark.parametrize("is_named", [False, True])
def test_headers_come_out_as_they_were_written(encoding, header, is_named):
    time, value = header.split(",")
    table = table_of(header, *(f"2024-01-{day:02},{day}.5" for day in range(1, 29))).encode(encoding)
    source = read(table, **{"value_columns": [value]} if is_named else {}).context.source
    assert (source.time_column, source.value_columns) == (time, [value])


def calculated(book, **saved):
    """The workbook as a spreadsheet program saves it, with a value beside each formula."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(book)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            text = old.read(name).decode()
            for cell, value in saved.items():
                kind = ' t="str"' * isinstance(value, str)
                text = re.sub(
                    rf'<c r="{cell}"[^>]*>(<f.*?</f>).*?</c>', rf'<c r="{cell}"{kind}>\1<v>{value}</v></c>', text
                )
            new.writestr(name, text)
    return file.getvalue()


def test_formulas_are_read_by_their_saved_values():
    last = [ArrayFormula("A4", "=SUM(A2:A3)"), ArrayFormula("B4", "=SUM(B2:B2*3)")]
    book = workbook(notes=[["about"]], rows=[["t", "y"], ["=1", "=1"], ["=2", '=IF(1, "", 0)'], last])
    series = read(calculated(book, A2=1, B2=1, A3=2, B3="", A4=3, B4=3)).series
    np.testing.assert_array_equal([series.times, series.values[:, 0]], [[1, 2, 3], [1, NAN, 3]])
    assert "'=SUM(A2:A3)' in row 4" in refusal(calculated(book, A2=1, B2=1, A3=2, B3="")).message
    assert "no saved value" in refusal(calculated(book, A3=2, B3="", A4=3, B4=3)).message


@pytest.mark.parametrize(
    ("table", "fields", "field", "words"),
    [
        ("year,month,day,y\n2023,2,28,1\n2023,2,29,2", {}, "time_column", "row 3 has year 2023, month 2, day 29"),
        ("a,b,y\n2023,365,1\n2023,366,2", {"time_column": {"year": 1, "day_of_year": 2}}, "time_column", "row 3"),
        ("a,b,y\n99,1,1\n99,2,2", {"time_column": {"year": 1, "month": 2}}, "time_column.year", "'99' in row 2"),
        ("a,b,y\n2024,1,1\n2024,2,2", {"time_column": {"year": 1, "hour": 2}}, "time_column", "does not give a date"),
        ("a,b,y\n2024,1,1", {"time_column": {"year": 1, "mont": 2}}, "time_column.mont", "did you mean 'month'"),
        ("year,month,y\n2024,1,1\n2024,2,2", {"date_format": "%Y"}, "date_format", "remove it"),
        ("t,y\n1,1\n2,kaputt\n3,3", {}, "value_columns", "observations.missing"),
        ("t,y\n1,1\n#REF!,2\n3,3\n4,4", {}, "time_column", "'#REF!' in row 3"),
    ],
)
def test_a_faulty_export_is_refused_at_its_row(table, fields, field, words):
    refused = refusal(table, **fields)
    assert (refused.field, words in refused.message) == (f"observations.{field}", True), refused


YEARS = [(year, month) for year in (2022, 2023) for month in range(1, 13)]
REGIONS = table_of(
    "REGION,YEAR,WEEK,ILI", *(f"r{k},2018,{week},{k + week}" for week in (40, 41, 42) for k in range(12))
)
SUBJECTS = table_of("Subject,Time,conc", *(f"{k},{t + k / 10},{t}" for k in (1, 2) for t in range(4)))


def test_following_the_remedy_for_part_of_a_date_gives_the_whole():
    table = table_of("yr,mo,y", *(f"{year},{month},{month / 7}" for year, month in YEARS))
    for part in ("yr", "mo"):
        remedy = json.loads(re.search("{.*}", refusal(table, time_column=part, value_columns=["y"]).message)[0])
        assert len(set(read(table, time_column=remedy).series.times)) == len(YEARS)


def test_a_column_that_repeats_is_neither_offered_nor_taken_as_the_time():
    table = "\n".join(f"{year} {month} {year + month / 12:.3f} {month % 5}" for year, month in YEARS)
    assert "use one of '3', or" in refusal(table, value_columns=[4]).message
    assert "column '2' tells them apart" in refusal(table, time_column=1, value_columns=[4]).message


@pytest.mark.parametrize(
    ("table", "fields", "label"),
    [
        (REGIONS, {}, "'REGION'"),
        (REGIONS, {"time_column": {"year": "YEAR", "week": "WEEK"}}, "'REGION'"),
        (REGIONS.replace("YEAR", "season"), {"time_column": "WEEK", "value_columns": ["ILI"]}, "'REGION'"),
        (SUBJECTS, {"value_columns": ["conc"]}, "'Subject'"),
    ],
)
def test_several_series_are_not_merged_and_nobody_is_told_to_sort_them(table, fields, label):
    with pytest.raises(JobError, match=f"{label}.*series_column") as refused:
        read(table, **fields)
    assert "sort" not in str(refused.value)
    assert "sort" not in refusal_of(random_walk(observations={"times": [0, 1, 2] * 2, "values": [1] * 6})).message


def test_a_few_instruments_at_equal_times_run_with_a_warning():
    table = table_of("t,probe,y", *(f"{t},{probe},{t / 9}" for t in range(5) for probe in "ab"))
    assert "'probe'" in warnings_of(read(table))["several_series"]
    assert "several_series" not in warnings_of(read(table.replace(",b,", ",a,")))
    numbered = table.replace(",a,", ",1,").replace(",b,", ",2,")
    as_input = read(numbered, {"observation_covariance": "r"}, input_columns={"r": "probe"})
    assert "several_series" not in warnings_of(as_input)


@pytest.mark.parametrize("header", ["t;mark;y", "t;y;mark"])
def test_marks_of_limits_do_not_pass_without_a_word(header):
    rows = [{"t": t, "mark": "<" * (t == 2), "y": t / 4} for t in (1, 2, 3)]
    table = table_of(header, *(";".join(str(row[name]) for name in header.split(";")) for row in rows))
    assert re.search("'mark', beside 'y'.*row 3", warnings_of(read(table))["limit_marks"])
    assert "limit_marks" not in warnings_of(read(table.replace("<", "ok")))


def with_values(values, **observations):
    return random_walk(observations={"times": None, "values": list(values), **observations})


@pytest.mark.parametrize(
    ("code", "level"),
    [(-99.99, 350), (-999, 0), (99, 8), (9999, 1000), (-1, 8), (0, 1000), (9.96921e36, 8), (-32768, 8)],
)
def test_a_repeated_code_gets_a_warning_until_it_is_named(code, level):
    values = level + np.sin(np.arange(30.0))
    values[[3, 17]] = code
    message = warnings_of(admit(with_values(values)))["missing_code"]
    named = run(with_values(values, missing=json.loads(re.search(r"observations.missing to (\[.*\])", message)[1])))
    assert "missing_code" not in [warning.code for warning in named.warnings]
    values[[3, 17]] = NAN
    np.testing.assert_array_equal(named.mean, run(with_values(values)).mean)


@pytest.mark.parametrize(
    "values",
    [
        [*range(70, 100), 99],
        [-1, 1] * 9,
        [0, 0, 0, *range(1, 30)],
        [-1, -1, *np.linspace(-0.9, 3, 20)],
        [99, 99, 98],
        [1, 2, 99],
    ],
)
def test_ordinary_values_get_none(values):
    assert "missing_code" not in warnings_of(admit(with_values(values)))


def test_codes_hold_in_json_in_inputs_and_in_a_continued_job():
    job = with_values([1, "MM", -9, 0], missing=["MM", -9, 0], inputs={"bar": [2, "MM", -9, 0]}) | {"keep_state": True}
    job["model"]["observation_covariance"] = "bar"
    series = admit(job).series
    np.testing.assert_array_equal([series.values[:, 0], series.inputs[:, 0]], [[1, NAN, NAN, NAN], [2, 2, 2, 0]])
    child = run({"observations": {"values": [-9], "inputs": {"bar": [1]}}}, continue_from=run(job))
    assert np.isnan(child.readings.values).all()


def test_warnings_name_a_reading_by_its_column_or_its_expression():
    jumps = [50 * (-1) ** row + row for row in range(9)]
    of_table = warnings_of(read(table_of("t,flow", *(f"{t},{y}" for t, y in enumerate(jumps)))))
    of_json = warnings_of(admit(with_values(jumps) | {"model": random_walk(model={"observe": ["2 * x"]})["model"]}))
    for code in ("model_mismatch", "far_from_prior"):
        assert ("of column 'flow'" in of_table[code], "of '2 * x'" in of_json[code]) == (True, True)


@pytest.mark.parametrize(
    ("table", "times"),
    [
        ("date,time,y|2024-02-29,2300,1|2024-02-29,2330,|2024-03-01,0000,3", HOURS),
        ("date,time,y|20240229,230000,1|20240229,233000,|20240301,000000,3", HOURS),
        ("Year,DOY,Hour,y|2024,60,2300,1|2024,60,2330,|2024,60,2400,3", HOURS),
        ("Year,DOY,Hour,y|2024,60,2300,1|2024,60,2330,|2024,61,0,3", HOURS),
        ("Year;DoY;Hour;y|2024;60;23;1|2024;60;23,5;|2024;61;0;3", HOURS),
        ("id;MESS_DATUM;QN;y|7;202402292300;3;1|7;202402292330;3;|7;202403010000;3;3", HOURS),
        ("id;stamp;QN;y|7;2024022800;3;1|7;2024022824;3;|7;2024030100;3;3", DAYS),
        ("id,date,y|7,2024022800.0,1|7,2024022900.0,|7,2024030100.0,3", DAYS),
        ("# STN,YYYYMMDD,HH,y|#||260,20240228,0,1|260,20240228,24,|260,20240229,24,3", DAYS),
        ("yyyy mm dd y sun|   degC hours|2024 2 28 1 3|2024 2 29 --- 4|2024 3 1 3 5#", DAYS),
        ("lat,lon,height,zone|52.5,13.4,38,GMT||time,y|2024-02-28,1|2024-02-29,..|2024-03-01,3", DAYS),
        ("from;to;h|1858-12-01;2024-01-01;44||day;at;y|2024-02-29;23:00;1|2024-02-29;23:30;|2024-03-01;00:00;3", HOURS),
        (
            "MTU,y|29.02.2024 23:00 - 29.02.2024 23:30,1|29.02.2024 23:30 - 01.03.2024 00:00,|"
            "01.03.2024 00:00 - 01.03.2024 00:30,3",
            HOURS,
        ),
        ("year,month,day,hours,y|2024,2,28,7.5,1|2024,2,29,0.8,|2024,3,1,11.25,3", DAYS),
        ("period,y|2023-Q4,1|2024Q1,:|Q2 2024,3", QUARTERS),
        ("period,y|2023M10,1|2024M01,|2024M4,3", QUARTERS),
        ("year,quarter,y|2023,4,1|2024,1,|2024,2,3", QUARTERS),
        ("year,quarter,y|2023,Q4,1|2024,Q1,|2024,Q2,3", QUARTERS),
    ],
)
def test_agencies_times_are_read_whole(table, times):
    result = solve(read(table.replace("|", "\n"), value_columns=["y"]), 1, None)
    assert list(result.times) == times
    np.testing.assert_array_equal(result.readings.values[:, 0], [1, NAN, 3])


def test_unix_times_are_not_taken_for_dates_with_an_hour():
    assert list(read("t,y\n1701011300,1\n1701011301,2").series.times) == [1701011300, 1701011301]


def test_hours_that_could_be_minutes_or_hundredths_are_not_guessed():
    table = table_of("date,hour,y", *(f"2024-02-28,{hour},1" for hour in ("9.00", "9.30", "10.00", "10.30")))
    assert "'hour'" in warnings_of(read(table, value_columns=["y"]))["repeated_times"]
    assert refusal(table, time_column={"day": "date", "hour": "hour"}).field == "observations.time_column.hour"


def test_many_rows_at_each_time_are_warned_of_and_replicates_are_not():
    def warnings_with(rows_at_a_time):
        return warnings_of(read(table_of("yr,y", *(f"{2000 + i // rows_at_a_time},{i}" for i in range(36)))))

    assert "only 3 different times" in warnings_with(12)["repeated_times"]
    assert "repeated_times" not in warnings_with(3)


def test_rows_above_a_repeated_header_are_not_dropped_as_a_title():
    table = table_of("t,y,z", "1,1,", "2,2,", "t,y,z", *(f"{t},3,4" for t in range(3, 9)))
    assert read(table, value_columns=["y"]).series.times.tolist() == list(range(1, 9))


def test_a_suspected_code_is_quoted_exactly_enough_to_be_listed():
    table = table_of("t,y", *(f"{t},{float(np.float32(-99.99)) if t in (3, 4) else t % 13}" for t in range(30)))
    codes = json.loads(re.search(r"\[.*\]", warnings_of(read(table))["missing_code"])[0])
    assert np.isnan(read(table, missing=codes).series.values).sum() == 2


def test_a_remark_after_the_last_cell_is_passed_over_but_a_split_cell_is_not():
    rows = [f"{t} {t} 7" for t in range(9)]
    assert len(read(table_of("t y z", *rows, "9 9 5# Provisional"), value_columns=["y"]).series) == 10
    assert "row 11 has 4 cells" in refusal(table_of("t y z", *rows, "9 1 000 5"), value_columns=["y"]).message
    flagged = table_of("t,y,flag", *(f"{t},{t},good" for t in range(9)), "9,1,000,good")
    assert "row 11 has 4 cells" in refusal(flagged).message


@pytest.mark.parametrize("first", [45350, 1709078400, 1709078400000])
def test_counted_dates_are_offered_only_the_format_that_fits_their_size(first):
    table = table_of("date,y", f"{first},1")
    [offered] = set(re.findall(r'"(\w+)"', refusal(table).message)) - {"number"}
    assert solve(read(table, date_format=offered), 1, None).times[0].startswith("2024-02-28")


@pytest.mark.parametrize("cell", ["Infinity", "NaN", '"1e999"'])
@pytest.mark.parametrize("column", ["date", "hour"])
def test_a_time_that_is_no_finite_number_is_refused(column, cell):
    records = [{"date": "2024-02-28", "hour": hour, "y": 1} for hour in (1.5, 2, 2.5)]
    records[1][column] = "here"
    table = json.dumps(records).replace('"here"', cell)
    assert "row" in refusal(table, time_column={"day": "date", "hour": "hour"}).message
