import numpy as np
import pytest
from scipy import stats

from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.standards import LumenMaintenance


def fit(X, y):
    return LumenMaintenance(temperature="temperature").fit(X, y)


def test_the_recalled_example_of_interpolation(lamps):
    test = fit(*lamps({55: (3.730e-6, 0.9753), 85: (7.416e-6, 0.9745), 105: (2e-5, 0.96)}))
    life = test.life(at=70)
    assert life.index.tolist() == ["alpha", "B", "calculated", "reported", "capped", "label"]
    assert (f"{life['alpha']:.3e}", f"{life['B']:.4f}", round(life["calculated"])) == (
        "5.339e-06",
        "0.9749",
        62_044,
    )
    assert life[3:].tolist() == [60_000, True, "L70(10k) > 60,000 h"]
    assert test.life(at={"temperature": 70}).equals(life)
    assert round(test._energy(70)) == 2692


@pytest.mark.parametrize(
    ("times", "first", "bracket"),
    [
        (range(0, 6001, 500), 1000, 6),
        (range(0, 6049, 1008), 2016, 6),
        (range(0, 10_001, 1000), 5000, 10),
        (range(0, 12_001, 1000), 6000, 12),
        (range(0, 13_001, 1000), 6000, 13),
    ],
)
def test_the_fit_is_a_regression_on_the_late_means(lamps, times, first, bracket):
    X, y = lamps({55: (2e-5, 0.98)}, times=times, noise=0.01)
    flux, times = y.to_numpy().reshape(20, -1), np.array(times)
    line = stats.linregress(times[times >= first], np.log((flux / flux[:, :1]).mean(axis=0))[times >= first])
    test = LumenMaintenance().fit(X, y)
    hours = (np.log(0.7) - line.intercept) / line.slope
    assert test.life()[:4].tolist() == pytest.approx(
        [-line.slope, np.exp(line.intercept), hours, hours], rel=1e-9
    )
    assert test.results_[["first_time", "label"]].to_numpy().tolist() == [
        [first, f"L70({bracket}k) = {hours:,.0f} h"]
    ]
    for number in (-line.slope, np.exp(line.intercept), 6 * times[-1]):
        assert f"{number:,.6g}" in test.summary()


@pytest.mark.parametrize(("n", "cap"), [(10, 55_000), (19, 55_000), (20, 60_000)])
def test_the_cap_goes_by_the_number_of_lamps(lamps, n, cap):
    assert fit(*lamps({55: (1e-6, 1)}, n)).life()["reported"] == cap


@pytest.mark.parametrize("alpha", [0, -1e-6])
def test_flux_that_does_not_fall_gives_more_than_the_cap(lamps, alpha):
    test = fit(*lamps({55: (alpha, 0.97)}))
    assert test.life()[2:].tolist() == [np.inf, 60_000, True, "L70(10k) > 60,000 h"]
    assert test.findings_["code"].tolist() == ["no_decay"]


def test_a_level_reached_in_the_test_is_read_from_the_means(lamps):
    test = fit(*lamps({55: (8e-6, 0.98), 85: (1e-4, 0.9)}))
    before, after = 0.9 * np.exp(-0.2), 0.9 * np.exp(-0.3)
    assert test.life(at=85)["reported"] == pytest.approx(2000 + 1000 * (before - 0.7) / (before - after))
    assert "fell to 70% during the test" in test.summary()
    with pytest.warns(ModelFitWarning, match="during the test at 85 °C"):
        test.life(at=70)
    with pytest.raises(DataError, match=r"starts at 0.939"):
        test.life(0.95, at=70)


def test_temperatures_at_and_beyond_the_edges(lamps):
    X, y = lamps({25: (-2e-6, 1), 55: (-1e-6, 0.99), 85: (8e-6, 0.98), 105: (9e-6, 0.9)})
    X = X.query("temperature != 25 or unit < 12")
    test = fit(X, y[X.index])
    assert test.life(at=70).tolist() == test.life(at=85).tolist()
    assert test.life(at=0).tolist() == test.life(at=25).tolist()
    assert test.life(at=40)["label"] == "L70(10k) > 55,000 h"
    with pytest.raises(DataError, match="above the hottest test"):
        test.life(at=105.1)
    with pytest.raises(DataError, match="25, 55, 85, 105 °C were tested"):
        test.life()
    with pytest.raises(DataError, match="temperature="):
        LumenMaintenance().fit(*lamps()).life(at=55)
    with pytest.raises(ValueError, match="p must"):
        test.life(70, at=55)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("unit < 9", "at least 10 units, and the test at 55 °C has 9"),
        ("unit < 9 or time < 9500", "has 9 at its last time, 10,000 h"),
        ("time < 6000", "at least 6,000 h"),
        ("time == 0", "at least 6,000 h"),
        ("unit != 3 or time > 0", "at 0 h, and lamp 3 in"),
        ("time in (0, 1000, 10000)", "only one time"),
    ],
)
def test_a_refusal_names_the_rule(lamps, rows, message):
    X, y = lamps()
    with pytest.raises(DataError, match=message):
        fit(X.query(rows), y[X.query(rows).index])


def test_doubtful_tests_are_named(lamps):
    X, y = lamps()
    late = (X["unit"] == 3) & (X["time"] > 7000)
    cases = {
        "lamps_unread": (X[~late], y[~late]),
        "dark_lamps": (X, y.mask(late, 0)),
        "few_times": lamps(times=(0, 5000, 10_000)),
        "temperature_scale": (X.assign(temperature=328.15), y),
        "repeats_averaged": (X.assign(unit=X["unit"] // 2), y),
    }
    for code, data in cases.items():
        with pytest.warns(ModelFitWarning):
            test = fit(*data)
        assert test.findings_["code"].tolist() == [code]
        assert test.results_["cap"].item() == (
            55_000 if code in ("lamps_unread", "repeats_averaged") else 60_000
        )
    assert fit(*lamps({55: (9e-6, 1), 85: (8e-6, 1)})).findings_["code"].tolist() == ["not_arrhenius"]


@pytest.mark.parametrize("hours", [0, 5000, 10_000])
def test_an_early_rise_is_no_slip_but_one_lamps_reading_is(lamps, hours):
    X, y = lamps({55: (8e-6, 1.04)}, noise=0.003)
    assert fit(X, y).findings_.empty
    with pytest.warns(ModelFitWarning, match=f"lamp 7 in the test at 55 °C at {hours:,} h"):
        fit(X, y.mask((X["unit"] == 7) & (X["time"] == hours), 1.1 * y))
