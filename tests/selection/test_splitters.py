import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from degrakit.exceptions import DataError
from degrakit.model_selection import ForecastSplit, UnitKFold

SPLITTERS = [UnitKFold, ForecastSplit]


def table(n_units=12, n_times=7, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(
        {"unit": np.repeat(np.arange(n_units), n_times), "time": np.tile(np.arange(n_times), n_units)}
    )
    return X, X["time"] * rng.lognormal(0, 0.3, n_units)[X["unit"]] + rng.normal(0, 0.05, len(X))


def held_out(splitter, X, y=None, rows=None):
    """The held-out rows of each split, as positions in the original table."""
    return [set((test if rows is None else rows[test]).tolist()) for _, test in splitter.split(X, y)]


@given(st.integers(2, 30), st.integers(2, 6), st.booleans())
def test_every_unit_is_held_out_whole_and_once(n_units, n_splits, shuffle):
    X, y = table(max(n_units, n_splits), 3)
    splits = list(UnitKFold(n_splits, shuffle=shuffle, random_state=0 if shuffle else None).split(X, y))
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(X)))
    sizes = [X["unit"].iloc[test].nunique() for _, test in splits]
    assert len(sizes) == n_splits
    assert max(sizes) - min(sizes) <= 1
    for train, test in splits:
        assert len(train) + len(test) == len(X)
        assert not set(X["unit"].iloc[train]) & set(X["unit"].iloc[test])


def test_forecasts_hold_out_all_that_follows_each_cut():
    X, y = table()
    cuts = [
        (X["time"][train].max(), sorted(set(X["time"][test]))) for train, test in ForecastSplit().split(X, y)
    ]
    assert cuts == [(3, [4, 5, 6]), (4, [5, 6]), (5, [6])]


def test_a_short_schedule_gives_fewer_cuts():
    X, y = table(n_times=3)
    assert ForecastSplit(5).get_n_splits(X, y) == len(held_out(ForecastSplit(5), X, y)) == 1
    assert ForecastSplit(5).get_n_splits() == 5


@pytest.mark.parametrize(
    "splitter", [UnitKFold(4), UnitKFold(4, shuffle=True, random_state=1), ForecastSplit()]
)
def test_splits_ignore_row_order_ids_units_and_direction(splitter):
    X, y = table()
    X["temp"] = X["unit"] % 3
    rows = np.random.default_rng(0).permutation(len(X))
    other = X.assign(unit=X["unit"].map(lambda unit: f"S{unit * 5 % 12}"), time=X["time"] * 1e-9).iloc[rows]
    assert held_out(splitter, other, 7 - 1e9 * y.iloc[rows], rows) == held_out(splitter, X, y)
    text = X.assign(unit=X["unit"].astype(str).astype("category")).iloc[rows]
    assert held_out(splitter, text, rows=rows) == held_out(splitter, X)


def test_shuffling_depends_on_the_seed():
    X, y = table()
    first, second = (held_out(UnitKFold(3, shuffle=True, random_state=seed), X, y) for seed in (0, 1))
    assert first != second


@pytest.mark.parametrize("kind", SPLITTERS)
def test_polars_arrays_durations_and_dates_split_alike(kind):
    X, y = table()
    expected = held_out(kind(), X, y)
    assert held_out(kind(), pl.DataFrame(X.to_dict("list")), pl.Series(y.to_numpy())) == expected
    assert held_out(kind(unit=1, time=0), X.to_numpy()[:, ::-1], y.to_numpy()) == expected
    ages = pd.to_timedelta(X["time"], unit="h")
    assert held_out(kind(), X.assign(time=ages), y) == expected
    staggered = pd.Timestamp("2024-03-01", tz="Europe/Paris") + pd.to_timedelta(X["unit"], unit="D") + ages
    assert held_out(kind(), X.assign(time=staggered), y) == expected


def test_each_fold_has_its_share_of_each_stress():
    X, y = table(15)
    X["temp"] = np.array([150] * 3 + [195] * 6 + [237] * 6)[X["unit"]]
    for _, test in UnitKFold(3).split(X, y):
        assert X.iloc[test].groupby("temp")["unit"].nunique().tolist() == [1, 2, 2]


@given(st.integers(0, 1000))
def test_training_sets_hold_every_level_of_every_stress(seed):
    rng = np.random.default_rng(seed)
    X, y = table(14, 3, seed)
    X["temp"] = rng.choice([50, 80, 120], 14, p=[0.1, 0.2, 0.7])[X["unit"]]
    X["maker"] = rng.choice(list("abcd"), 14, p=[0.1, 0.1, 0.2, 0.6])[X["unit"]]
    for train, _ in UnitKFold(3).split(X, y):
        assert X.iloc[train][["temp", "maker"]].nunique().equals(X[["temp", "maker"]].nunique())


def test_a_measured_covariate_is_not_taken_for_levels():
    X, y = table()
    assert held_out(UnitKFold(), X.assign(thickness=X["unit"] * 0.1), y) == held_out(UnitKFold(), X, y)


def test_each_stress_is_cut_on_its_own_schedule():
    X, y = table()
    X["temp"] = np.where(X["unit"] < 4, 80, 150)
    X["time"] *= np.where(X["temp"] == 80, 100, 1)
    train, test = next(ForecastSplit().split(X, y))
    assert X.iloc[train].groupby("temp")["time"].max().tolist() == [300, 3]
    assert X.iloc[test]["unit"].nunique() == 12


def test_a_cut_waits_for_the_last_stress_step():
    X, y = table(n_times=10)
    X["temp"] = np.where(X["time"] > 6, 150, 80)
    assert [X["time"][train].max() for train, _ in ForecastSplit(4).split(X, y)] == [7, 8]


def test_each_row_of_a_destructive_test_is_a_unit():
    X, y = table(5, 4)
    assert [len(rows) for rows in held_out(UnitKFold(4, unit=None), X[["time"]], y)] == [5] * 4


def test_missing_readings_do_not_make_a_fold_or_a_cut():
    X, y = table(4)
    y = y.where((X["unit"] > 0) & (X["time"] < 5))
    for splitter in (UnitKFold(3), ForecastSplit()):
        assert all(y.iloc[test].notna().any() for _, test in splitter.split(X, y))


def test_unit_folds_need_no_time_column():
    X, y = table()
    assert len(held_out(UnitKFold(), X.rename(columns={"time": "hours"}), y)) == 5


@pytest.mark.parametrize(
    ("splitter", "change", "message"),
    [
        (UnitKFold(13), lambda X: X, "13 folds need as many units"),
        (UnitKFold(), lambda X: X.rename(columns={"unit": "id"}), "no column 'unit'.*unit="),
        (UnitKFold(time="hours"), lambda X: X, "no column 'hours'"),
        (UnitKFold(), lambda X: X.to_numpy(), "position"),
        (UnitKFold(), lambda X: X.assign(unit=X["unit"].where(X.index != 3)), "no unit id.*row 3"),
        (ForecastSplit(), lambda X: X.assign(time=X["time"].where(X.index != 3)), "no time.*row 3"),
        (ForecastSplit(), lambda X: X.assign(time=X["time"].clip(upper=1)), "no later readings"),
        (ForecastSplit(), lambda X: X.assign(time=0), "no later readings"),
    ],
)
def test_bad_tables_are_refused(splitter, change, message):
    X, y = table()
    with pytest.raises(DataError, match=message):
        list(splitter.split(change(X), y))


@pytest.mark.parametrize(
    "make", [lambda: UnitKFold(1), lambda: UnitKFold(random_state=0), lambda: ForecastSplit(train_size=1)]
)
def test_bad_parameters_are_refused(make):
    with pytest.raises(ValueError, match=r"n_splits|random_state|train_size"):
        make()
