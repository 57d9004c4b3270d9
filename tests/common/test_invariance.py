"""Results must not depend on how the same readings are written down."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from degrakit import WienerRE
from degrakit.exceptions import ModelFitWarning

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")


def answers(model, time_factor=1.0):
    limits = model.percentile_interval([0.1, 0.5])[["estimate", "lower"]].to_numpy().ravel()
    return np.append(limits / time_factor, model.reliability_(9.0 * time_factor))


@pytest.fixture(
    params=[{}, {"own_times": True, "starts": 0.3, "from_zero": False}], ids=["regular", "ragged"]
)
def data(request, wear):
    return wear(**request.param)


def test_row_order_and_ids_change_nothing(family, data):
    X, y = data
    expected = answers(family(threshold=12).fit(X, y))
    shuffled = X.sample(frac=1, random_state=0)
    shuffled["unit"] = [f"é-{97 * unit % 101}" for unit in shuffled["unit"]]
    np.testing.assert_allclose(
        answers(family(threshold=12).fit(shuffled, y[shuffled.index])), expected, rtol=1e-9
    )


@pytest.mark.parametrize(("time_factor", "value_factor"), [(1e9, 1e-9), (1e-9, -1e9)])
def test_units_and_direction_change_nothing(family, data, time_factor, value_factor):
    X, y = data
    plain = family(threshold=12).fit(X, y)
    scaled = family(threshold=12 * value_factor).fit(X.assign(time=X["time"] * time_factor), y * value_factor)
    np.testing.assert_allclose(answers(scaled, time_factor), answers(plain), rtol=1e-4)
    assert scaled.direction_ == ("increasing" if value_factor > 0 else "decreasing")
    scored = len(y) - plain.n_units_
    assert scaled.log_likelihood_ == pytest.approx(
        plain.log_likelihood_ - scored * np.log(abs(value_factor)), abs=1e-3
    )


def test_the_callers_data_are_left_alone(family, wear):
    X, y = wear()
    kept_X, kept_y = X.copy(), y.copy()
    model = family(threshold=12, response="log").fit(X, y)
    model.predict(X), model.score(X, y), model.remaining_life(X, y)
    pd.testing.assert_frame_equal(X, kept_X)
    pd.testing.assert_series_equal(y, kept_y)


def b10(X, y, **options):
    return WienerRE(threshold=12, time_scale="power", noise=False, **options).fit(X, y).percentile_(0.1)


FORMS = {
    "polars": lambda X, y: (pl.from_pandas(X), pl.Series(y.to_numpy())),
    "arrow table": lambda X, y: (pa.Table.from_pandas(X), pa.array(y)),
    "nullable": lambda X, y: (X.convert_dtypes(), y.convert_dtypes()),
    "arrow types": lambda X, y: (
        X.convert_dtypes(dtype_backend="pyarrow"),
        y.convert_dtypes(dtype_backend="pyarrow"),
    ),
    "unused levels": lambda X, y: (X.assign(unit=pd.Categorical(X["unit"], categories=range(50, -1, -1))), y),
    "large ids": lambda X, y: (X.assign(unit=X["unit"] + 2**62), y),
    "mixed ids": lambda X, y: (X.assign(unit=[u if u % 2 else f"u{u}" for u in X["unit"]]), y.tolist()),
    "column y": lambda X, y: (X, y.to_frame()),
    "numbers as text": lambda X, y: (X.astype(str), y.astype(str)),
}


@pytest.mark.parametrize("form", FORMS)
def test_any_kind_of_table(wear, form):
    X, y = wear()
    assert b10(*FORMS[form](X, y)) == pytest.approx(b10(X, y), rel=1e-9)


def test_arrays_and_lists_by_position(wear):
    X, y = wear()
    assert b10(X.to_numpy(), y.to_numpy(), unit=0, time=1) == pytest.approx(b10(X, y))
    rows = [[time, f"u{unit}"] for unit, time in X.to_numpy()]
    assert b10(rows, y.tolist(), unit=1, time=0) == pytest.approx(b10(X, y))


def as_dates(X):
    """Units start on different days, and the tests run across a change of the clocks."""
    return pd.Timestamp("2024-03-20", tz="UTC") + pd.to_timedelta(X["unit"] + X["time"], unit="D")


CLOCKS = {
    "durations in s": lambda X: pd.to_timedelta(X["time"], unit="D").astype("timedelta64[s]"),
    "durations in ns": lambda X: pd.to_timedelta(X["time"], unit="D").astype("timedelta64[ns]"),
    "arrow durations": lambda X: pd.to_timedelta(X["time"], unit="D").astype("duration[ms][pyarrow]"),
    "python durations": lambda X: pd.Series([datetime.timedelta(t) for t in X["time"]], dtype=object),
    "dates in ms": lambda X: as_dates(X).dt.tz_localize(None).astype("datetime64[ms]"),
    "time zone": lambda X: as_dates(X).dt.tz_convert("Europe/Berlin"),
    "arrow dates": lambda X: as_dates(X).astype(pd.ArrowDtype(pa.timestamp("us", "UTC"))),
    "python dates": lambda X: as_dates(X).astype(object),
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_dates_and_durations_become_the_time_unit(wear, clock):
    X, y = wear()
    timed = X.assign(time=CLOCKS[clock](X))
    assert b10(timed, y) == pytest.approx(b10(X, y), rel=1e-9)
    assert b10(pl.from_pandas(timed), y, time_unit="hours") == pytest.approx(24 * b10(X, y), rel=1e-7)


def test_later_dates_count_from_a_fitted_units_first_reading(wear):
    X, y = wear()
    early, dated = X["time"] < 6, X.assign(time=as_dates(X))
    plain, by_date = (WienerRE(threshold=12, time_scale="power").fit(T[early], y[early]) for T in (X, dated))
    assert by_date.score(dated[~early], y[~early]) == pytest.approx(plain.score(X[~early], y[~early]))
    np.testing.assert_allclose(by_date.predict(dated[~early]), plain.predict(X[~early]))


def test_missing_readings_are_counted_in_one_warning(wear):
    X, y = wear()
    gaps = y.mask(y.index.isin([4, 30, 31]))
    with pytest.warns(ModelFitWarning, match="3 missing readings.*row 4") as caught:
        found = b10(X, gaps.astype("Float64"))
    assert len(caught) == 1
    assert found == pytest.approx(b10(X[gaps.notna()], gaps.dropna()))


def test_repeated_readings_are_averaged_with_a_warning(wear):
    X, y = wear()
    doubled = pd.concat([X, X], ignore_index=True), np.concatenate([y + 0.25, y - 0.25])
    with pytest.warns(ModelFitWarning, match="averaged"):
        assert b10(*doubled) == pytest.approx(b10(X, y))


@pytest.mark.parametrize("baseline", ["subtract", "divide"])
def test_a_baseline_removes_each_units_own_start(wear, baseline):
    X, y = wear()
    own = 5.0 + X["unit"]
    raw, threshold = (y - 2 + own, 10) if baseline == "subtract" else (y / 2 * own, 6)
    model = WienerRE(threshold=threshold, baseline=baseline, time_scale="power", noise=False).fit(X, raw)
    assert model.percentile_(0.1) == pytest.approx(b10(X, y), rel=1e-6)
    np.testing.assert_allclose(model.predict(X), raw, rtol=0.1)
    plain = WienerRE(time_scale="power", noise=False).fit(X, y)
    stretch = 0.0 if baseline == "subtract" else np.log(own / 2).mean()
    assert model.score(X, raw) == pytest.approx(plain.score(X, y) - stretch, rel=1e-6)
