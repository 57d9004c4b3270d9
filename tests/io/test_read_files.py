"""Several files, and each format."""

import datetime
import gzip
import io
import zipfile
from pathlib import Path

import pandas as pd
import pytest
import xlwt

from degrakit import read_panel
from degrakit._io.reading import limits
from degrakit.exceptions import DataError
from tests.io.sheets import COLUMNS, ESR, LONG, OVENS, ROWS, WEAR, Sheet, assert_holds, columns, long, rows


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(**texts):
    for name, text in texts.items():
        Path(f"{name}.csv").write_text(text, encoding="utf-8")
    return [f"{name}.csv" for name in texts]


def cells(top=lambda n: ""):
    return write(**{f"cell{n}": top(n) + "Cycle,Wear,ESR\n" + columns((WEAR[n], ESR[n])) for n in range(4)})


def test_each_file_is_a_unit():
    with pytest.raises(DataError, match=r"'cell0.csv': .*'Wear', 'ESR' could be the value"):
        read_panel(cells())
    X, y = read_panel(map(Path, cells()), value="Wear")
    assert_holds(X, y, Sheet(""))
    assert (list(X), X["unit"].unique().tolist()) == (["unit", "time", "ESR"], [f"cell{n}" for n in range(4)])
    assert (X.attrs["read_panel"]["layout"], X.attrs["read_panel"]["files"]) == ("one_unit", cells())
    assert read_panel("cell2.csv", value="Wear", layout="one_unit")[0]["unit"].tolist() == ["cell2"] * 3


def test_a_condition_that_differs_between_the_files_is_kept():
    X, _ = read_panel(cells(lambda n: f"Temperature: {OVENS[n]} °C\nVoltage,4.2\n\n"), value="Wear")
    assert (X["Temperature"].tolist()[::3], "Voltage" in X) == (list(OVENS), False)


def test_a_setting_that_some_files_share_is_kept_whatever_its_name():
    X, _ = read_panel(cells(lambda n: f"Channel,{n}\nC-rate,{1 + n % 2}\n\n"), value="Wear")
    assert (X["C-rate"].tolist()[::3], "Channel" in X) == ([1, 2, 1, 2], False)


@pytest.mark.parametrize(
    "form",
    [
        "Time,Wear\n0,1\n5 {},2\n",
        "Time,Wear\n[{}],[mm]\n0,1\n5,2\n",
        "Time,Unit,Wear\n0,{0},1\n5,{0},2\n",
        "Time\tWear\n{0} 0\t1.5\n{0} 5\t2.5\n",
    ],
)
def test_files_in_different_units_are_refused(form):
    assert len(read_panel(write(a=form.format("weeks"), b=form.format("week")))[1]) == 4
    with pytest.raises(DataError, match=r"'b.csv': The units of time or of measure are unlike"):
        read_panel(write(a=form.format("weeks"), b=form.format("months")))


def test_a_position_does_not_pick_another_quantity_in_each_file():
    with pytest.raises(DataError, match="'ESR', is unlike 'Wear'"):
        read_panel(write(a="Hours,Wear,ESR\n0,1,7\n5,2,8\n", b="Hours,ESR,Wear\n0,7,1\n5,8,2\n"), value=1)


def test_files_of_one_name_are_told_apart_by_their_folders():
    for folder in "ab":
        Path(folder).mkdir()
    paths = write(**{f"{folder}/log": "Hours,Wear\n" + columns(WEAR[:1]) for folder in "ab"})
    assert read_panel(paths)[0]["unit"].unique().tolist() == ["a/log.csv", "b/log.csv"]


@pytest.mark.parametrize(
    ("header", "body", "advice"),
    [
        (LONG, lambda units: long("12", units), "layout='long' with unit=['file', 'Sample']"),
        (ROWS, lambda units: rows("12", units), "layout='units_in_rows' with unit=['file', 'Sample']"),
        ("Hours,U1,U2\n", columns, "layout='units_in_columns' with unit=['file']"),
    ],
)
def test_ids_that_start_again_in_each_file(header, body, advice):
    paths = write(cold=header + body(WEAR[:2]), hot=header + body(WEAR[2:]))
    with pytest.raises(DataError) as caught:
        read_panel(paths)
    assert advice in str(caught.value)
    result = read_panel(paths, **eval(f"dict({advice.replace(' with ', ', ')})"))
    assert_holds(*result, Sheet("", (), ("cold", "cold", "hot", "hot")))


def test_units_go_on_from_one_file_to_the_next():
    early, late = (
        columns([unit[part] for unit in WEAR], (0, 500, 1000)[part]) for part in (slice(2), slice(2, 3))
    )
    assert_holds(*read_panel(write(early=COLUMNS + early, late=COLUMNS + late)), Sheet(""))


def test_a_file_for_each_inspection():
    texts = {
        f"at{t}": LONG + long(values=[[unit[n]] for unit in WEAR], times=[t])
        for n, t in enumerate((0, 500, 1000))
    }
    assert_holds(*read_panel(write(**texts)), Sheet(""))


def test_an_id_in_each_file_names_its_unit_unless_it_is_the_same_in_all():
    assert read_panel(write(a=LONG + long(["U1"]), b=LONG + long(["U2"])))[0]["unit"].unique().tolist() == [
        "U1",
        "U2",
    ]
    paths = write(a=LONG + long(["Rig"]), b=LONG + long(["Rig"], times=(2000, 2500, 3000)))
    with pytest.raises(DataError, match="layout='one_unit'"):
        read_panel(paths)
    assert read_panel(paths, layout="one_unit")[0]["unit"].unique().tolist() == ["a", "b"]


def test_bounds_in_some_of_the_files():
    X, _ = read_panel(write(a="Hours,Wear\n0,0.1\n5,0.5\n", b="Hours,Wear\n0,<0.1\n5,0.6\n"))
    assert X["censored"].tolist() == [0, 0, -1, 0]


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ("Days,Wear\n0,1\n5,2\n", "'Days', is unlike 'Hours'"),
        ("Hours,Mass\n0,1\n5,2\n", "'Mass', is unlike 'Wear'"),
        (None, "twice"),
    ],
)
def test_files_that_do_not_belong_together(second, message):
    first = write(a="Hours,Wear\n0,1\n5,2\n")
    with pytest.raises(DataError, match=message):
        read_panel(first + (write(b=second) if second else ["./a.csv"]))


def ods(body):
    spaces = " ".join(
        f'xmlns:{n}="urn:oasis:names:tc:opendocument:xmlns:{n}:1.0"' for n in ("office", "table", "text")
    )
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml",
            f'<office:document-content {spaces} xmlns:calcext="calcext"><office:body><office:spreadsheet>'
            f'<table:table table:name="Data">{body}</table:table></office:spreadsheet></office:body>'
            "</office:document-content>",
        )
    return file.getvalue()


def as_ods(table):
    def cell(value):
        kind = {
            datetime.date: f'"date" office:date-value="{value}"',
            float: f'"percentage" office:value="{value}"',
            int: f'"float" office:value="{value}"',
            str: '"string"' + ' office:string-value="" calcext:value-type="error"' * (value == "#DIV/0!"),
        }[type(value)]
        return f"<table:table-cell office:value-type={kind}><text:p>{value}</text:p></table:table-cell>"

    # LibreOffice pads a sheet to its full size with repeated empty cells.
    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    body = "".join(f"<table:table-row>{''.join(map(cell, row))}{padding}</table:table-row>" for row in table)
    return ods(f'{body}<table:table-row table:number-rows-repeated="1048000">{padding}</table:table-row>')


def as_xls(table):
    book, file = xlwt.Workbook(), io.BytesIO()
    sheet = book.add_sheet("Data")
    styles = {style: xlwt.easyxf(num_format_str=style) for style in ("YYYY-MM-DD", "0.0%", "General")}
    for r, row in enumerate(table):
        for c, value in enumerate(row):
            style = {datetime.date: "YYYY-MM-DD", float: "0.0%"}.get(type(value), "General")
            if value == "#DIV/0!":
                sheet.row(r).set_cell_error(c, value)
            else:
                sheet.write(r, c, value, styles[style])
    book.save(file)
    return file.getvalue()


@pytest.mark.parametrize("save", [as_xls, as_ods])
def test_workbooks_read_as_they_show(save):
    days = [datetime.date(2024, 1, 2), datetime.date(2024, 2, 1)]
    table = [["Wear test"], ["Serial", "Date", "Wear"], [7, days[0], 0.07], [7, days[1], 0.12345]]
    Path("book").write_bytes(save(table))
    X, y = read_panel("book")
    assert (X["unit"].tolist(), X["time"].dt.date.tolist(), y.tolist()) == ([7, 7], days, [7, 12.345])
    assert (X.attrs["read_panel"]["sheet"], X.attrs["read_panel"]["header_line"]) == ("Data", 2)
    Path("book").write_bytes(save([*table, [8, days[0], "#DIV/0!"]]))
    with pytest.raises(DataError, match=r"Line 5.*#DIV/0!"):
        read_panel("book")


def test_parquet_and_gzip_give_what_the_text_gives():
    (path,) = write(a="Temp," + LONG + long(("85,U1", "105,U2")) + "105,U2,1500,\n")
    Path("a.csv.gz").write_bytes(gzip.compress(Path(path).read_bytes()))
    pd.read_csv(path).set_index("Sample").to_parquet("a.parquet")
    for other in ("a.csv.gz", "a.parquet"):
        pd.testing.assert_frame_equal(read_panel(other)[0], read_panel(path)[0])
        pd.testing.assert_series_equal(read_panel(other)[1], read_panel(path)[1])


def parquet(**table):
    return pd.DataFrame(table).to_parquet(use_dictionary=False)


NUMBER = '<table:table-cell table:number-columns-repeated="9999" office:value-type="float" office:value="1"/>'
TEXT = (
    '<table:table-row table:number-rows-repeated="{}"><table:table-cell office:value-type="string">'
    "<text:p>{}</text:p></table:table-cell></table:table-row>"
)
PAST_A_LIMIT = {
    "gzip": (lambda: gzip.compress(bytes(10**5 + 1)), "once unpacked"),
    "gzip in parts": (lambda: gzip.compress(bytes(10**4)) * 11, "once unpacked"),
    "ods": (lambda: ods(" " * 10**5), "once unpacked"),
    "ods repeats": (
        lambda: ods(f'<table:table-row table:number-rows-repeated="9999">{NUMBER}</table:table-row>'),
        "cells",
    ),
    "ods repeats a long text": (lambda: ods(TEXT.format(200, "x" * 1000)), "once unpacked"),
    "ods repeats a space": (lambda: ods(TEXT.format(1, '<text:s text:c="200000"/>')), "once unpacked"),
    "xls": (lambda: as_xls([[1] * 100] * 101), "cells"),
    "parquet": (lambda: parquet(a=["x" * 10**4] * 11), "once unpacked"),
    "parquet cells": (lambda: parquet(a=[True] * (10**4 + 1)), "cells"),
    "spaces": (lambda: b"1 2 3\n" * 4000, "cells"),
}


@pytest.mark.parametrize("name", PAST_A_LIMIT)
def test_each_format_keeps_the_limits(monkeypatch, name):
    content, limit = PAST_A_LIMIT[name]
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10**5)
    monkeypatch.setattr(limits, "MAX_CELLS", 10**4)
    Path("large").write_bytes(content())
    with pytest.raises(DataError, match=f"limit of .* {limit}"):
        read_panel("large")


@pytest.mark.parametrize(
    "content",
    [gzip.compress(b"unit,time,value\n")[:-5], parquet(a=[1])[:-9], as_xls([[1]])[:900]],
    ids=["gzip", "parquet", "xls"],
)
def test_a_file_cut_short_is_refused(content):
    Path("short").write_bytes(content)
    with pytest.raises(DataError, match="not a readable"):
        read_panel("short")
