"""Write a page for every public name into docs/reference, and link each mention of a name to its page.

The page of a plot shows what its example draws.
"""

import doctest
import inspect
import re
from pathlib import Path

import matplotlib.pyplot as plt
from docutils import nodes
from sphinx.util.nodes import make_refnode

import degrakit


def members(module, kind=callable):
    return {f"{module.__name__}.{name}": one for name in module.__all__ if kind(one := getattr(module, name))}


TOP = members(degrakit)
GROUPS = {"degrakit": TOP} | {
    name: {full: one for full, one in members(module).items() if one not in TOP.values()}
    for name, module in members(degrakit, inspect.ismodule).items()
}
PUBLIC = {name: one for group in GROUPS.values() for name, one in group.items()}
PLOTS = GROUPS["degrakit.plotting"]
FINDING = "outlying_units"  # a code, as well as a function


def methods(one):
    """Those that degrakit defines, with ``fit`` first. The rest are scikit-learn's."""
    found = inspect.getmembers(one, inspect.isfunction) if inspect.isclass(one) else []
    names = [name for name, method in found if name[0] != "_" and method.__module__.startswith("degrakit")]
    return sorted(names, key=lambda name: name != "fit")


def heading(text, rule="="):
    return f"{text}\n{rule * len(text)}\n"


def directive(opening, *lines):
    return f".. {opening}\n" + "".join(f"   {line}".rstrip() + "\n" for line in lines)


def name_page(full, one):
    module, name = full.rsplit(".", 1)
    parts = [heading(name), directive(f"currentmodule:: {module}")]
    parts.append(directive(f"{'autoclass' if inspect.isclass(one) else 'autofunction'}:: {name}"))
    if full in PLOTS:
        parts.append(directive(f"image:: {full}.png", ":alt: What the example draws"))
    if own := [f"{name}.{method}" for method in methods(one)]:
        parts.append(heading("Methods", "-"))
        parts.append(directive("autosummary::", ":signatures: none", "", *(f"~{each}" for each in own)))
        parts += [directive(f"automethod:: {each}") for each in own]
    return "\n".join(parts)


def group_page(module, names):
    table = directive("autosummary::", ":signatures: none", "", *(f"~{name}" for name in names))
    return "\n".join([heading(module), table, directive("toctree::", ":hidden:", "", *names)])


def draw_example(function, path):
    names = {"print": str}  # the page shows that output already
    for step in doctest.DocTestParser().get_examples(function.__doc__):
        exec(step.source, names)
    plt.savefig(path, dpi=115)
    plt.close("all")


def write_pages(app, config):
    pages = {name: group_page(name, group) for name, group in GROUPS.items()}
    pages |= {name: name_page(name, one) for name, one in PUBLIC.items()}
    (folder := Path(app.srcdir, "reference")).mkdir(exist_ok=True)
    for path in folder.glob("*.rst"):
        if path.stem not in pages:
            path.unlink()
    for name, text in pages.items():
        if not (path := folder / f"{name}.rst").exists() or path.read_text(encoding="utf-8") != text:
            path.write_text(text, encoding="utf-8")
    plt.switch_backend("agg")
    for name, function in PLOTS.items():
        draw_example(function, folder / f"{name}.png")


def add_navigation(app, page, source):
    if page == "api":
        entries = "".join(f"reference/{name}\n" for name in GROUPS)
        heading, rest = source[0].split("\n", 1)
        source[0] = f"{heading}\n\n```{{toctree}}\n:hidden:\n\n{entries}```\n{rest}"


def target(mention, page):
    """The page and anchor of a name or a call. A bare word such as ``precision`` may mean something else."""
    if not (match := re.fullmatch(r"([\w.]+)(\(.*\))?", mention)):
        return None
    name, call = match.groups()
    if page != "api" and not call and name.isalpha() and name.islower():
        return None
    if mention == FINDING and page not in ("api", "diagnostics"):
        return None
    for full in [*PUBLIC, *GROUPS]:
        if f".{full}".endswith(f".{name}"):
            return f"reference/{full}", None
    if page == "api" and name in methods(degrakit.GammaRE):
        return "reference/degrakit.GammaRE", f"degrakit.GammaRE.{name}"
    return None


def link_names(app, doctree, page):
    for node in list(doctree.findall(nodes.literal)):
        in_text = isinstance(node.parent, nodes.paragraph) or node.parent is doctree.next_node(nodes.title)
        if not in_text or not (found := target(node.astext(), page)):
            continue
        if found[0] != page:
            node.replace_self(link := make_refnode(app.builder, page, *found, node.deepcopy()))
            link["classes"] = ["reference", "internal"]


def setup(app):
    app.connect("config-inited", write_pages)
    app.connect("source-read", add_navigation)
    app.connect("doctree-resolved", link_names)
    return {"parallel_read_safe": True}
