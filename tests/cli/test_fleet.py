"""--remaining-life, --horizon and --load."""

import html
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import degrakit as dk

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
OVENS = ["--covariate", "Temp C=arrhenius"]
SAVED = ["--load", "model.json"]


@pytest.fixture(autouse=True)
def fleet(folder, wear):
    """The same paths as other units, of different ages, in fleet.csv."""
    table = wear[wear["Hours"] <= np.repeat(np.resize([500, 1250, 2000, 2000, 2000], 12), 9)]
    table = table.assign(Serial=table["Serial"].str.replace("U", "S"))
    table.to_csv("fleet.csv", index=False)
    table.drop(columns="Temp C").to_csv("bare.csv", index=False)
    return table


def listed(record):
    return pd.DataFrame(record["remaining_life"]["units"]).set_index("unit")


@pytest.mark.parametrize("file", [[], ["fleet.csv"]])
def test_the_list_is_the_librarys_with_the_most_urgent_first(quick, file):
    record = quick("--remaining-life", *file, "--horizon", 700, "--json", "--save", "model.json").record
    found, service = listed(record), record["remaining_life"]
    readings = dk.read_panel((file or ["wear.csv"])[0])
    expected = dk.load("model.json").remaining_life(*readings, confidence=0.95, horizon=700)
    np.testing.assert_allclose(found.loc[expected.index, expected.columns], expected, rtol=1e-9)
    assert found["failed"].tolist() == (found["level"] >= 5).tolist() == sorted(found["failed"], reverse=True)
    assert found["failure_probability"].clip(0.001, 0.999).is_monotonic_decreasing
    assert 0 < service["n_failed"] == found["failed"].sum()
    assert service["expected_failures"] == pytest.approx(
        found["failure_probability"].sum() - service["n_failed"]
    )
    assert record["life"] == quick("--json").record["life"]


def test_the_text_gives_the_order_and_the_expected_failures(quick):
    words = ["--remaining-life", "fleet.csv", "--horizon", 700]
    record, text = quick(*words, "--json").record, quick(*words).text
    found = listed(record)
    places = [
        text.index(f" {name} ", text.index("the most urgent first")) for name in found.index[~found["failed"]]
    ]
    assert places == sorted(places)
    assert (
        f"{record['remaining_life']['expected_failures']:.1f} are expected to fail within 700 hours" in text
    )
    assert f"reached by 1 unit: {found.index[found['failed']].item()}." in text
    assert "Every unit has already" in quick("--remaining-life", "--threshold", 0.5).text


def test_with_no_horizon_the_order_is_by_time_left_and_a_limit_can_be_one_sided(quick):
    both = listed(quick("--remaining-life", "fleet.csv", "--confidence", 80, "--json").record)
    one = listed(
        quick("--remaining-life", "fleet.csv", "--confidence", 90, "--side", "lower", "--json").record
    )
    assert both["median"].is_monotonic_increasing
    np.testing.assert_allclose(one["lower"], both["lower"])
    assert one["upper"].isna().tolist() == (~one["failed"]).tolist()


@pytest.mark.parametrize("model", [[], ["--model", "gamma", "--resamples", 40]])
def test_a_saved_model_gives_the_same_answers(quick, run, model):
    first = quick(*model, "--remaining-life", "bare.csv", "--json", "--save", "model.json").record
    for words in ([*SAVED, "--remaining-life", "bare.csv"], ["bare.csv", *SAVED, "--remaining-life"]):
        again = run(*words, "--json").record
        assert again["remaining_life"] == first["remaining_life"]
        assert "life" not in again
    assert run(*SAVED, "--json", "--report", "out.html").record["life"] == first["life"]
    assert "model.json" in Path("out.html").read_text(encoding="utf-8")
    higher = run(
        *SAVED, "--threshold", 7, "--remaining-life", "bare.csv", "--percentiles", 10, "--json"
    ).record
    assert higher["life"][0]["estimate"] == pytest.approx(dk.load("model.json").percentile_(0.1, threshold=7))
    assert (listed(higher)["median"] - listed(first)["median"] > 0).all()


def test_units_keep_their_own_stress_unless_one_is_given(quick, run):
    own = quick(
        *OVENS, "--remaining-life", "fleet.csv", "--json", "--save", "model.json", file="ovens.csv"
    ).record
    assert "life" not in own
    cool = run(*SAVED, "--remaining-life", "fleet.csv", "--at", "temp c=60", "--json").record
    ratio = (listed(cool)["median"] / listed(own)["median"]).dropna()
    hot = ratio.index.str[1:].astype(int) >= 6
    np.testing.assert_allclose(ratio[~hot], 1)
    assert (ratio[hot] > 1.2).all()
    assert "needs the column 'Temp C'" in run(*SAVED, "--remaining-life", "bare.csv").error
    assert "be 60.0 all along" in run(*SAVED, "--remaining-life", "bare.csv", "--at", "Temp C=60").text
    assert "outside the tested range of Temp C" in run(*SAVED, "--at", "Temp C=20").text
    assert "Give the use condition" in run(*SAVED).error


@pytest.mark.parametrize("names", [("Serial", "Hours"), (0, 1)])
def test_a_model_saved_from_python_takes_the_readers_columns(run, wear, fleet, names):
    def X(table):
        table = table[["Serial", "Hours"]]
        return table if names[0] else table.to_numpy()

    model = dk.GammaRE(unit=names[0], time=names[1], time_scale="linear").fit(X(wear), wear["Wear"])
    dk.save(model, "model.json")
    assert "no threshold of its own" in run(*SAVED, "--remaining-life", "bare.csv").error
    found = listed(run(*SAVED, "--threshold", 5, "--remaining-life", "bare.csv", "--json").record)
    expected = model.remaining_life(X(fleet), fleet["Wear"], threshold=5)["median"]
    np.testing.assert_allclose(found["median"][expected.index], expected)


def test_times_under_another_heading_are_doubted(quick, fleet):
    fleet.rename(columns={"Hours": "Days"}).to_csv("days.csv", index=False)
    assert (
        "'Days' of days.csv was taken to be in the same units" in quick("--remaining-life", "days.csv").text
    )
    assert "same units" not in quick("--remaining-life", "bare.csv").text


def test_names_stay_text_in_the_report(quick, fleet):
    name = r"<script>$\x^$</script>"
    fleet[fleet["Serial"] == "S0"].assign(Serial=name).to_csv("odd.csv", index=False)
    assert quick("--remaining-life", "odd.csv", "--unit", "Serial", "--report", "out.html").text
    page = Path("out.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "Not drawn" not in page
    assert f'<th scope="row">{html.escape(name)}</th>' in page


@pytest.mark.parametrize(
    ("words", "status", "expected"),
    [
        ("wear.csv --threshold 5 --horizon 9", 2, "--horizon goes with --remaining-life"),
        ("wear.csv --threshold 5 --remaining-life --horizon -1", 2, "not a time after 0"),
        ("--remaining-life wear.csv --threshold 5", 2, "Name the file of readings first"),
        ("wear.csv --threshold 5 --remaining-life --destructive", 2, "read several times"),
        ("wear.csv --standard tm-21 --remaining-life", 2, "--remaining-life has no place in --standard"),
        ("--load model.json --standard tm-21", 2, "--load has no place in --standard"),
        ("--load model.json --model gamma", 2, "--model has no place beside --load"),
        ("--load model.json --resamples 0", 2, "--resamples has no place beside --load"),
        ("--load model.json --save other.json", 2, "--save has no place beside --load"),
        ("wear.csv --load model.json", 2, "nothing is fitted"),
        ("wear.csv --load model.json --remaining-life fleet.csv", 2, "nothing is fitted"),
        ("wear.csv --threshold 5 --remaining-life fleet.csv --report fleet.csv", 2, "never overwritten"),
        ("wear.csv --threshold 5 --remaining-life absent.csv", 1, "absent.csv"),
        ("--load absent.json", 1, "absent.json"),
        ("--load wear.csv", 1, "wear.csv"),
    ],
)
def test_what_cannot_be_done_is_refused(run, words, status, expected):
    outcome = run(*words.split())
    assert expected in outcome.error
    assert outcome.status == status


def test_a_saved_standard_is_refused(run):
    stored = Path(dk.__file__).parents[1] / "tests" / "standards" / "stored" / "shelf-life.json"
    assert "holds a ShelfLife" in run("--load", stored).error
