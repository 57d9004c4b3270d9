"""The reader's advice as flags, several files, and censored readings."""

import hashlib
import shlex
from pathlib import Path

import numpy as np
import pytest

from degrakit import NLMEMaximumLikelihood
from degrakit._cli.arguments import parse
from degrakit._cli.messages import in_flags
from degrakit._cli.readings import read_file
from tests.io.sheets import SHEETS, assert_holds

CENSORED = ("--threshold", 5, "--shape", "linear", "--resamples", 0, "--percentiles", 10)
# The wear is a gamma process, and only a mixed model takes censored readings.


@pytest.mark.parametrize("name", [name for name, sheet in SHEETS.items() if sheet.advice])
def test_the_advice_as_flags_leads_to_the_readings(quick, name):
    Path("sheet.csv").write_text(SHEETS[name].text, encoding="utf-8")
    words = []
    for advice in SHEETS[name].advice:
        error, flags = quick(*words, file="sheet.csv").error, in_flags(advice)
        assert flags in error or (f"Pass {flags.split()[0]} with" in error and advice.split("=")[1] in error)
        words += shlex.split(flags.replace(" with ", " "))
    assert_holds(*read_file(parse(["sheet.csv", "--threshold", "5", *words])), SHEETS[name])


def test_an_oven_that_tells_units_apart_is_warned_of_and_can_be_used(quick, wear):
    expected = quick("--covariate", "tempc=arrhenius", "--at", "tempc=40", "--json", file="ovens.csv").record
    wear.assign(Serial=wear.index // 9 % 6).to_csv("again.csv", index=False)
    words = ["--unit", "Temp C", "--unit", "Serial", "--json"]
    assert '--covariate "Temp C=arrhenius"' in quick(*words, file="again.csv").record["warnings"][0]
    record = quick(*words, "--covariate", "tempc=arrhenius", "--at", "tempc=40", file="again.csv").record
    assert record["life"][2]["estimate"] == pytest.approx(expected["life"][2]["estimate"])


def test_one_file_a_unit(run, quick, wear):
    for name, unit in wear.groupby("Serial"):
        unit[["Hours", "Wear"]].to_csv(f"{name}.csv", index=False)
    files = sorted(Path().glob("U*.csv"))
    record = quick("--json", "--value", 1, file="U*.csv").record
    assert record["life"][2]["estimate"] == pytest.approx(quick("--json").record["life"][2]["estimate"])
    assert record["sha256"] == hashlib.sha256(b"".join(map(Path.read_bytes, files))).hexdigest()
    words = ["--threshold", 5, "--model", "wiener", "--resamples", 0]
    assert "12 units: layout='one_unit'" in run(*files, *words).text
    assert "never overwritten" in run(*files, *words, "--save", files[0]).error


@pytest.fixture
def b10(wear):
    """B10 with the readings below 0.5 censored there."""
    X = wear.rename(columns={"Serial": "unit", "Hours": "time"}).assign(
        flag=-(wear["Wear"] < 0.5).astype(int)
    )
    model = NLMEMaximumLikelihood(threshold=5, path="linear", censored="flag").fit(
        X, wear["Wear"].clip(lower=0.5)
    )
    return model.percentile_interval(0.1)["estimate"].iloc[0]


def test_bounds_are_used_as_censored_and_it_says_so(run, quick, wear, b10):
    low = wear["Wear"] < 0.5
    wear.assign(Wear=np.where(low, "<0.5", wear["Wear"])).drop(columns="Temp C").to_csv(
        "wear.csv", index=False
    )
    record = run("wear.csv", *CENSORED, "--json").record
    assert record["life"][0]["estimate"] == pytest.approx(b10)
    assert f"taken as censored: {low.sum()} of 108" in record["warnings"][0]
    assert "--model nlme-ml" in quick().error


def test_censoring_flags_in_words(run, quick, wear, b10):
    table = wear.assign(Kind=np.where(wear["Wear"] < 0.5, "Left", "Exact"), Wear=wear["Wear"].clip(lower=0.5))
    table.drop(columns="Temp C").to_csv("wear.csv", index=False)
    assert "--censored Kind" in quick("--json").record["warnings"][0]
    record = run("wear.csv", *CENSORED, "--censored", "Kind", "--json").record
    assert record["life"][0]["estimate"] == pytest.approx(b10)
