"""Ordinary files read as a clean one does; ambiguous ones name the argument that settles them."""

import json

import numpy as np
import pandas as pd
import pytest

from degrakit._io.reading import read_panel
from degrakit.exceptions import DataError

ROWS = "A,0,0.5\nA,1500,1234.5\nB,0,-0.25\nB,1500,2\n"
CLEAN = "unit,time,value\n" + ROWS
READINGS = [("A", 0, 0.5), ("A", 1500, 1234.5), ("B", 0, -0.25), ("B", 1500, 2)]


@pytest.fixture
def read(tmp_path):
    def read(content, **arguments):
        path = tmp_path / "readings.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_panel(path, **arguments)

    return read


def triples(result):
    X, y = result
    return list(zip(X["unit"], X["time"], y, strict=True))


ORDINARY = {
    "clean": CLEAN,
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "old mac": CLEAN.replace("\n", "\r"),
    "degree sign": ("unit,time,Drift (µm at 85 °C)\n" + ROWS).encode("cp1252"),
    "german": "Prüfling;Zeit;Verschleiß\nA;0;0,5\nA;1.500;1.234,5\nB;0;-0,25\nB;1.500;2\n".encode("cp1252"),
    "french": "Pièce;Durée;Usure\nA;0;0,5\nA;1\xa0500;1\xa0234,5\nB;0;-0,25\nB;1 500;2\n".encode("cp1252"),
    "russian": ("Образец,Время,Износ\n" + ROWS).encode("cp1251"),
    "chinese": ("样品,时间,数值\n" + ROWS).encode("gbk"),
    "unclear title": ("Essai à froid\n" + CLEAN).encode("cp1252"),
    "thousands": 'unit,time,value\nA,0,0.5\nA,"1,500","1,234.5"\nB,0,−0.25\nB,"1,500",２\n',
    "quoted decimal commas": 'unit,time,value\nA,0,"0,5"\nA,1500,"1234,5"\nB,0,"-0,25"\nB,1500,2\n',
    "spaces": "Unit  Time (h)  Value\n A  0  0,5\n A  1500  1234,5\n B  0  -0,25\n B  1500  2\n",
    "aligned": "Unit ID   Test hours   Wear\n" + ROWS.replace(",", "   "),
    "worded times": "unit,time,value\nA,Day 0,0.5\nA,Day 1500,1234.5\nB,Day 0,-0.25\nB,Day 1500,2\n",
    "numbered inspections": "No,Hours,A,B\n1,0,0.5,-0.25\n2,1500,1234.5,2\n",
    "spaces under a title": "Wear of each unit in test 12\n" + CLEAN.replace(",", " "),
    "markdown": "```\n|unit|time|value|\n|---|---|---|\n|"
    + ROWS.replace(",", "|").replace("\n", "|\n|")
    + "\n```",
    "separator line": "sep=;\n" + CLEAN.replace(",", ";"),
    "title and details": "Wear test, 2024\nOperator,Kim,Lab\nTemperature,85\nDate,2024-01-05\n\n" + CLEAN,
    "more details than rows": "".join(f"Setting {n},{n}\n" for n in range(8)) + CLEAN,
    "units of measure": "Serial,Age,Wear\n,h,mm\n" + ROWS,
    "units of measure in full": "Serial,Age,Wear\n[-],[h],[mm]\n" + ROWS,
    "dashes under the header": "unit,time,value\n-,-,-\n" + ROWS,
    "group names": "Test,Test,Result\n" + CLEAN,
    "blank rows, total and note": CLEAN.replace("B,0", ",,\n \nB,0") + "Total,,1236.75\nChecked on Monday\n",
    "comments": "# export\n" + CLEAN.replace("B,0", "# next unit\nB,0"),
    "files joined": CLEAN.replace("B,0", "unit,time,value\nB,0"),
    "header case": " UNIT , Time ,VALUE ,\n" + ROWS.replace("\n", ",\n"),
    "unknown words": "Laser,Alterung,Strom\n" + ROWS,
    "measures in cells": "unit,time,value\nA,0,0.5%\nA,1500 h,1234.5%\nB,0,-0.25%\nB,1500 h,2 %\n",
    "merged ids": "unit,time,value\nA,0,0.5\n,1500,1234.5\nB,0,-0.25\n,1500,2\n",
    "pandas index": ",unit,time,wear\n0,A,0,0.5\n1,A,1500,1234.5\n2,B,0,-0.25\n3,B,1500,2\n",
    "unit of measure column": "Serial,Hours,Wear,Unit\n" + ROWS.replace("\n", ",mm\n"),
    "row ids": "ID,Serial,Hours,Wear\n1,A,0,0.5\n2,A,1500,1234.5\n3,B,0,-0.25\n4,B,1500,2\n",
    "units in columns": "Hours,A,B\n0,0.5,-0.25\n1500,1234.5,2\n",
    "units in columns with a mean": "Hours,A,B,Mean\n0,0.5,-0.25,0.125\n1500,1234.5,2,618.25\n3000,,,\n",
    "units in columns, blank corner": ",A,B\n0,0.5,-0.25\n1500,1234.5,2\n",
    "units in rows": "Unit,0,1500\nA,0.5,1234.5\nB,-0.25,2\nMean,0.125,618.25\n",
    "units in rows, blank corner": ",0 h,1500 h\nA,0.5,1234.5\nB,-0.25,2\n",
    "units in rows, worded": "Laser,Day 0,Day 1500\nA,0.5,1234.5\nB,-0.25,2\n",
    "units in rows, merged title": "Unit,Hours,\n,0,1500\nA,0.5,1234.5\nB,-0.25,2\n",
    "units in rows, corner names the times": "Hours,0,1500\nA,0.5,1234.5\nB,-0.25,2\n",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_as_a_clean_one(read, name):
    assert triples(read(ORDINARY[name])) == READINGS


# The file, what the message must name, the argument that settles it, and the last reading it then gives.
AMBIGUOUS = {
    "1.234": ("unit;time;value\nA;0;1.234\nA;5;1.250\n", "Line 2.*'1.234'", {"decimal": ","}, ("A", 5, 1250)),
    "1,234": (
        'unit,time,value\nA,0,"1,234"\nA,5,"1,250"\n',
        "Line 2.*'1,234'",
        {"decimal": ","},
        ("A", 5, 1.25),
    ),
    "slip of the mark": (
        "unit;time;value\nA;0;0.51\nA;5;1,270\n",
        "Line 3.*'1,270'",
        {"decimal": "."},
        ("A", 5, 1270),
    ),
    "01/02/2024": (
        "unit,date,value\nA,01/01/2024,1\nA,01/02/2024,2\n",
        "Line 3.*'01/02/2024'",
        {"time_format": "%d/%m/%Y"},
        ("A", pd.Timestamp("2024-02-01"), 2),
    ),
    "year first or last": (
        "unit,date,value\nA,24/01/15,1\nA,24/02/03,2\n",
        "Line 2.*'24/01/15'",
        {"time_format": "%y/%m/%d"},
        ("A", pd.Timestamp("2024-02-03"), 2),
    ),
    "serial days": (
        "unit,time,value\nA,45306,1\nA,45325,2\n",
        "Line 2.*'45306'",
        {"time_format": "excel"},
        ("A", pd.Timestamp("2024-02-03"), 2),
    ),
    "clock or duration": (
        "unit,time,value\nA,08:00:00,1\nA,09:30:00,2\n",
        "Line 2.*'08:00:00'",
        {"time_format": "duration"},
        ("A", pd.Timedelta(hours=9.5), 2),
    ),
    "code page": (
        "unit,time,value\nÈ1,0,1\nÈ1,5,2\n".encode("cp1252"),
        "Line 2.*'È1'",
        {"encoding": "cp1250"},
        ("Č1", 5, 2),
    ),
    "two times": (
        "id,hours,cycles,wear\nA,0,0,1\nA,5,70,2\n",
        "'hours', 'cycles'",
        {"time": "cycles", "value": "wear"},
        ("A", 70, 2),
    ),
    "a time that is measured": (
        "Serial,Ageing,Rise time\nA,0,1.5\nA,5,1.7\nB,0,1.4\nB,5,1.9\n",
        "'Rise time', 'Ageing'",
        {"time": "ageing"},
        ("B", 5, 1.9),
    ),
    "two values": ("id,hours,gain,loss\nA,0,1,2\nA,5,3,4\n", "'gain', 'loss'", {"value": 3}, ("A", 5, 4)),
    "numbered values": (
        "unit,time,405,532\n1,0,1,2\n1,5,3,4\n2,0,2,2\n2,5,4,5\n",
        "'405', '532'",
        {"value": "532"},
        (2, 5, 5),
    ),
    "no unit": ("weeks,strength\n0,70.1\n0,76.7\n2,60.5\n", "unit column", {"unit": False}, (3, 2, 60.5)),
    "ids start again": (
        "temp,id,hours,wear\n85,1,0,1\n85,1,5,2\n105,1,0,1\n105,1,5,3\n",
        "Line 4",
        {"unit": ["temp", "id"]},
        ("105/1", 5, 3),
    ),
    "id in two cases": ("unit,time,value\nA1,0,1\na1,5,2\n", "Line 3.*'a1'", {"unit": "unit"}, ("a1", 5, 2)),
    "mean as a unit": (
        "unit,time,value\nMean,0,1\nA,0,1\nA,5,2\n",
        "Line 2.*'Mean'",
        {"unit": "unit"},
        ("A", 5, 2),
    ),
    "rows or columns": (
        ",1,2,3\n1,0.1,0.2,0.3\n2,0.4,0.5,0.6\n",
        "Line 1",
        {"layout": "units_in_rows"},
        (2, 3, 0.6),
    ),
    "units or measurements": (
        "cycle,capacity,resistance\n1,1.9,0.05\n2,1.8,0.06\n",
        "'capacity', 'resistance'",
        {"layout": "units_in_columns"},
        ("resistance", 2, 0.06),
    ),
    "readings with no time": (
        "Unit,Nominal,250,500\nA,1,2,3\nB,4,5,6\n",
        "'Nominal'",
        {"layout": "units_in_rows"},
        ("B", 500, 6),
    ),
    "corner against the data": (
        "Unit,1,2\n168,1,2\n336,3,4\n",
        "Line 1",
        {"layout": "units_in_columns"},
        (2, 336, 4),
    ),
    "two measurements of each unit": (
        "Hours,Voltage 1,Current 1\n0,1,2\n5,3,4\n",
        "'Voltage 1'",
        {"layout": "units_in_columns"},
        ("Current 1", 5, 4),
    ),
    "coarse readings": (
        "a,b,c\n1,1.2,0.9\n1,1.6,1.3\n2,1.3,0.9\n2,2.5,1.3\n",
        "time column",
        {"time": "b", "unit": "a"},
        (2, 2.5, 1.3),
    ),
    "two conditions vary": (
        "ID,Hours,Temp,Load\nA,0,40,5\nA,5,45,5.1\nA,9,49,4.9\n",
        "'Temp', 'Load'",
        {"value": "Temp"},
        ("A", 9, 49),
    ),
    "point in an id": (
        "unit;time;value\n1.1;0;1\n1.1;1.000;2\n",
        "Line 3.*'1.000'",
        {"decimal": ","},
        ("1.1", 1000, 2),
    ),
    "rounded id": ("unit,time,value\n1.2E+11,0,1\n1.2E+11,5,2\n", "Line 2", {"unit": 0}, ("1.2E+11", 5, 2)),
    "no header": ("A,0,1.5\nA,5,2.5\nB,0,1.2\nB,5,3.5\n", "line 1", {"header_line": False}, ("B", 5, 3.5)),
    "code for missing": (
        "unit,time,value\nA,0,1\nA,5,-999\n",
        "Line 3.*'-999'",
        {"na_values": []},
        ("A", 5, -999),
    ),
    "word in a number": (
        "unit,time,value\nA,0,broke\nA,5,2\n",
        "Line 2.*'broke'",
        {"na_values": ["broke"]},
        ("A", 5, 2),
    ),
}


@pytest.mark.parametrize("name", AMBIGUOUS)
def test_an_ambiguous_file_names_the_argument_that_settles_it(read, name):
    content, named, arguments, last = AMBIGUOUS[name]
    with pytest.raises(DataError, match=f"{named}.*{next(iter(arguments))}=") as caught:
        read(content)
    assert "\n" not in str(caught.value)
    assert triples(read(content, **arguments))[-1] == last


DAMAGED = {
    "empty": ("", "empty"),
    "header only": ("unit,time,value\n", "No table"),
    "unquoted decimal comma": (CLEAN + "B,3000,2,5\n", "Line 6.*4 fields"),
    "decimal commas throughout": ("unit,time,value\nA,0,0,5\nA,5,1,5\n", "Line 2.*4 fields"),
    "decimal comma under a trailing separator": ("unit,time,wear,\nA,0,1,\nA,5,1,5,\n", "Line 3"),
    "gap between spaces": ("time A B\n0 1 2\n5 3\n", "Line 3.*2 fields"),
    "two decimal marks": ("unit;time;value\nA;0;0,5\nA;5;0,7\nA;9;0.9\n", "Line 4.*'0.9'"),
    "two measures": ("unit,time,value\nA,5 h,1\nA,2 d,2\n", "Line 3.*'2 d'"),
    "two measures in a column": ("unit,time,value,uom\nA,0,1,mm\nA,5,2000,um\n", "Line 3.*'um'"),
    "two quantities": ("unit,time,what,value\nA,0,R,1\nA,0,C,9\nA,5,R,2\nA,5,C,8\n", "Line 3.*'what'"),
    "heading among the rows": ("unit,time,value\n1,0,1\n1,5,2\nTemp,105,\n2,0,1\n", "Line 4.*'Temp'"),
    "open quote": ('unit,time,value,note\nA,0,1,"3 pipe\nA,5,2,\nA,9,3,\n', "line 2"),
    "infinity": (CLEAN + "B,3000,inf\n", "Line 6.*'inf'"),
    "below an unstated limit": (CLEAN + "B,3000,<LOQ\n", "Line 6.*'<LOQ'.*write the limit"),
    "a bound for a time": (CLEAN + "B,>3000,3\n", "Line 6.*'>3000'"),
    "no time": (CLEAN + "B,,3\n", "Line 6.*not a time"),
    "no id": (CLEAN + ",0,3\n", "Line 6.*not a unit id"),
    "no readings": ("unit,time,value\n1,0,\n1,5,\n", "no readings"),
    "slip in a temperature": ("unit,time,value,temp\nA,0,1,85\nA,5,2,85\nA,9,3,8S\n", "Line 4.*'8S'"),
    "impossible date": ("unit,date,value\nA,2024-01-05,1\nA,2024-02-30,2\n", "Line 3.*'2024-02-30'"),
    "day and month change places": ("unit,date,value\nA,25/01/2024,1\nA,01/26/2024,2\n", "Line 3"),
    "zone on some dates": ("unit,date,value\nA,2024-01-05 10:00Z,1\nA,2024-01-06 10:00,2\n", "Line 3.*zone"),
    "one id on two columns": ("time,U1,U1\n0,1,2\n5,3,4\n", "'U1' heads two"),
    "second table": ("Unit,0,250\nA,1,2\nB,1,3\n\nUnit,0,300\nC,1,4\n", "Line 5.*header"),
    "narrower table above": ("Hours,A,B\n0,1,2\n5,3,4\nHours,C,D,E\n0,1,2,3\n5,4,5,6\n", "Lines 1 and 4"),
    "same table twice": (CLEAN + CLEAN, "comes again"),
    "times for each unit": (
        "Time (h),U1,Time (d),U2\n0,1,0,2\n5,3,7,4\n",
        r"'Time \(h\)', 'Time \(d\)'.*Stack",
    ),
    "stray byte": ("unit,time,value\nÄ,0,1\nÖ,0,1\n".encode() + b"\xe9,0,1\n", "Line 4.*encoding="),
    "old workbook": (b"\xd0\xcf\x11\xe0" + bytes(100), "xls"),
    "broken workbook": (b"PK\x03\x04" + bytes(100), "not a readable xlsx"),
}


@pytest.mark.parametrize("name", DAMAGED)
def test_a_damaged_file_is_refused_with_its_cause(read, name):
    content, message = DAMAGED[name]
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2024-01-15", "2024-02-03"),
        ("15/01/2024", "03/02/2024"),
        ("1/15/24", "2/3/24"),
        ("15/01/24", "03/02/24"),
        ("15.01.2024", "03.02.2024"),
        ("15-Jan-24", "3-Feb-24"),
        ("January 15, 2024", "Feb 3rd, 2024"),
        ("2024/1/15 12:00 AM", "2024/2/3 0:00"),
        ("2024年1月15日", "2024年2月3日"),
        ("20240115", "20240203"),
        ("45306", "45325"),
        ("1705276800", "1706918400"),
        ("1705276800000", "1706918400000"),
    ],
)
def test_spellings_of_dates(read, first, second):
    X, _ = read(f"unit;date;value\nA;{first};1\nA;{second};2\n")
    assert X["time"].tolist() == [pd.Timestamp("2024-01-15"), pd.Timestamp("2024-02-03")]


def test_the_pattern_in_a_message_works_as_given(read):
    content = "unit,date,value\nA,1/2/2024 9:30 AM,1\nA,1/3/2024 1:15 PM,2\n"
    with pytest.raises(DataError, match="'%m/%d/%Y %I:%M %p' for 2024-01-02"):
        read(content)
    assert read(content, time_format="%m/%d/%Y %I:%M %p")[0]["time"][1] == pd.Timestamp("2024-01-03 13:15")


def test_offsets_across_a_change_of_clocks_give_the_time_that_passed(read):
    X, _ = read("unit,time,value\nA,2024-03-30T12:00:00+01:00,1\nA,2024-03-31T12:00:00+02:00,2\n")
    assert X["time"][1] - X["time"][0] == pd.Timedelta(hours=23)


def test_a_date_column_and_a_clock_column_are_one_time(read):
    X, _ = read("Date,Time,Serial,Wear\n2024-01-15,23:30:00,A,1\n2024-01-16,00:15:00,A,2\n")
    assert X["time"].tolist() == [pd.Timestamp("2024-01-15 23:30"), pd.Timestamp("2024-01-16 00:15")]
    assert list(X) == ["unit", "time"]


def test_worded_times_down_the_side_are_not_ids(read):
    assert triples(read("Serial,101,102\nWeek 0,1,2\nWeek 2,3,4\n"))[:2] == [(101, 0, 1), (101, 2, 3)]


def test_ids_under_an_unknown_name_are_found_at_irregular_times(read):
    X, _ = read("Liner,Years,Wear\n1,1.2,0.9\n1,1.7,1.3\n2,1.3,0.8\n3,0.9,0.5\n3,2.1,1.1\n")
    assert X["unit"].tolist() == [1, 1, 2, 3, 3]


def test_durations(read):
    X, _ = read("unit,time,value\nA,0 days,1\nA,36:15:00,2\nA,2 days 01:00:00.5,3\n")
    assert X["time"].dt.total_seconds().tolist() == [0, 130_500, 176_400.5]


@pytest.mark.parametrize(
    ("written", "expected"),
    [
        (["007", "7"], ["007", "7"]),
        (["101.0000", "102"], [101, 102]),
        (["1.1", "1.10"], ["1.1", "1.10"]),
        (["1E5", "2E5"], ["1E5", "2E5"]),
        (["9007199254740993", "9007199254740992"], [9007199254740993, 9007199254740992]),
        (["<script>", "=1+1"], ["<script>", "=1+1"]),
        (["#1", "#2"], ["#1", "#2"]),
        (["Zoe\u0308", "Zoë"], ["Zoë", "Zoë"]),
    ],
)
def test_ids(read, written, expected):
    X, _ = read("unit,time,value\n" + "".join(f"{name},{n},1.5\n" for n, name in enumerate(written)))
    assert X["unit"].tolist() == expected


def test_other_columns_come_along_as_what_they_are(read):
    X, y = read(
        "Lot;Temp;ID;Hours;Wear;Censored\n01;85,5;A;0;1;FALSE\n01;85,5;A;5;2;TRUE\n02;90;B;0;3;FALSE\n"
    )
    assert X.to_dict("list") == {
        "unit": ["A", "A", "B"],
        "time": [0, 5, 0],
        "Lot": ["01", "01", "02"],
        "Temp": [85.5, 85.5, 90],
        "Censored": [False, True, False],
    }
    assert (y.name, y.dtype, X["time"].dtype) == ("Wear", float, float)
    assert y.index.equals(X.index)


def test_a_column_whose_name_is_taken_gets_a_number(read):
    X, _ = read("unit,time,cycles,wear\nA,1,10,1\nA,2,20,2\n", time="cycles", value="wear")
    assert X.to_dict("list") == {"unit": ["A", "A"], "time": [10, 20], "time_2": [1, 2]}


@pytest.mark.parametrize(
    "content",
    [
        "Hours,U1,U2\nTemp,85,105\n0,1,2\n5,3,4\n",
        "Unit,Temp,0,5\nU1,85,1,3\nU2,105,2,4\n",
        "Unit,Temp,Hours,Wear\nU1,85,0,1\n,,5,3\nU2,105,0,2\n,,5,4\n",
    ],
)
def test_a_condition_given_once_a_unit_reaches_each_reading(read, content):
    X, y = read(content)
    assert triples((X, y)) == [("U1", 0, 1), ("U1", 5, 3), ("U2", 0, 2), ("U2", 5, 4)]
    assert X["Temp"].tolist() == [85, 85, 105, 105]


@pytest.mark.parametrize("name", ["Temp", "Temp C", "Temp1", "Oven (°C)"])
def test_a_condition_among_the_units_is_not_a_unit(read, name):
    X, _ = read(f"Hours,U1,U2,{name}\n0,1,2,85\n5,3,4,86\n")
    assert X["unit"].tolist() == ["U1", "U1", "U2", "U2"]
    assert X[name].tolist() == [85, 86, 85, 86]


@pytest.mark.parametrize("missing", ["", "NA", "n/a", "#N/A", "-", "NaN"])
def test_a_missing_reading_is_nan_in_a_long_file_and_absent_in_a_wide_one(read, missing):
    _, y = read(f"unit,time,value\nA,0,{missing}\nA,5,2\n")
    np.testing.assert_array_equal(y, [np.nan, 2])
    assert triples(read(f"time,A,B\n0,1,2\n5,{missing},4\n")) == [("A", 0, 1), ("B", 0, 2), ("B", 5, 4)]


def test_it_shows_what_it_chose(read, capsys):
    content = "Wear test\nSerial;Hours;Wear\nA;0;0,5\nA;5;\nTotal;;0,5\n"
    X, _ = read(content)
    assert capsys.readouterr().out == ""
    assert json.loads(json.dumps(X.attrs["read_panel"])) == {
        "sheet": None, "encoding": "utf-8", "separator": ";", "decimal": ",", "header_line": 2,
        "layout": "long", "unit": "Serial", "time": "Hours", "value": "Wear", "time_format": "number",
        "skipped_lines": [1, 5], "skipped_columns": [], "n_units": 1, "n_readings": 1, "n_missing": 1,
    }  # fmt: skip
    read(content, verbose=True)
    first, second = capsys.readouterr().out.splitlines()
    assert "time='Hours'" in first
    assert "decimal=','" in second
    assert "skipped lines 1, 5" in second


@pytest.mark.parametrize(
    "argument",
    [
        {"unit": True}, {"time": 1.5}, {"layout": "wide"}, {"header_line": -1}, {"separator": "::"},
        {"decimal": ";"}, {"time_format": "dmy"}, {"time_format": "%Q"}, {"na_values": "x"},
        {"encoding": "zip"},
    ],
)  # fmt: skip
def test_a_bad_argument_is_named(read, argument):
    with pytest.raises(ValueError, match=next(iter(argument))) as caught:
        read(CLEAN, **argument)
    assert not isinstance(caught.value, DataError)


def test_a_wrong_column_name_lists_the_right_ones(read):
    with pytest.raises(DataError, match=r"value='wear' is not a column.*'unit', 'time', 'value'"):
        read(CLEAN, value="wear")


def test_a_url_is_taken_for_a_file_name(tmp_path):
    path = tmp_path / "readings.csv"
    path.write_text(CLEAN)
    with pytest.raises(OSError, match=r"readings\.csv"):
        read_panel(path.as_uri())
