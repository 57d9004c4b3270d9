"""Laboratory sheets give their readings, at once or by doing what the refusals say."""

import numpy as np
import pandas as pd
import pytest

from degrakit import read_panel
from degrakit.exceptions import DataError
from tests.io import sheets
from tests.io.sheets import (
    COLUMNS,
    ESR,
    LONG,
    ROWS,
    SHEETS,
    WEAR,
    Sheet,
    assert_holds,
    columns,
    long,
    offers,
    rows,
)


@pytest.fixture
def read(tmp_path):
    def read(text, **arguments):
        (tmp_path / "sheet.csv").write_text(text, encoding="utf-8")
        return read_panel(tmp_path / "sheet.csv", **arguments)

    return read


@pytest.mark.parametrize("name", SHEETS)
def test_the_advice_leads_to_the_readings(read, name):
    sheet, arguments = SHEETS[name], {}
    for advice in sheet.advice:
        with pytest.raises(DataError) as caught:
            read(sheet.text, **arguments)
        assert offers(str(caught.value), advice)
        arguments |= eval(f"dict({advice.replace(' with ', ', ')})")
    assert_holds(*read(sheet.text, **arguments), sheet)


def test_summaries_are_listed_as_skipped_even_when_the_unit_is_named(read):
    assert read(sheets.SUMMARIES["rows"].text, unit="Sample")[0].attrs["read_panel"]["skipped_lines"] == [
        6,
        7,
        8,
    ]
    assert read(sheets.SUMMARIES["columns"].text)[0].attrs["read_panel"]["skipped_columns"] == [
        "Ave.",
        "s.d.",
    ]


@pytest.mark.parametrize(
    "row", ["Spec,9,9,9", "Ave.,0.135,1.058,2.035\nUCL,0.3,1.9,3.1", "Ave.,0.14,1.061,2.031", "L70,7,7,7"]
)
def test_a_row_that_only_looks_like_a_summary_is_refused_until_the_unit_is_named(read, row):
    text = ROWS + rows() + row + "\nU5,0.1,0.9,1.9\n"
    with pytest.raises(DataError, match=r"looks like a summary.*unit='Sample'"):
        read(text)
    assert read(text, unit="Sample")[0]["unit"].nunique() == 6


@pytest.mark.parametrize(
    "names", [("U1", "U2", "U3", "Ref"), ("North", "South", "East", "Max 2"), ("AB12", "7", "x-9", "Spare")]
)
def test_a_unit_with_an_odd_name_is_a_unit(read, names):
    assert_holds(*read(ROWS + rows(names)), Sheet(""))


def test_a_coarse_unit_that_equals_a_statistic_by_chance_is_a_unit(read):
    X, _ = read(ROWS + "U1,100,99,98\nU2,100,98,98\nU3,99,99,97\nSpare,100,99,98\n")
    assert X["unit"].nunique() == 4


@pytest.mark.parametrize("names", [("U1", "U2", "U3", "Ref"), ("North", "South", "East", "West")])
def test_evenly_spaced_units_are_not_statistics_of_each_other(read, names):
    values = [(1.0 * n, 2.25 * n, 4.75 * n) for n in range(1, 5)]  # The last is the mean plus two SDs.
    assert_holds(*read(ROWS + rows(names, values)), Sheet("", values=values))


def test_a_unit_that_starts_a_little_apart_is_a_unit(read):
    values = ((470.2, 466.1, 461.9), (468.3, 465.0, 460.4), (471.4, 466.7, 463.5), (495.1, 490.3, 487.2))
    assert_holds(*read(ROWS + rows(("U1", "U2", "U3", "Ref"), values)), Sheet("", values=values))


def test_labels_in_the_middle_of_their_groups_are_refused(read):
    with pytest.raises(DataError, match=r"'85 °C' labels some of the columns"):
        read(",,85 °C,,105 °C\n" + COLUMNS + columns())


def test_rows_that_may_be_of_the_chosen_quantity_are_not_dropped(read):
    text = "Sample,Hours,Result,Test\n" + long(end=lambda t, v: ["Wear" if v < 3 else ""])
    with pytest.raises(DataError, match=r"Line 13.*may stand for 'Wear'"):
        read(text, value="Wear")


def test_a_forecast_below_is_not_read_as_readings(read):
    with pytest.raises(DataError, match=r"'Forecast'.*below"):
        read(COLUMNS + columns() + "\nForecast\n5000,4,5,14,15\n")


def test_a_wider_table_below_does_not_take_the_place_of_the_readings(read):
    text = LONG + long() + "\nChange\n" + COLUMNS + columns(ESR)
    with pytest.raises(DataError, match="header_line=16"):
        read(text)
    assert_holds(*read(text, header_line=16), Sheet("", values=ESR))


@pytest.mark.parametrize("times", [("50.2021", "52.2021", "02.2022"), (202150, 202152, 202202)])
def test_weeks_of_the_year_are_not_ages(read, times):
    with pytest.raises(DataError, match="a week and a year"):
        read(LONG + long(times=times))


def test_months_as_a_spreadsheet_shows_them(read):
    months = ("Nov-21", "Dec-21", "Jan-22")
    tables = {"long": LONG + long(times=months), "units_in_rows": sheets.line("Sample", *months) + rows()}
    for layout, text in tables.items():
        with pytest.raises(DataError, match="time_format='%b-%y'"):
            read(text, layout=layout)
        X, _ = read(text, layout=layout, time_format="%b-%y")
        assert X["time"].tolist()[:3] == list(pd.date_range("2021-11-01", periods=3, freq="MS"))


def test_a_mean_that_is_numbered_like_the_units_is_refused_and_never_dropped(read):
    text = ROWS + rows() + rows(["U5"], [sheets.MEAN])
    with pytest.raises(DataError, match=r"'U5' looks like a summary.*unit='Sample'"):
        read(text)
    assert read(text, unit="Sample")[0]["unit"].nunique() == 5


def test_a_table_of_changes_below_is_not_read_as_replicates(read):
    with pytest.raises(DataError, match=r"'% change'.*below"):
        read(COLUMNS + columns() + "\n% change\n" + columns(), layout="units_in_columns")


@pytest.mark.parametrize("name", ["Lot {}", "Sample {}", "{} batch"])
def test_ids_made_of_header_words_are_not_a_header(read, name):
    assert_holds(*read(ROWS + rows([name.format(letter) for letter in "ABCD"])), Sheet(""))


@pytest.mark.parametrize(
    "details",
    ["Operator,Kim,Lab", "Temp,85,°C", "Temp,85,RH,60", "Range,0,5", "Operator,Kim,Date,2024-01-05"],
)
def test_details_above_the_header_are_not_a_stress(read, details):
    assert list(read(f"{details}\n{COLUMNS}{columns()}")[0]) == ["unit", "time"]


def replicated(name, first, second, shift=0.01):
    again = [[value + shift for value in unit] for unit in WEAR]
    return (
        f"Sample,Hours,Wear,{name}\n"
        + long(end=lambda *_: [first])
        + long(values=again, end=lambda *_: [second])
    )


@pytest.mark.parametrize(
    ("name", "first", "second"), [("Rep", 1, 2), ("Replicate", "a", "b"), ("Injection", 1, 2)]
)
def test_replicates_stay_in_their_unit(read, name, first, second):
    X, _ = read(replicated(name, first, second), value="Wear")
    assert X["unit"].value_counts().tolist() == [6] * 4


def test_naming_the_unit_merges_series_only_if_they_agree(read):
    with pytest.raises(DataError, match="'Operator'"):
        read(replicated("Operator", "Kim", "Lee"))
    assert read(replicated("Operator", "Kim", "Lee"), unit="Sample")[0]["unit"].nunique() == 4
    for text in (
        replicated("Side", "top", "base", shift=2),
        replicated("Temp", 25, 40),
        replicated("Rep", "Mean", "SD", 9),
    ):
        with pytest.raises(DataError, match="several series"):
            read(text, unit="Sample")


def test_a_measured_temperature_parts_series_only_if_it_is_far_from_steady(read):
    def logged(second):
        rng = np.random.default_rng(0)
        ovens = (long(end=lambda *_, t=t: [round(rng.normal(t, 0.3), 1)]) for t in (25, second))
        return "Sample,Hours,Wear,Temp\n" + "".join(ovens)

    assert read(logged(25))[0]["unit"].nunique() == 4
    with pytest.raises(DataError, match=r"'Temp'.*set point"):
        read(logged(40))


def test_series_at_different_times_are_not_merged(read):
    text = "Storage,Batch,Hours,Wear\n" + long(["dry,1"]) + long(["damp,1"], WEAR[2:], (100, 200, 300))
    with pytest.raises(DataError, match=r"unit=\['Storage', 'Batch'\]"):
        read(text.replace("damp,1,300", "damp,1,700") + long(["dry,2"]))


def test_a_stress_that_steps_up_is_one_series(read):
    X, _ = read("Sample,Hours,Wear,Temp\n" + long(end=lambda time, _: [85 + time // 50]))
    assert (X["unit"].nunique(), X["Temp"].tolist()[:3]) == (4, [85, 95, 105])


def test_quantities_far_apart_are_refused_even_as_columns_of_units(read):
    with pytest.raises(DataError, match="value='C' or value='ESR'"):
        read(sheets.SERIES["quantities in turn"].text, layout="units_in_columns")


def test_a_stress_that_is_also_the_id_is_kept(read):
    assert (
        read("Temp,Hours,Wear\n" + long((85, 105)), unit="Temp")[0]["Temp"].tolist() == [85] * 3 + [105] * 3
    )


def test_merged_conditions_and_times_of_a_destructive_test(read):
    X, _ = read("Temp,Weeks,Strength\n50,0,70\n,,71\n,2,65\n,,66\n70,0,72\n,,69\n,2,51\n,,50\n", unit=False)
    assert (X["Temp"].tolist(), X["time"].tolist()) == ([50] * 4 + [70] * 4, [0, 0, 2, 2] * 2)


@pytest.mark.parametrize(
    "text",
    [
        LONG + long(times=(0, "2 weeks", "1 month")),
        LONG + long(times=("Initial", "2W", "1M")),
        "Batch,Initial,2W,1M\n" + rows(),
        "Batch,Day 0,Week 2,Month 1\n" + rows(),
        "Batch,0,2 weeks,3 months\n" + rows(),
        ",Weeks,,Months\nBatch,0,2,3\n" + rows(),
        "Batch,0,2,3\n,wk,wk,mo\n" + rows(),
        "Batch,Time,Assay,Unit\n" + long(times=(0, 2, 3), end=lambda t, _: ["Mths" if t > 2 else "Wks"]),
        *(
            "Batch,Time,Assay,Step\n" + long(times=(0, 2, 3), end=lambda t, _, names=names: [names[t > 2]])
            for names in (
                ("Weeks", "Months"),
                ("d", "wk"),
                ("W", "M"),
                ("Tage", "Monate"),
                ("h", "d"),
                ("min", "mo"),
            )
        ),
    ],
)
def test_times_in_two_units_are_refused(read, text):
    with pytest.raises(DataError, match=r"unit of (time|measure).*in one"):
        read(text)


@pytest.mark.parametrize(
    ("times", "pattern"),
    [
        (("11.2021", "12.2021", "01.2022"), "%m.%Y"),
        (("11.2021", "12.2021", "1.2022"), "%m.%Y"),
        (("2021.11", "2021.12", "2022.01"), "%Y.%m"),
        (("202111", "202112", "202201"), "%Y%m"),
        (("11/21", "12/21", "01/22"), "%m/%y"),
        (("11.21", "12.21", "01.22"), "%m.%y"),
        (("01112021", "01122021", "01012022"), "%d%m%Y"),
        (("11/2021", "12/2021", "01/2022"), None),
    ],
)
@pytest.mark.parametrize("layout", ["long", "rows"])
def test_dates_that_pass_for_numbers(read, times, pattern, layout):
    text = (
        "Site,Date,Wear\n" + long(times=times) if layout == "long" else sheets.line("Sample", *times) + rows()
    )
    if pattern:
        with pytest.raises(DataError, match=f"time_format='{pattern}'"):
            read(text, header_line=1)
    X, _ = read(text, time_format=pattern, header_line=1)
    assert X["time"].tolist()[:3] == list(pd.date_range("2021-11-01", periods=3, freq="MS"))


@pytest.mark.parametrize("below", ["Sample,Slope\nU1,0.8\nU2,1.0\n", "Normalised\nSample,0,500\nU1,1,4.7\n"])
def test_another_table_below_is_not_read_as_more_readings(read, below):
    with pytest.raises(DataError, match="below"):
        read(ROWS + rows() + "\n" + below)


def test_a_time_that_units_share_is_not_doubted_for_readings_that_rise_from_zero(read):
    X, y = read("unit,time,Wear\nU1,2,0\nU1,3,0\nU2,2,0\nU2,3,0.5\n")
    assert (X["time"].tolist(), y.tolist()) == ([2, 3, 2, 3], [0, 0, 0, 0.5])


def test_two_clocks_side_by_side_are_not_pairs(read):
    text = "Test time,Step time,U1,U2\n" + columns(((0, 7, 9), *WEAR[:2]))
    with pytest.raises(DataError, match="could be the time"):
        read(text)
    assert_holds(*read(text, time="Test time"), Sheet("", values=WEAR[:2]))


def test_each_unit_keeps_its_own_times(read):
    X, y = read("Hours,U1,Hours,U2\n0,1.5,0,2.5\n110,1.7,95,2.9\n230,1.9,,\n")
    assert list(zip(X["unit"], X["time"], y, strict=True))[2:] == [
        ("U1", 230, 1.9),
        ("U2", 0, 2.5),
        ("U2", 95, 2.9),
    ]


@pytest.mark.parametrize(
    "text",
    [
        "Unit,Hours,Wear\nA,0,<0.01\nA,5,0.5\nA,9,>2\n",
        "Unit;Hours;Wear\nA;0;< 0,01\nA;5;0,5\nA;9;≥2\n",
        "Unit,0,5,9\nA,≤0.01%,0.5%,>=2%\n",
        "Hours,A,B\n0,<0.01,\n5,0.5,\n9,>2,\n",
    ],
)
def test_bounds_become_a_censoring_column(read, text):
    X, y = read(text, layout="units_in_columns" if text.startswith("Hours") else None)
    assert (y.tolist(), X["censored"].tolist()) == ([0.01, 0.5, 2], [-1, 0, 1])
    assert X.attrs["read_panel"]["censored"] == "censored"


def test_a_bound_listed_as_missing_does_not_take_its_number_with_it(read):
    X, y = read("Unit,Hours,Wear\nA,0,<0.01\nA,5,0.01\n", na_values=["<0.01"])
    np.testing.assert_array_equal(y, [np.nan, 0.01])
    assert "censored" not in X


@pytest.mark.parametrize(
    ("name", "cells", "expected"),
    [
        ("Censoring", ("Exact", "Right", "Left"), [0, 1, -1]),
        ("Status", ("exact", "right-censored", "Left censored"), [0, 1, -1]),
        ("Type", ("Uncensored", "Censored", "uncensored"), [0, 1, 0]),
        ("Censored", ("no", "yes", "no"), [0, 1, 0]),
        ("Wheel", ("Left", "Right", "Left"), ["Left", "Right", "Left"]),
    ],
)
def test_censoring_flags_in_words(read, name, cells, expected):
    text = f"Weeks,Strength,{name}\n" + columns([(80, 74, 68), cells])
    assert read(text, unit=False)[0][name].tolist() == expected
