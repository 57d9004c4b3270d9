"""The report."""

import base64
import math
import re
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pandas as pd
import pytest

from degrakit._report import wording


class Page(HTMLParser):
    def __init__(self, path="out.html"):
        super().__init__()
        self.tags, self.links, self.parts = set(), [], []
        self.feed(Path(path).read_text(encoding="utf-8"))
        self.text = " ".join(" ".join(self.parts).split())
        self.figures = [
            ElementTree.fromstring(base64.b64decode(link[26:])) for link in self.links if "svg" in link[:26]
        ]
        self.lettering = [text for figure in self.figures for text in figure.itertext()]

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.parts.append(data)


def test_the_page_says_what_the_terminal_says_and_stands_alone(quick):
    with matplotlib.rc_context({"text.usetex": True}):
        words = ["--model", "gamma", "--resamples", 39, "--reliability-at", 2000, "--title", "Pads"]
        printed = quick(*words, "--report", "out.html", file="ovens.csv")
    page = Page()
    wanted = [
        line for line in printed.out.splitlines() if re.match(r"  (B\d|Median|2,000|\d\. )|10%|With", line)
    ]
    assert len(wanted) == 9
    assert [line for line in wanted if " ".join(line.split()) not in page.text] == []
    assert page.text.index("The column 'Temp C' has 2 values") < page.text.index("B10")
    assert all(
        part in page.text for part in ("Pads", "39 bootstrap resamples (seed 0)", f"numpy {np.__version__}")
    )
    assert len(page.figures) == 4
    assert {"Time (hours)", "Wear", "B10"} <= set(page.lettering)
    assert all(link.startswith("data:") for link in page.links)
    assert not re.search(r"url\(|@import|https?:", page.text)


@pytest.mark.parametrize(
    ("shift", "since", "words", "row"),
    [
        (0.9, 0, ["--response", "log"], "starting level 0.9 fixed fixed"),
        (0, 250, ["--start", -0.25, "--side", "lower"], "starting level −0.25 fixed"),
        (np.repeat(np.linspace(1, 1.2, 12), 9), 0, ["--baseline", "divide"], "starting level 1 fixed fixed"),
        (np.repeat(np.linspace(1, 1.2, 12), 9), 0, [], None),
    ],
    ids=["read", "given", "ratio", "estimated"],
)
def test_the_parameters_begin_with_a_fixed_starting_level(quick, wear, shift, since, words, row):
    wear["Wear"] += shift
    wear[wear["Hours"] >= since].drop(columns="Temp C").to_csv("wear.csv", index=False)
    assert quick(*words, "--report", "out.html").text
    table = Page().text.partition("Fitted parameters")[2]
    assert re.findall(r"(?<=limit )starting level \S+(?: fixed)+", table) == ([row] if row else [])
    assert ("level_sd" in table) == (row is None)


@pytest.mark.parametrize("name", ["<script>alert(1)<script>", "=1+1", "$x^$", "\"'&amp;磨损"])
def test_names_stay_text(quick, wear, name):
    wear.loc[8, "Wear"] += 3  # an outlier, whose unit is named in a figure
    wear["Temp C"] = wear["Temp C"].map({60: f"a{name}", 80: f"b{name}"})
    columns = {"Hours": f"{name} t", "Wear": f"{name} v", "Temp C": f"{name} c"}
    wear.replace("U0", name).rename(columns=columns).to_csv(file := f"{name}.csv", index=False)
    words = ["--unit", 0, "--time", 1, "--value", 2, "--covariate", f"{name} c", "--at", f"{name} c=a{name}"]
    assert quick(*words, "--report", "out.html", file=file).text
    page = Page()
    assert "script" not in page.tags
    assert all(part in page.text for part in (f"from {file}", f"({name} v)", f"At {name} c = a{name},"))
    assert len(page.figures) == 4
    assert {name, f"{name} v", f"Time ({name} t)", f"{name} c"} <= set(page.lettering)


@pytest.mark.parametrize(
    ("value", "digits", "expected"),
    [
        (122_449, 3, "122,000"),
        (0.1, 3, "0.100"),
        (999.7, 3, "1,000"),
        (-1.5e-7, 2, "−1.5e−07"),
        (0, 3, "0"),
        (math.inf, 3, "∞"),
        (math.nan, 3, "–"),
    ],
)
def test_significant_digits(value, digits, expected):
    assert wording.significant(value, digits) == expected


def test_a_chance_never_rounds_to_certainty():
    shown = [wording.chance(p) for p in (0.5, 0.99996, 1.0, 0.0004, 0.0)]
    assert shown == ["50.0%", "99.9960%", ">99.9999%", "0.040%", "<0.0001%"]


def test_the_choice_and_the_unranked_models_in_words():
    notes = [
        "",
        "A doubt. Passed over: it did not converge.",
        "Too few.",
        "Too few.",
        "Dropped in a first round.",
    ]
    names = ["GammaRE", "WienerRE", "SemorFrailty", "SemorFrailty(response='log')", "NLMELeastSquares"]
    table = pd.DataFrame({"rank": [2, 1, None, None, None], "note": notes}, names)
    chosen = "Number 2 of 5 models tried. Number 1 was passed over: it did not converge."
    assert wording.choice(SimpleNamespace(blend=None), table) == chosen
    assert "blend it with 2 other views" in wording.choice(SimpleNamespace(blend=table.head(3)), table)
    assert wording.unranked(table) == [
        "Free-form curve; Free-form curve (log scale): Too few.",
        "1 model scored worse in a first round on some of the units.",
    ]
