"""The reference is made from the docstrings, so each must be whole.

test_editor.py runs the examples of classes and functions. Those of methods and exceptions run here.
"""

import doctest
import inspect
import re

import pytest
from sklearn.base import BaseEstimator

import degrakit

MODULES = [degrakit, *(one for name in degrakit.__all__ if inspect.ismodule(one := getattr(degrakit, name)))]
NAMES = {name: one for module in MODULES for name in module.__all__ if callable(one := getattr(module, name))}
CLASSES = {name: one for name, one in NAMES.items() if inspect.isclass(one)}
EXCEPTIONS = {name: one for name, one in CLASSES.items() if issubclass(one, Exception)}
METHODS = {
    method.__qualname__: method
    for one in CLASSES.values()
    for name, method in inspect.getmembers(one, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("degrakit")
}
EVERY = NAMES | METHODS


def sections(name):
    _, *parts = re.split(r"^(\w[\w ]*)\n-{3,}\n", inspect.getdoc(EVERY[name]), flags=re.M)
    return dict(zip(parts[::2], parts[1::2], strict=True))


# Only degrakit itself makes a Lifetime or an exception.
@pytest.mark.parametrize("name", [name for name in EVERY if name not in {"Lifetime", *EXCEPTIONS}])
def test_the_parameters_listed_are_those_taken(name):
    entries = re.findall(r"^(\w[\w, ]*?)(?: : .*)?$", sections(name).get("Parameters", ""), re.M)
    listed = [parameter for entry in entries for parameter in entry.split(", ")]
    assert sorted(listed) == sorted(set(inspect.signature(EVERY[name]).parameters) - {"self"})


@pytest.mark.parametrize("name", [name for name in EVERY if name not in CLASSES])
def test_what_is_returned_is_described(name):
    returns = inspect.signature(EVERY[name]).return_annotation not in (None, "None")
    assert bool({"Returns", "Yields"} & set(sections(name))) == returns


@pytest.mark.parametrize("name", [name for name, one in CLASSES.items() if issubclass(one, BaseEstimator)])
def test_an_estimator_lists_its_attributes_and_cites_its_source(name):
    assert re.search(r"^\w+_ : ", sections(name)["Attributes"], re.M)
    assert re.search(r"\w\.? \((19|20)\d\d\)", sections(name)["References"])


@pytest.mark.parametrize("name", EVERY)
def test_there_is_an_example_with_output(name):
    assert any(step.want for step in doctest.DocTestParser().get_examples(sections(name)["Examples"]))


@pytest.mark.parametrize("name", METHODS | EXCEPTIONS)
def test_the_example_gives_what_it_shows(name):
    example = doctest.DocTestParser().get_doctest(sections(name)["Examples"], {}, name, None, None)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.NORMALIZE_WHITESPACE)
    assert not runner.run(example).failed
