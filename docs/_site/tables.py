"""Mark each table by what it holds, so that the style sheet can fit it to a narrow screen."""

from docutils import nodes

SENTENCE = 30  # letters
MANY = 6  # columns


def mark_tables(app, doctree, page):
    for table in doctree.findall(nodes.table):
        rows = list(table.findall(nodes.row))
        if len(rows[0]) >= MANY:
            table["classes"].append("wide")
        elif any(len(cell.astext()) > SENTENCE for row in rows for cell in row):
            table["classes"].append("prose")
            if len(rows[0]) > 2:
                label_cells(*rows)


def label_cells(headings, *rows):
    """A phone shows a row's cells one under another, so each must say which column it is from."""
    for row in rows:
        for heading, cell in zip(headings, row, strict=True):
            if heading.astext() and cell.astext():
                cell[0].insert(0, nodes.inline(text=f"{heading.astext()}: ", classes=["column"]))


def setup(app):
    app.connect("doctree-resolved", mark_tables)
    return {"parallel_read_safe": True}
