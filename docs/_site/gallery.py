"""Run the gallery's pages as notebooks, so that they stay plain Markdown.

Each ``python`` or ``sh`` block is a cell. Comments, which no reader sees, say the rest:

- ``<!-- thumbnail -->`` before a block puts its figure on the page's card.
- ``<!-- warns -->`` before a block says that it must warn. Any other warning fails the build.
- ``<!-- run``, lines of Python and ``-->`` make a hidden cell. Most assert what the text beside them claims.
"""

import posixpath
import re
from pathlib import Path

import nbformat
from docutils import nodes
from sphinx.util import logging

HEADER = "---\nfile_format: mystnb\nkernelspec: {name: python3, display_name: Python 3}\n---\n"
BLOCK = re.compile(r"^(?:<!-- (thumbnail|warns) -->\n+)?```(python|sh)\n(.*?)^```\n", re.M | re.S)
HIDDEN = re.compile(r"^<!-- run\n(.*?)^-->\n", re.M | re.S)
WARNING = re.compile(r"^\S.*?:\d+: (\w+Warning: .*?)\n  .*?$", re.M | re.S)  # with its file and line of code


def is_example(page):
    return page.startswith("gallery/") and page != "gallery/index"


def cell(code, tag=None):
    options = f"tags: [{tag or ''}]\n" + "mystnb: {output_stderr: show}\n" * (tag == "warns")
    return f"```{{code-cell}} python\n---\n{options}---\n{code}```\n"


def shown(block):
    tag, language, code = block.groups()
    if language == "python":
        return cell(code, tag)
    return f"{block[0]}\n" + cell(f"!{code}assert _exit_code == 0\n", "remove-input")


def make_notebook(app, page, source):
    if is_example(page):
        text = HIDDEN.sub(lambda hidden: cell(hidden[1], "remove-input"), BLOCK.sub(shown, source[0]))
        link = f"{{nb-download}}`Download this page as a notebook <{posixpath.basename(page)}.ipynb>`"
        source[0] = f"{HEADER}{text}\n{link}\n"


def spread_examples(app, env, pages):
    """Sphinx gives each worker a run of pages, and one run would hold all the slow ones."""
    examples, others = ([page for page in pages if is_example(page) == kind] for kind in (True, False))
    place = {page: n / len(group) for group in (examples, others) for n, page in enumerate(group)}
    pages.sort(key=place.get)


def review_outputs(app, doctree):
    if not is_example(page := app.env.docname):
        return
    notes, complain = app.env.metadata[page], logging.getLogger(__name__).warning
    for one in doctree.findall(lambda node: isinstance(node, nodes.container) and "cell" in node["classes"]):
        for image in one.findall(nodes.image):
            image["alt"] = f"Chart: {one.parent[0].astext()}"
            if "tag_thumbnail" in one["classes"]:
                notes["thumbnail"] = image["uri"]
        warnings = [block for block in one.findall(nodes.literal_block) if "stderr" in block["classes"]]
        for block in warnings:
            block.rawsource = WARNING.sub(r"\1", block.astext())
            block[:] = [nodes.Text(block.rawsource)]
        if "tag_warns" in one["classes"] and not warnings:
            complain("A block that should warn does not", location=page)
    if "thumbnail" not in notes:
        complain("No block marked as the thumbnail draws a figure", location=page)


def clean_downloads(app, error):
    """The hidden checks would fail a reader who changes a seed."""
    for path in Path(app.outdir, "_downloads").glob("*/*.ipynb"):
        book = nbformat.read(path, nbformat.NO_CONVERT)
        book.cells = [one for one in book.cells if "remove-input" not in one.metadata.get("tags", ())]
        book.cells[-1].source = book.cells[-1].source.partition("{nb-download}")[0]
        nbformat.write(book, path)


def setup(app):
    app.connect("build-finished", clean_downloads)
    app.connect("source-read", make_notebook)
    app.connect("env-before-read-docs", spread_examples)
    app.connect("doctree-read", review_outputs, priority=900)  # once Sphinx has collected the images
    return {"parallel_read_safe": True}
