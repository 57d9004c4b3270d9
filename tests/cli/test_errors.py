"""Errors are one line that names a flag, and no file is harmed."""

import ast
import os
import re
from pathlib import Path

import pytest

import degrakit
from degrakit._cli import run as course
from degrakit._cli.messages import _PHRASES, in_flags


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("--threshold nan", "--threshold: 'nan' is not a finite number"),
        ("--threshold 0,5", "Use a point for decimals"),
        ("--threshold -5", "wrong side of the start"),
        ("--reliability-at 10,000", "no commas"),
        ("--percentiles 100", "--percentiles: '100' is not a percentage"),
        ("--confidence 0.05", "--confidence: '0.05' is not a confidence level"),
        ("--confidence 1", "--confidence: '1' is not a confidence level"),
        ("--resamples 1", "other than 1"),
        ("--resamples 100001", "to 100,000"),
        ("--jobs 0", "--jobs: '0' is not"),
        ("--seed -1", "--seed: '-1' is not"),
        ("--model weibull", "is not one of auto, nlme-ls"),
        ("--model auto", "--model auto cannot be joined"),
        ("--model semor", "--model semor takes no --shape"),
        ("--shape paris", "--model wiener takes --shape linear, power"),
        ("--effect rate=mixture", "--effect needs --model nlme-ls or nlme-ml"),
        ("--effect mixture", "'mixture' is not PARAMETER=LAW"),
        ("--thresh 3", "Did you mean --threshold?"),
        ("--json wear.csv", "'wear.csv' is left over"),
        ("--time Cycles", "--time Cycles is not a column"),
        ("--time 7", "--time 7 is not a column"),
        ("--separator ab", "--separator must be one character"),
        ("--encoding klingon", "--encoding must be"),
        ("--direction decreasing", "Use --direction increasing"),
        ("--response log", "--response log needs positive readings"),
        ("--time-unit days", "these times are numbers"),
        ("--covariate volts", "the file has 'Temp C'"),
        ("--covariate tempc=80", "the kind must be one of arrhenius"),
        ("--covariate tempc", '--at "Temp C=VALUE"'),
        ("--covariate tempc --at tempc=hot", "must be a number"),
        ("--covariate tempc=arrhenius --at tempc=-300", "above -273.15"),
        ("--covariate tempc=category --at tempc=70", "the levels in the file are '60"),
        ("--covariate tempc --at tempc=1 --at tempc=2", "twice"),
        ("--at tempc=40", "Add --covariate tempc"),
        ("--censored tempc", "--censored needs --model nlme-ml"),
    ],
)
def test_mistakes(quick, words, expected):
    outcome = quick(*words.split(), "--json", file="ovens.csv")
    assert expected in outcome.error
    assert outcome.out == ""


def test_what_is_required(run):
    assert "degrakit wear.csv --threshold 10" in run().error
    assert "--threshold 10" in run("wear.csv").error
    assert run("wear.csv").status == 2


def test_files_that_cannot_be_read(quick):
    Path("empty.csv").touch()
    assert "no\\nsuch.csv: No such file" in quick(file="no\nsuch.csv").error
    assert quick(file="empty.csv").status == 1
    assert ".: " in quick(file=".").error


def test_the_advice_in_an_error_can_be_typed_as_it_stands(quick, wear):
    wear["Hours"] = [f"01/{hours // 250 + 1:02}/2024" for hours in wear["Hours"]]
    wear.rename(columns={"Hours": "Date"}).to_csv("wear.csv", index=False)
    advice = re.findall(r"(--time-format) (\S+)", quick().error)
    assert sorted(quick(*words, "--json").record["duration"] for words in advice) == [8, 244]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ("Pass decimal='.' to read 1 or decimal=',' to", 'Pass --decimal "." to read 1 or --decimal "," to'),
        ("pass unit=['Oven no', 'ID']; or unit=False", 'pass --unit "Oven no" --unit ID; or --destructive'),
        ("Pass header_line= or header_line=False.", "Pass --header-line or --no-header."),
        ("pass value='$x'.", "pass --value '$x'."),
        (
            "A unit's 'time=3' and 'WienerRE' stay; start= goes.",
            "A unit's 'time=3' and 'WienerRE' stay; --start goes.",
        ),
        ("Use NLMEMaximumLikelihood or WienerRE, which", "Use --model nlme-ml or wiener, which"),
        ("for GammaRE(response='log', time_scale='power'), and", "for Gamma process (power, log scale), and"),
        ("NLMELeastSquares(path=Power(rate=None, power=0.5))", "Least-squares curves (power 0.5)"),
        (
            "or use WienerRE(noise=True). Use method='mle'.",
            "or use --model wiener. Use the Python setting method='mle'.",
        ),
        ("gives 1.531e+05, not '1e+05'", "gives 153,100, not '1e+05'"),
        ("raise max_iter,\nor", "raise --max-iter, or"),
    ],
)
def test_messages_are_restated(message, expected):
    assert in_flags(message) == expected


def test_the_library_still_says_the_phrases_that_are_restated():
    files = [file for file in Path(degrakit.__file__).parent.rglob("*.py") if file.parent.name != "_cli"]
    nodes = (node for file in files for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))))
    said = "\n".join(str(node.value) for node in nodes if isinstance(node, ast.Constant))
    assert [phrase for phrase in _PHRASES if phrase not in said] == []


@pytest.fixture
def unread(monkeypatch):
    monkeypatch.setattr(course, "read_file", lambda options: pytest.fail("the work has begun"))


@pytest.mark.usefixtures("unread")
@pytest.mark.parametrize("link", [None, os.link, os.symlink])
@pytest.mark.parametrize(("flag", "name"), [("--report", "out.html"), ("--save", "out.json")])
def test_the_input_is_never_overwritten(quick, flag, name, link):
    if link:
        link("wear.csv", name)
    assert "never overwritten" in quick(flag, name if link else "./wear.csv").error


@pytest.mark.usefixtures("unread")
@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--report", "missing/out.html"], "there is no folder"),
        (["--save", "wear.csv/out.json"], "there is no folder"),
        (["--report", "."], "is a folder"),
        (["--report", "ovens.csv"], "ends in .html"),
        (["--save", "x" * 300 + ".json"], "cannot be written"),
    ],
)
def test_an_unwritable_output_is_found_first(quick, folder, words, expected):
    assert expected in quick(*words).error
    assert sorted(path.name for path in folder.iterdir()) == ["ovens.csv", "wear.csv"]


def test_a_failed_run_leaves_an_earlier_report(quick):
    Path("out.html").write_text("earlier")
    assert quick("--threshold", -5, "--report", "out.html").error
    assert Path("out.html").read_text() == "earlier"


def test_a_fault_of_ours_is_one_line_unless_a_traceback_is_asked_for(quick, monkeypatch):
    monkeypatch.setattr(course, "analyse", lambda *_: {}["key"])
    assert "KeyError: 'key' (unexpected; --traceback" in quick().error
    with pytest.raises(KeyError):
        quick("--traceback")


def test_the_manual_lists_every_option(run):
    manual = (Path(degrakit.__file__).parents[1] / "docs" / "command.md").read_text(encoding="utf-8")
    flags = re.compile(r"--[a-z][a-z-]+")
    assert set(flags.findall(run("--help").text)) == set(flags.findall(manual))
    assert run("--version").text == f"degrakit {degrakit.__version__}"
