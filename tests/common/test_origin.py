"""Odometers, kelvin and late baselines: the right answer when declared, and a finding when not."""

import os
import stat

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from degrakit import AutoModel, Bootstrap, WienerRE, load, plotting, save
from degrakit._cli import main
from degrakit._panel.covariates import named_scale
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.model_selection import ForecastSplit

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")


def wiener(**settings):
    return WienerRE(**{"threshold": 12, "time_scale": "power", "noise": False, **settings})


def on_odometer(X):
    return X.assign(time=X["time"] + 3.7 * (X["unit"] * 5 % 14))


def test_an_odometer_gives_the_answers_of_ages(family, wear, tmp_path):
    X, y = wear()
    odometer, early = on_odometer(X), X["time"] < 8
    aged = family(threshold=12).fit(X[early], y[early])
    save(family(threshold=12, origin="first").fit(odometer[early], y[early]), tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert model.percentile_(0.1) == pytest.approx(aged.percentile_(0.1))
    assert_allclose(model.predict(odometer[~early]), aged.predict(X[~early]))
    assert model.score(odometer[~early], y[~early]) == pytest.approx(aged.score(X[~early], y[~early]))
    for rows, renamed in ((~early, 0), (X["time"] > 3, 0), (early, 100)):
        got, right = (
            one.remaining_life(data[rows].assign(unit=data["unit"] + renamed), y[rows])
            for one, data in ((model, odometer), (aged, X))
        )
        pd.testing.assert_frame_equal(got, right)


def test_wrappers_and_splitters_follow_the_origin(wear):
    X, y = wear()
    odometer = on_odometer(X)
    for got, right in zip(
        ForecastSplit(origin="first").split(odometer, y), ForecastSplit().split(X, y), strict=True
    ):
        assert got[1].tolist() == right[1].tolist()
    got, right = (
        Bootstrap(
            AutoModel(candidates=[wiener(), wiener(time_scale="linear")], origin=origin),
            n_resamples=4,
            random_state=0,
        ).fit(data, y)
        for origin, data in (("first", odometer), ("zero", X))
    )
    assert_allclose(got.estimator_.results_["difference"], right.estimator_.results_["difference"], atol=1e-8)
    assert got.percentile_(0.1) == pytest.approx(right.percentile_(0.1))


def test_times_that_cannot_be_placed_are_refused(wear):
    X, y = wear()
    model = wiener(origin="first").fit(on_odometer(X), y)
    with pytest.raises(DataError, match="Unit 1 has a time before its first reading"):
        model.predict(X[X["unit"] == 1])
    with pytest.raises(DataError, match="holds dates"):
        model.predict(X.assign(time=pd.Timestamp("2024-01-01")))
    with pytest.raises(ValueError, match="origin must be one of"):
        wiener(origin="start").fit(X, y)


def test_an_undeclared_odometer_is_named_and_a_late_first_reading_is_not(wear):
    X, y = wear()
    with pytest.warns(ModelFitWarning, match=r'look new .*unit 11 at time 48.1.*origin="first"'):
        wiener().fit(on_odometer(X), y)
    staggered = X["time"] >= X["unit"] % 6
    model = wiener().fit(X[staggered], y[staggered])
    one = X["unit"] == 0
    with pytest.warns(ModelFitWarning, match=r"look new .*unit 'new' at time 40"):
        model.remaining_life(X[one].assign(unit="new", time=X["time"] + 40), y[one])


@pytest.mark.parametrize("spread", [0, 0.1])
def test_an_odometer_that_is_much_the_same_for_all_is_named(wear, spread):
    X, y = wear()
    with pytest.warns(ModelFitWarning, match='origin="first"'):
        wiener().fit(X.assign(time=X["time"] + 8 + spread * X["unit"]), y)
    late = X["time"] > 4
    assert wiener().fit(X[late], y[late]).findings_.empty


@pytest.mark.parametrize(("delay", "severity"), [(0, []), (0.01, ["note"]), (2, ["caution"])])
@pytest.mark.filterwarnings("ignore::degrakit.exceptions.ModelFitWarning")
def test_a_baseline_after_time_0_is_a_finding(wear, delay, severity):
    X, y = wear()
    found = wiener(baseline="subtract").fit(X.assign(time=X["time"] + delay), y).findings_
    assert found.query("code == 'late_baseline'")["severity"].tolist() == severity


def heated(wear):
    X, y = wear(n_units=15)
    celsius = 60 + 20 * (X["unit"] % 3)
    return X.assign(time=X["time"] * 2 ** ((60 - celsius) / 20), temp_c=celsius, temp_k=celsius + 273.15), y


def test_kelvin_gives_the_life_of_celsius(wear, tmp_path):
    X, y = heated(wear)
    right = wiener(covariates={"temp_c": "arrhenius"}).fit(X, y)
    save(wiener(covariates={"temp_k": "arrhenius_kelvin"}).fit(X, y), tmp_path / "model.json")
    model = load(tmp_path / "model.json")
    assert model.percentile_(0.1, at={"temp_k": 298.15}) == pytest.approx(
        right.percentile_(0.1, at={"temp_c": 25})
    )
    assert model.reference_["temp_k"] == pytest.approx(right.reference_["temp_c"] + 273.15)
    ax = plotting.plot_life_stress(model, at={"temp_k": 298.15}, ax=Figure().subplots())
    assert ax.get_xlabel() == "temp_k (K, Arrhenius scale)"
    assert_allclose(ax.xaxis.get_transform().transform(np.array([250.0, 400.0])), [-1 / 250, -1 / 400])


@pytest.mark.parametrize(
    ("column", "kind", "remedy"),
    [("temp_k", "arrhenius", "arrhenius_kelvin"), ("temp_c", "arrhenius_kelvin", "arrhenius")],
)
def test_a_name_that_gives_another_scale_is_a_finding(wear, column, kind, remedy):
    with pytest.warns(ModelFitWarning, match=rf"'{column}' was taken as .* the kind {remedy}\."):
        wiener(covariates={column: kind}).fit(*heated(wear))


@pytest.mark.parametrize(("column", "kind"), [("temp_k", "arrhenius"), ("temp_c", "arrhenius_kelvin")])
def test_values_on_the_other_scale_are_a_finding_where_the_name_is_silent(wear, column, kind):
    X, y = heated(wear)
    with pytest.warns(ModelFitWarning, match="its values suggest"):
        wiener(covariates={"oven": kind}).fit(X.assign(oven=X[column]), y)


@pytest.mark.parametrize(
    ("column", "kind", "meant", "slip"),
    [("temp_c", "arrhenius", 25, 298), ("temp_k", "arrhenius_kelvin", 233, 125)],
)
def test_a_use_condition_on_the_other_scale_is_a_finding(wear, column, kind, meant, slip):
    model = wiener(covariates={column: kind}).fit(*heated(wear))
    model.lifetime(at={column: meant})
    with pytest.warns(ModelFitWarning, match=f"'{column}' at {slip} "):
        model.lifetime(at={column: slip})


def test_only_a_whole_word_names_a_scale():
    named = {
        "K": ["T_K", "TempK", "Temperature (K)", "kelvin", "TK", "oven [degK]"],
        "°F": ["temp_f"],
        "°C": ["T (°C)"],
    }
    for scale, names in {**named, None: ["tank", "temp_stack", "temperature", "T", 2]}.items():
        assert {named_scale(name) for name in names} == {scale}


def test_the_command_takes_an_odometer_and_kelvin(wear, tmp_path, capsys):
    X, y = heated(wear)
    on_odometer(X).drop(columns="temp_c").assign(value=y).to_csv(tmp_path / "wear.csv", index=False)
    words = f"{tmp_path / 'wear.csv'} --threshold 12 --model wiener --shape power --resamples 0 --at temp_k=333.15"
    assert main([*words.split(), "--covariate", "temp_k=arrhenius"]) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "--origin first" in said and "kind arrhenius_kelvin" in said
    assert main([*words.split(), "--covariate", "temp_k=arrhenius_kelvin", "--origin", "first"]) == 0
    said = " ".join("".join(capsys.readouterr()).split())
    assert "look new" not in said and "suggests" not in said


@pytest.mark.parametrize("zone", ["Europe/Berlin", "UTC", "+05:30"])
def test_ids_keep_their_time_zone_through_a_file(wear, tmp_path, zone):
    X, y = wear()
    X["unit"] = pd.Timestamp("2024-01-01", tz=zone) + pd.to_timedelta(X["unit"] * 20, unit="D")
    save(model := wiener().fit(X, y), tmp_path / "model.json")
    got, right = load(tmp_path / "model.json").unit_effects_.index, model.unit_effects_.index
    assert (str(got.tz), got.tolist()) == (str(right.tz), right.tolist())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes")
def test_a_pipe_is_written_into(wear, tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        save(model := wiener().fit(*wear()), pipe)
        (tmp_path / "copy.json").write_bytes(reader.read())
    assert stat.S_ISFIFO(pipe.stat().st_mode)
    assert load(tmp_path / "copy.json").percentile_(0.1) == model.percentile_(0.1)
