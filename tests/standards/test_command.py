import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from degrakit import NLMEMaximumLikelihood, load
from degrakit._cli import main
from degrakit.exceptions import ModelFitWarning
from degrakit.standards import LumenMaintenance, ShelfLife, ThermalIndex

Q1E = "--standard ich-q1e --lower 95"
QUICK = "--model nlme-ml --shape linear --resamples 0"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """``run(X, y, flags)`` gives the JSON, or the text, or with ``status`` the error."""
    monkeypatch.chdir(tmp_path)

    def call(X, y, flags, status=0):
        X.assign(value=y).to_csv("data.csv", index=False)
        assert main(["data.csv", *flags.split()]) == status, capsys.readouterr().err
        out, err = capsys.readouterr()
        return err if status else json.loads(out) if "--json" in flags else " ".join(out.split())

    return call


def codes(record):
    return [finding["code"] for finding in record["findings"]]


def test_a_shelf_life_leads_and_the_models_follow(run, batches):
    X, y = batches()
    X = X.replace({"b0": "<b>0"})
    study = ShelfLife(lower=95).fit(X, y)
    text = run(X, y, f"{Q1E} {QUICK} --report page.html --save study.json")
    page = Path("page.html").read_text(encoding="utf-8")
    for output in (text, page):
        parts = [
            f"Shelf life: {study.shelf_life_:.2f} months",
            "Poolability",
            "10% of units",
            "speaks of a mean",
        ]
        assert sorted(parts, key=output.index) == parts
        assert "no claim of compliance" in output
    assert "<b>0" not in page
    assert page.count("<img") == 5
    assert load("study.json").summary() == study.summary()


def test_the_models_get_the_limit_that_ends_the_shelf_life(run, batches):
    X, y = batches((0.2, 0.2, 0.2))
    record = run(X, y, f"{Q1E} --upper 107 --confidence 90 --error pooled --json {QUICK}")
    study = ShelfLife(lower=95, upper=107, confidence=0.9, error="pooled").fit(X, y)
    assert record["result"]["shelf_life"] == pytest.approx(study.shelf_life_)
    assert record["settings"] == study.get_params()
    assert (record["models"]["threshold"], record["models"]["model"]["direction"]) == (107, "increasing")


def test_one_flat_batch_needs_no_ids_and_no_model(run, batches):
    X, y = batches([0.1], [100])
    record = run(X[["time"]], y, f"{Q1E} {QUICK} --json --report page.html")
    assert (record["result"]["shelf_life"], record["models"]) == (None, None)
    assert record["result"]["proposals"][0]["proposal"] == 36
    assert "Too few units" in record["models_error"]
    assert "could not be fitted" in Path("page.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("name", "factor", "flags", "found"),
    [
        ("Months", 1, "", []),
        ("Time (days)", 30.4375, "", ["times_converted"]),
        ("time", 1 / 12, "--time-unit years", ["times_converted"]),
        ("Monate", 1, "", ["reading_assumed"]),
    ],
)
def test_times_are_put_in_months(run, batches, name, factor, flags, found):
    X, y = batches()
    record = run(X[["unit"]].assign(**{name: X["time"] * factor}), y, f"{Q1E} --no-models --json {flags}")
    assert record["result"]["shelf_life"] == pytest.approx(ShelfLife(lower=95).fit(X, y).shelf_life_)
    assert codes(record) == found


@pytest.mark.parametrize(
    ("form", "factor"), [("Week {:g}", 30.4375 / 7), ("{:g} d", 30.4375), ("{:g}M", 1), ("{:g} months", 1)]
)
def test_times_in_words_keep_their_unit(run, batches, capsys, form, factor):
    X, y = batches()
    X = X.drop_duplicates()
    y, life = y[X.index], ShelfLife(lower=95).fit(X, y[X.index]).shelf_life_
    worded = X.assign(time=(X["time"] * factor).map(form.format))
    records = [run(worded, y, f"{Q1E} --no-models --json")]
    worded.assign(value=y).pivot_table("value", "unit", "time", sort=False).to_csv("wide.csv")
    assert main(["wide.csv", *Q1E.split(), "--no-models", "--json"]) == 0
    for record in [*records, json.loads(capsys.readouterr().out)]:
        assert record["result"]["shelf_life"] == pytest.approx(life, rel=1e-5)
        assert codes(record) == ["times_converted"] * (factor != 1)


def test_a_column_may_give_the_unit_of_time(run, batches):
    X, y = batches()
    record = run(X.assign(time=X["time"] / 12, time_unit="years"), y, f"{Q1E} --no-models --json")
    assert record["result"]["shelf_life"] == pytest.approx(ShelfLife(lower=95).fit(X, y).shelf_life_)


@pytest.mark.parametrize("samples", ["each its own", "counted"])
def test_the_batch_is_followed_and_not_the_samples_from_it(run, batches, samples):
    X, y = batches()
    ids = X.groupby(["unit", "time"]).cumcount() + 1 if samples == "counted" else X.index.map("S{}".format)
    record = run(X.rename(columns={"unit": "Lot No"}).assign(sample=ids), y, f"{Q1E} --no-models --json")
    assert record["result"]["shelf_life"] == pytest.approx(ShelfLife(lower=95).fit(X, y).shelf_life_)
    assert codes(record) == []


@pytest.mark.parametrize(
    ("lamp", "temperature", "flags"),
    [("lamp", "case_temp_c", ""), ("LED", "Ts", "--temperature ts"), ("LED", "Tc (°C)", "--unit LED")],
)
def test_lamp_ids_are_found_under_any_name(run, lamps, lamp, temperature, flags):
    X, y = lamps({55: (8e-6, 1), 85: (2e-5, 1)}, n=10, noise=0.003)
    labels = LumenMaintenance(temperature="temperature").fit(X, y).results_["label"].tolist()
    X = X.rename(columns={"unit": lamp, "temperature": temperature})
    record = run(X, y, f"--standard tm-21 --no-models --json {flags}")
    assert ([row["label"] for row in record["result"]["results"]], codes(record)) == (labels, [])


def test_dates_are_put_in_months_and_an_unused_condition_is_said(run, batches):
    X, y = batches()
    dated = X.assign(
        time=pd.Timestamp("2020") + pd.to_timedelta(X["time"] * 730.5, "h"), pack=X["unit"] == "b0"
    )
    record = run(dated, y, f"{Q1E} {QUICK} --json")
    assert record["result"]["shelf_life"] == pytest.approx(ShelfLife(lower=95).fit(X, y).shelf_life_)
    assert record["models"]["duration"] == pytest.approx(24)
    assert "'pack' has 2 values but was not used" in record["warnings"][0]


def test_lamps_with_ids_that_start_again(run, lamps):
    X, y = lamps({55: (8e-6, 1), 85: (2e-5, 1)}, n=10, noise=0.003)
    life = LumenMaintenance(temperature="temperature").fit(X, y).life(0.8, at=70)
    record = run(X, y, f"--standard tm-21 --retention 80 --at 70 --json {QUICK} --report page.html")
    assert record["statement"] == f"At 70 °C, {life['label']}"
    assert record["result"]["life"][-1] == pytest.approx({"temperature": 70, **life})
    assert record["models"]["at"] == {"temperature": 70}
    assert record["models"]["life"][-1]["estimate"] == pytest.approx(life["reported"], rel=0.15)
    assert life["label"] in Path("page.html").read_text(encoding="utf-8")


def test_specimens_need_no_ids_and_the_models_are_asked_at_the_index(run, ovens):
    X, y = ovens()
    X = X[["time"]].assign(temperature=X["temperature"].where(X["time"] > 0))
    material = ThermalIndex(hours=20_000, method="likelihood").fit(X, y)
    flags = "--standard thermal-index --hours 20000 --method likelihood --json --report page.html"
    record = run(X, y, f"{flags} {QUICK}")
    assert [record["result"][key] for key in ("index", "std_error")] == pytest.approx(
        [material.index_, material.std_error_], rel=1e-5
    )
    model = NLMEMaximumLikelihood(
        threshold=y[:4].mean() / 2, unit=None, path="linear", covariates={"temperature": "arrhenius"}
    )
    with pytest.warns(ModelFitWarning, match="pattern"):  # a line is quick, but is not these data's shape
        median = model.fit(X.fillna(195), y).percentile_(0.5, at={"temperature": material.index_})
    assert record["models"]["life"][-1]["estimate"] == pytest.approx(median, rel=2e-3)
    named = run(X.assign(specimen=np.arange(len(X))), y, f"{flags} --no-models")
    assert named["result"] == record["result"]


@pytest.mark.parametrize(
    ("flags", "status", "message"),
    [
        ("--standard ich-q1e", 2, "--lower, --upper or both"),
        ("--standard ich-q1e --threshold 95", 2, "in place of --threshold"),
        (f"{Q1E} --upper 90", 2, "--upper must be a finite number above 95"),
        (f"{Q1E} --hours 5", 2, "--hours goes with --standard thermal-index"),
        (f"{Q1E} --baseline divide", 2, "--baseline has no place"),
        (f"{Q1E} --origin first", 2, "--origin has no place"),
        ("--threshold 5 --lower 95", 2, "--lower goes with --standard ich-q1e"),
        ("--standard tm-21", 1, "at least 6,000 h"),
        ("--standard tm-21 --at hot", 2, "one case temperature"),
        ("--standard thermal-index", 2, "--temperature"),
    ],
)
def test_errors_name_the_flag_or_the_rule(run, batches, flags, status, message):
    assert message in run(*batches(), flags, status)
