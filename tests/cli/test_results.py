"""The command gives the numbers that the library gives."""

import hashlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from degrakit import AutoModel, Bootstrap, NLMEMaximumLikelihood, WienerRE, load, read_panel

ENDS = ["estimate", "std_error", "lower", "upper"]
OVENS = ["--covariate", "temp_c=arrhenius", "--at", "TEMP C=40"]


def assert_same(rows, table):
    np.testing.assert_allclose(pd.DataFrame(rows)[ENDS].to_numpy(float), table[ENDS].replace(np.inf, np.nan))


def linear(**settings):
    return WienerRE(**{"threshold": 5, "time_scale": "linear"} | settings)


def test_with_only_a_threshold_it_is_automodel_in_a_bootstrap(run):
    record = run("wear.csv", "--threshold", 5, "--resamples", 39, "--json", "--save", "model.json").record
    expected = Bootstrap(AutoModel(threshold=5), n_resamples=39, random_state=0).fit(*read_panel("wear.csv"))
    assert_same(record["life"], expected.percentile_interval([0.01, 0.05, 0.1, 0.5]))
    assert_same(record["life"], load("model.json").percentile_interval([0.01, 0.05, 0.1, 0.5]))
    assert [row["model"] for row in record["comparison"]] == list(expected.estimator_.results_.index)
    assert {row["model"]: row["weight"] for row in record["blend"]} == expected.weights_.to_dict()
    assert record["blend"][0]["b10"] == pytest.approx(record["comparison"][0]["b10"])
    assert record["sha256"] == hashlib.sha256(Path("wear.csv").read_bytes()).hexdigest()


def test_a_run_repeats_and_the_seed_matters(quick):
    first, again, other = (quick("--resamples", 39, "--json", *seed) for seed in ([], [], ["--seed", 1]))
    assert first == again
    assert first.record["life"][2]["lower"] != other.record["life"][2]["lower"]


def test_the_question_reaches_the_library(quick):
    words = "--percentiles 0.1 B20 99.9% --reliability-at 1500 2.5e3 --confidence 90 --side lower --json"
    record, model = quick(*words.split()).record, linear().fit(*read_panel("wear.csv"))
    assert [row["p"] for row in record["life"]] == [0.001, 0.2, 0.999]
    assert_same(record["life"], model.percentile_interval([0.001, 0.2, 0.999], confidence=0.9, side="lower"))
    assert_same(record["reliability"], model.reliability_interval([1500, 2500], confidence=0.9, side="lower"))
    assert record["life"][0]["upper"] is None


@pytest.mark.parametrize(
    ("change", "words", "settings"),
    [
        ("Wear = -Wear", "--threshold -5e0 --direction decreasing", {"threshold": -5}),
        ("Wear = Wear + 10", "--threshold 15 --response log", {"threshold": 15, "response": "log"}),
        ("Wear = Wear + 10", "--threshold 1.5 --baseline divide", {"threshold": 1.5, "baseline": "divide"}),
        ("Hours = Hours + 250", "--start -.4", {"start": -0.4}),
    ],
)
def test_model_options(quick, wear, change, words, settings):
    wear.drop(columns="Temp C").eval(change).to_csv("wear.csv", index=False)
    expected = linear(**settings).fit(*read_panel("wear.csv")).percentile_interval(0.1)
    assert_same(quick(*words.split(), "--percentiles", 10, "--json").record["life"], expected)


def test_covariates_and_the_use_condition(quick):
    model = linear(covariates={"Temp C": "arrhenius"}).fit(*read_panel("ovens.csv"))
    record = quick(*OVENS, "--percentiles", 10, "--json", file="ovens.csv").record
    assert_same(record["life"], model.percentile_interval(0.1, at={"Temp C": 40}))
    assert_same(record["parameters"], model.summary())
    assert (record["at"], record["warnings"]) == ({"Temp C": 40}, [])
    text = quick(*OVENS, file="ovens.csv").text
    assert "activation_energy[Temp C] (eV)" in text
    assert "outside the tested range of Temp C" in text


@pytest.mark.parametrize(
    ("typed", "prior"),
    [("0.7", 0.7), ("0.7+-0.1", stats.norm(0.7, 0.1)), ("0.6..0.8", stats.uniform(0.6, 0.2))],
)
def test_a_prior_gives_a_life_at_another_temperature_from_a_test_at_one(quick, wear, typed, prior):
    wear.assign(**{"Temp C": 80}).to_csv("oven.csv", index=False)
    name, words = "activation_energy[Temp C]", (*OVENS, "--percentiles", 10)
    model = linear(covariates={"Temp C": "arrhenius"}, priors={name: prior}).fit(*read_panel("oven.csv"))
    record = quick(*words, "--prior", f"{name}={typed}", "--json", file="oven.csv").record
    assert_same(record["life"], model.percentile_interval(0.1, at={"Temp C": 40}))
    assert list(record["model"]["priors"]) == [name]
    text = quick(*words, "--prior", f"{name}={typed}", "--report", "oven.html", file="oven.csv").text
    assert f"given as known: {name} =" in text


@pytest.mark.parametrize(
    ("typed", "said"), [("0.7", "NAME=0.7"), ("a=2..1", "rising range"), ("a=b", "a number")]
)
def test_a_prior_that_cannot_be_read_is_refused(quick, typed, said):
    assert said in quick("--prior", typed).error


@pytest.mark.parametrize(("levels", "typed"), [((60, 80), "80.0"), (("a=1", "b=2"), "B=2")])
def test_levels_of_a_category(quick, wear, levels, typed):
    wear.assign(Lot=np.repeat(levels, 54)).drop(columns="Temp C").to_csv("lots.csv", index=False)
    record = quick("--covariate", "lot=category", "--at", f"lot={typed}", "--json", file="lots.csv").record
    assert record["at"] == {"Lot": levels[1]}


def test_several_models_are_compared_at_the_use_condition(quick):
    record = quick("--model", "GammaRE", *OVENS, "--json", file="ovens.csv").record
    assert sorted(row["model"].partition("(")[0] for row in record["comparison"]) == ["GammaRE", "WienerRE"]
    assert record["comparison"][0]["median"] == pytest.approx(record["life"][3]["estimate"])


def test_a_model_that_cannot_fit_is_listed_with_the_reason(quick, wear):
    wear.loc[[4, 14, 24], "Wear"] -= 1
    wear.drop(columns="Temp C").to_csv("wear.csv", index=False)
    assert "Not ranked - Gamma process (linear): " in quick("--model", "gamma").text


def test_columns_that_were_left_out_get_a_warning(quick, wear):
    wear.assign(censored=(wear.index == 5).astype(int), Rig="A").to_csv("ovens.csv", index=False)
    stress, flag = quick("--json", file="ovens.csv").record["warnings"]
    assert '--covariate "Temp C=arrhenius" and --at "Temp C=VALUE"' in stress
    assert "--censored censored" in flag


def test_every_warning_is_printed_once(quick, wear):
    wear.loc[7, "Wear"] = np.nan
    wear.iloc[[3, *range(len(wear))]].drop(columns="Temp C").to_csv("wear.csv", index=False)
    text = quick("--resamples", 9, "--reliability-at", 2000).text
    assert text.count("- 1 missing reading was left out. [missing_readings] - 1 reading repeats") == 1
    assert text.count("raise --resamples") == 1


def test_the_text_holds_the_choices_the_table_and_the_answer(quick, wear):
    b10 = linear().fit(*read_panel("wear.csv")).percentile_interval(0.1).iloc[0]
    estimate, lower, upper = (f"{round(b10[end], -1):,.0f}" for end in ("estimate", "lower", "upper"))
    text = quick().text
    assert text.startswith(
        "Read 108 readings of 12 units: layout='long', unit='Serial', time='Hours', value='Wear'"
    )
    assert f"B10 (10% failed) {estimate} {lower} {upper}" in text
    assert f"10% of units are expected to fail by {estimate} hours." in text
    assert f"between {lower} and {upper} hours." in text
    assert f"{(wear.groupby('Serial')['Wear'].max() >= 5).sum()} of the 12 units had reached" in text
    assert "times as long as the test" not in text
    assert "times as long as the test" in quick("--threshold", 50).text


def test_reader_options(quick, wear):
    lines = wear[["Wear", "Hours", "Serial"]].to_csv(index=False, header=False, sep="!", decimal=",")
    Path("odd.txt").write_bytes((lines + "broken!2250!U0\n").replace("U", "Ж").encode("koi8-r"))
    words = (
        "--no-header --separator ! --decimal , --encoding koi8-r --unit 2 --time 1 --value 0 --layout long"
    )
    odd = quick(*words.split(), "--na-values", "broken", "-999", "--json", file="odd.txt").record
    assert odd["life"] == quick("--json").record["life"]


def test_digits_name_a_sheet_before_they_count(quick, wear):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter("book.xlsx") as book:
        for name in ("1", "other", "last"):
            wear.to_excel(book, sheet_name=name, index=False)
    sheets = [quick("--sheet", key, "--json", file="book.xlsx").record["read"]["sheet"] for key in (1, 2)]
    assert sheets == ["1", "last"]


def test_dates_are_converted_to_the_time_unit(quick, wear):
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(wear.pop("Hours"), unit="h")
    wear.assign(Date=dates).to_csv("dated.csv", index=False)
    hours = quick("--json").record["life"][2]["estimate"]
    for words, unit, size in (([], "days", 24), (["--time-unit", "weeks"], "weeks", 168)):
        record = quick(*words, "--json", file="dated.csv").record
        assert (record["time_unit"], record["life"][2]["estimate"]) == (unit, pytest.approx(hours / size))


def test_a_published_file_gives_the_life_of_the_clean_one(quick, reference_folder):
    clean, wide = (
        quick("--threshold", 0.02, "--start", 0, "--json", file=reference_folder / name).record["life"]
        for name in ("metal_film_resistor.csv", "as_saved/metal_film_wide.txt")
    )
    assert_same(wide, pd.DataFrame(clean))


def test_a_life_that_is_never_reached(run, wear):
    scatter = np.random.default_rng(1).normal(0, 0.02, len(wear))
    ceiling = np.repeat(np.linspace(2.7, 3.3, 12), 9)
    levelled = ceiling * -np.expm1(-wear["Hours"] / 500) + scatter
    wear.assign(Wear=levelled).drop(columns="Temp C").to_csv("wear.csv", index=False)
    words = ["wear.csv", "--threshold", 5, "--model", "nlme-ls", "--shape", "saturating", "--resamples", 0]
    assert [row["estimate"] for row in run(*words, "--json").record["life"]] == [None] * 4
    text = run(*words, "--report", "out.html").text
    assert "B10 (10% failed) never" in text
    assert "Fewer than 10% of units are expected ever to fail." in text
    assert "Readings cannot prove that" in text
    assert "confidence, no more than 10% fail by" in text


@pytest.mark.parametrize(("side", "claim"), [("lower", "no more than"), ("upper", "at least")])
def test_a_one_sided_limit_in_words(quick, side, claim):
    limit = linear().fit(*read_panel("wear.csv")).percentile_interval(0.1, side=side)[side].iloc[0]
    assert (
        f"With 95% confidence, {claim} 10% fail by {round(limit, -1):,.0f} hours."
        in quick("--side", side).text
    )


def test_a_censored_destructive_test(run, wear):
    table = wear.drop(columns=["Serial", "Temp C"]).assign(Flag=(wear["Wear"] > 4).astype(int))
    table.assign(Wear=table["Wear"].clip(upper=4) + 10).to_csv("bonds.csv", index=False)
    words = "--threshold 13 --destructive --value wear --censored flag --shape linear --resamples 0 --json"
    model = NLMEMaximumLikelihood(threshold=13, path="linear", censored="Flag")
    model.fit(*read_panel("bonds.csv", unit=False, value="Wear"))
    assert_same(
        run("bonds.csv", *words.split()).record["life"], model.percentile_interval([0.01, 0.05, 0.1, 0.5])
    )


@pytest.mark.parametrize(("name", "warned"), [("Temp (K)", 1), ("temp_f", 1), ("Kelvin", 1), ("Rack", 0)])
def test_a_temperature_that_may_not_be_celsius(quick, wear, name, warned):
    wear.rename(columns={"Temp C": name}).to_csv("wear.csv", index=False)
    record = quick("--covariate", f"{name}=arrhenius", "--at", f"{name}=70", "--json").record
    assert sum("taken as °C" in warning for warning in record["warnings"]) == warned


def test_a_path_with_phases_and_a_weak_group(run, wear):
    rng, hours = np.random.default_rng(0), wear["Hours"]
    rate = np.repeat(rng.lognormal(0, 0.05, 12) * np.tile([0.002, 0.001, 0.001], 4), 9)
    worn = rate * hours - np.expm1(-hours / 300) + rng.normal(0, 0.02, len(wear))
    wear.assign(Wear=worn).drop(columns="Temp C").to_csv("wear.csv", index=False)
    words = ["wear.csv", "--threshold", 5, "--shape", "run-in", "--resamples", 0]
    record = run(*words, "--effect", "rate=mixture", "--percentiles", 15, 65, "--json").record
    assert (record["model"]["form"]["path"], record["model"]["form"]["effects"]) == (
        "run_in",
        {"rate": "mixture"},
    )
    assert [row["estimate"] for row in record["life"]] == pytest.approx([2000, 4000], rel=0.06)
    assert "--effect names ['onset']" in run(*words, "--effect", "onset=mixture").error
