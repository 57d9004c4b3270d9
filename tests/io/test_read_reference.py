"""Files as their authors published them give the readings of the tidy copies."""

import numpy as np
import pandas as pd
import pytest

from degrakit._io.reading import read_panel


def test_every_tidy_file_reads_as_pandas_reads_it(reference_folder):
    paths = sorted(reference_folder.glob("*.csv"))
    assert paths
    for path in paths:
        expected = pd.read_csv(path, dtype={"time": float, "value": float})
        X, y = read_panel(path)
        pd.testing.assert_frame_equal(X, expected.drop(columns="value"), rtol=1e-13, atol=0)
        pd.testing.assert_series_equal(y, expected["value"], rtol=1e-13, atol=0)


@pytest.mark.parametrize(
    ("saved", "tidy", "hours"),
    [
        ("laser_value_first.txt", "gaas_laser", 1),
        ("laser_r_row_names.txt", "gaas_laser", 1),
        ("device_b_tabs.txt", "device_b", 1),
        ("carbon_film_long_headers.csv", "carbon_film_resistor", 1000),
        ("metal_film_wide.txt", "metal_film_resistor", 1),
        ("mosfet_wide_spaces.txt", "mosfet_hot_carrier", 1),
    ],
)
def test_published_files_need_no_arguments(reference_folder, reference, saved, tidy, hours):
    X, y = read_panel(reference_folder / "as_saved" / saved)
    X_tidy, y_tidy = reference(tidy)
    np.testing.assert_array_equal(pd.factorize(X["unit"])[0], pd.factorize(X_tidy["unit"])[0])
    np.testing.assert_allclose(X["time"] * hours, X_tidy["time"], rtol=1e-12)
    np.testing.assert_allclose(y, y_tidy, rtol=1e-12)
    np.testing.assert_array_equal(X.iloc[:, 2:], X_tidy.iloc[:, 2:])


def test_the_portuguese_file_gives_the_cells_it_holds(reference_folder):
    # It is rounded and has 4.96 where the tidy copy has 5.96, so it is compared with its own cells.
    path = reference_folder / "as_saved" / "laser_portuguese.txt"
    X, y = read_panel(path)
    np.testing.assert_array_equal(np.column_stack([X, y]), np.loadtxt(path, skiprows=1))
