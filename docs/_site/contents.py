"""Make the navigation from the contents pages, so that they stay plain Markdown.

On such a page, each list item that begins with a link is a page of the section, and is shown as a card. The card of
an example has its thumbnail.
"""

import re

from docutils import nodes

CONTENTS = re.compile(r"index|gallery/index|sections/.*")
ENTRY = re.compile(r"^- \[([^]]+)\]\(([^)#]+)\.md\)", re.M)


def add_navigation(app, page, source):
    if CONTENTS.fullmatch(page):
        entries = "".join(f"{title} <{target}>\n" for title, target in ENTRY.findall(source[0]))
        heading, rest = source[0].split("\n", 1)
        source[0] = f"{heading}\n\n```{{toctree}}\n:hidden:\n\n{entries}```\n{rest}"


def make_cards(app, doctree, page):
    if not CONTENTS.fullmatch(page):
        return
    notes = {app.builder.get_relative_uri(page, other): note for other, note in app.env.metadata.items()}
    for item in doctree.findall(nodes.list_item):
        if not isinstance(link := item[0][0], nodes.reference):
            continue
        item.parent["classes"] = ["cards"]
        item[0][1] = nodes.Text(item[0][1].lstrip(". "))
        if uri := notes.get(link["refuri"], {}).get("thumbnail"):
            item.insert(0, nodes.image(uri=uri, candidates={"*": uri}, alt=""))


def setup(app):
    app.connect("source-read", add_navigation)
    app.connect("doctree-resolved", make_cards)
    return {"parallel_read_safe": True}
