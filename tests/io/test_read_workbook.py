import datetime
import sys

import openpyxl
import pandas as pd
import pytest

from degrakit._io.reading import read_panel
from degrakit.exceptions import DataError

TABLE = [["unit", "time", "value"], ["A", 0, 1.234], ["A", 5, 1.375]]


@pytest.fixture
def save(tmp_path):
    def save(formats=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            for letter, number_format in (formats or {}).items():
                for cell in sheet[letter]:
                    cell.number_format = number_format
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return save


def test_the_sheet_with_the_numbers_is_found_and_its_numbers_are_never_ambiguous(save):
    X, y = read_panel(save(Notes=[["Made on Monday"]], Data=[["Wear"], [], *[[None, *row] for row in TABLE]]))
    assert y.tolist() == [1.234, 1.375]
    assert (X.attrs["read_panel"]["sheet"], X.attrs["read_panel"]["header_line"]) == ("Data", 3)


def test_two_sheets_of_numbers_need_a_choice(save):
    path = save(Cold=TABLE, Hot=[*TABLE, ["A", 9, 2]])
    with pytest.raises(DataError, match="sheet= with one of 'Cold', 'Hot'"):
        read_panel(path)
    assert len(read_panel(path, sheet="Hot")[1]) == len(read_panel(path, sheet=1)[1]) == 3
    with pytest.raises(DataError, match="no sheet 'Warm'"):
        read_panel(path, sheet="Warm")


def test_cells_read_on_the_scale_they_show(save):
    X, y = read_panel(save({"A": "000", "C": "0.0%"}, Data=[TABLE[0], [7, 0, 0.07], [7, 5, 0.12345]]))
    assert X["unit"].tolist() == ["007", "007"]
    assert y.tolist() == [7, 12.345]


def test_a_number_typed_as_text_is_judged_as_text(save):
    assert read_panel(save(Data=[*TABLE, ["A", 9, "1,5"]]))[1].tolist() == [1.234, 1.375, 1.5]
    with pytest.raises(DataError, match=r"Line 4.*'1,500'.*decimal="):
        read_panel(save(Data=[*TABLE, ["A", 9, "1,500"]]))


@pytest.mark.parametrize(
    "times",
    [
        [datetime.datetime(2024, 1, 2), datetime.datetime(2024, 2, 1, 8, 30)],
        [datetime.timedelta(hours=1), datetime.timedelta(hours=36.25)],
    ],
)
def test_dates_and_durations(save, times):
    X, _ = read_panel(save(Data=[["Serial", *times], ["A", 1.5, 2.5], ["B", 1.25, 3]]))
    assert X["time"].tolist() == pd.Series(times * 2).tolist()


def test_a_remark_beside_a_wide_table_is_not_a_unit(save):
    X, _ = read_panel(save(Data=[["Hours", "U1", "U2"], [0, 1, 2, None, "oven opened"], [5, 3, 4]]))
    assert X["unit"].tolist() == ["U1", "U1", "U2", "U2"]


def test_formulas_without_results_are_refused(save):
    with pytest.raises(DataError, match=r"Line 4.*formula"):
        read_panel(save(Data=[*TABLE, ["A", 9, "=C3+1"]]))


def test_a_missing_extra_is_named(save, monkeypatch):
    path = save(Data=TABLE)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(DataError, match=r"degrakit\[excel\]"):
        read_panel(path)
