"""Write formulas as MathML, which a browser draws with no script and no network."""

import re

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.util import logging

# These are converted as if they were letters, and so with no space about them.
SIGNS = {"&#x0007E;": "∼", "&#x000B1;": "±", ";": ";"}


def visit(writer, node):
    block = isinstance(node, nodes.math_block)
    markup = convert(node.astext(), display="block" if block else "inline")
    for letter, sign in SIGNS.items():
        markup = markup.replace(f"<mi>{letter}</mi>", f"<mo>{sign}</mo>")
    if unknown := re.findall(r">(\\[A-Za-z]+)<", markup):
        logging.getLogger(__name__).warning("No MathML for %s", ", ".join(unknown), location=node)
    writer.body.append(f'<div class="formula">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app):
    app.add_html_math_renderer("mathml", (visit, None), (visit, None))
    return {"parallel_read_safe": True}
