"""Any panel reads back from any supported form, and nothing makes the reader raise anything but DataError."""

import contextlib
import csv
import datetime
import io

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from degrakit._io.reading import read_panel
from degrakit.exceptions import DataError

START = datetime.datetime(2024, 1, 1)
IDS = st.sampled_from(["U{}", "00{}", "10{}", "Lot A-{}", "Prüfling {}", "試料{}", 'a,"{}";b']).flatmap(
    lambda form: st.lists(st.integers(1, 99).map(form.format), min_size=2, max_size=5, unique=True)
)
VALUES = st.one_of(
    st.integers(-(10**8), 10**8).map(lambda n: n / 1000),
    st.integers(-900, 900).map(float),
    st.floats(-1e12, 1e12).map(lambda x: float(f"{x:.14g}")),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "panel"


@st.composite
def panels(draw):
    """Ids, times, and readings by (id, time). Some readings are left out."""
    ids = draw(IDS)
    steps = sorted(draw(st.lists(st.integers(0, 3000), min_size=2, max_size=5, unique=True)))
    times = draw(
        st.sampled_from([steps, [n / 8 for n in steps], [START + datetime.timedelta(n) for n in steps]])
    )
    kept = [(u, t) for u in ids for t in times if u == ids[0] or t == times[0] or draw(st.integers(0, 4))]
    return ids, times, {key: draw(VALUES) for key in kept}


def lay_out(draw, ids, times, readings, layout):
    unit = draw(st.sampled_from(["unit", "Serial No", " ID "]))
    time = (
        "Date"
        if isinstance(times[0], datetime.datetime)
        else draw(st.sampled_from(["time", "HOURS", "Age (h)"]))
    )
    if layout == "units_in_columns":
        return [[time, *ids], *([t, *(readings.get((u, t)) for u in ids)] for t in times)]
    if layout == "units_in_rows":
        return [[unit, *times], *([u, *(readings.get((u, t)) for t in times)] for u in ids)]
    rows = [[unit, time, "Wear"], *draw(st.permutations([[*key, value] for key, value in readings.items()]))]
    order = draw(st.permutations(range(3)))
    return [[row[at] for at in order] for row in rows]


def as_text(draw, rows):
    """The file's bytes, and the arguments that say how it was written."""
    separator, decimal = draw(st.sampled_from(",;\t| ")), draw(st.sampled_from(".,"))
    dates = draw(
        st.sampled_from(["%Y-%m-%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d %b %Y", "%Y-%m-%dT%H:%M:%S"])
    )
    grouping = draw(st.sampled_from(["", ","]))
    missing = draw(st.sampled_from(["NA", "-"] if separator == " " else ["", "NA", "#N/A"]))

    def spell(cell):
        if isinstance(cell, datetime.datetime):
            return cell.strftime(dates)
        if isinstance(cell, int | float):
            return format(cell, grouping).translate(str.maketrans(".,", ",.") if decimal == "," else {})
        return missing if cell is None else cell

    text = io.StringIO()
    ending, quoting = (
        draw(st.sampled_from(["\n", "\r\n", "\r"])),
        draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
    )
    csv.writer(text, delimiter=separator, lineterminator=ending, quoting=quoting).writerows(
        map(spell, r) for r in rows
    )
    legacy = "cp932" if "試" in text.getvalue() else "cp1252"
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", legacy]))
    return text.getvalue().encode(encoding), {"decimal": decimal, "time_format": dates, "encoding": encoding}


def as_workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def read_as_told(path, known):
    """Read with no arguments, adding only those that an error asks for."""
    arguments = {}
    while True:
        try:
            return read_panel(path, **arguments)
        except DataError as error:
            asked = [name for name in known if f"{name}=" in str(error) and name not in arguments]
            if not asked:
                raise
            arguments[asked[0]] = known[asked[0]]


@settings(max_examples=250)
@given(panels(), st.sampled_from(["long", "units_in_columns", "units_in_rows"]), st.data())
def test_any_panel_in_any_form_reads_back(path, panel, layout, data):
    ids, times, readings = panel
    title = data.draw(st.sampled_from([[], [["Wear test 7"], []], [["Operator", "Kim"], []]]))
    rows = title + lay_out(data.draw, ids, times, readings, layout)
    content, known = as_text(data.draw, rows) if data.draw(st.integers(0, 5)) else (as_workbook(rows), {})
    if not isinstance(times[0], datetime.datetime):
        known.pop("time_format", None)
    path.write_bytes(content)
    X, y = read_as_told(path, {**known, "layout": layout, "na_values": []})
    assert len(y) == len(readings)
    assert dict(zip(zip(X["unit"].astype(str), X["time"], strict=True), y, strict=True)) == readings


def read_or_refuse(path, content, **arguments):
    path.write_bytes(content)
    with contextlib.suppress(DataError):
        X, y = read_panel(path, **arguments)
        assert list(X.columns[:2]) == ["unit", "time"]
        assert X[["unit", "time"]].notna().all(axis=None)
        assert y.index.equals(X.index)
        assert y.notna().any()
        assert not np.isinf(y).any()


@settings(max_examples=150)
@given(st.binary(max_size=200) | st.text(max_size=200).map(str.encode))
def test_any_bytes_are_read_or_refused(path, content):
    read_or_refuse(path, content)


AWKWARD = (
    'unit|time|value|Date|Hours|Temp|Lot|Mean|Total|U1|U2|A|t1|t2|Day 1|Day 2|TRUE|é|NA|||"|#|²|٣|\0|'
    "0|0|1|1|2|3|250|500|007|1.5|1,5|1.234|1,234|-999|1e308|-1e308|1e999|45306|20241399|20240231|5h|"
    "2024-01-15|01/02/03|31/12/9999|1 Jan 24|2024-01-15 99:99+99|1:30|25:00:00|3 days|99999 days|"
    "<0.1|Initial|3M|X250|85 °C|Weeks|Months|Ave.|Exact|C1|ESR1|01.2022"
)
CELLS = AWKWARD.split("|")
ARGUMENTS = st.fixed_dictionaries(
    {},
    optional={
        "layout": st.sampled_from(["long", "units_in_columns", "units_in_rows", "one_unit"]),
        "header_line": st.integers(0, 3),
        "unit": st.sampled_from([False, 0]),
        "time_format": st.sampled_from(["number", "duration", "excel", "unix", "%d/%m/%y"]),
    },
)


@settings(max_examples=400)
@given(
    st.sampled_from(["", "unit,time,value\n", "Hours,U1,U2\n", "Unit,0,250\n", "Date,Time,ID,Wear\n"]),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=2, max_size=4), min_size=1, max_size=5),
    st.sampled_from(",;\t "),
    st.just({}) | ARGUMENTS,
)
def test_any_table_of_awkward_cells_is_read_or_refused(path, header, rows, separator, arguments):
    text = header.replace(",", separator) + "\n".join(map(separator.join, rows))
    read_or_refuse(path, text.encode(), **arguments)


WORKBOOK = as_workbook([["unit", "time", "value"], ["A", 0, 1.5], ["A", 5, 2.5]])


@settings(max_examples=60)
@given(st.integers(4, len(WORKBOOK)), st.binary(max_size=4), st.integers(0, 4))
def test_any_damage_to_a_workbook_is_survived_or_refused(path, at, inserted, removed):
    read_or_refuse(path, WORKBOOK[:at] + inserted + WORKBOOK[at + removed :])
