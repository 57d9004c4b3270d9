"""The site that `make docs` builds. The pages are plain Markdown; the extensions in _site add the rest."""

import os
import sys
from pathlib import Path

import degrakit

DOCS = Path(__file__).parent
sys.path.insert(0, str(DOCS / "_site"))

project = html_title = "degrakit"
release = version = degrakit.__version__

extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc", "myst_nb"]
extensions += ["contents", "gallery", "mathml", "reference", "tables"]

myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = False  # so that two prices are not a formula
myst_dmath_double_inline = True
myst_heading_anchors = 4
html_math_renderer = "mathml"
smartquotes = False  # so that "auto" and --help can be copied
highlight_language = "text"

autodoc_typehints = "none"
autosummary_generate = False
numpydoc_class_members_toctree = numpydoc_show_class_members = False
toc_object_entries_show_parents = "hide"

# The gallery runs in a temporary folder. An error, or a warning that a page does not expect, fails the build.
nb_execution_mode = "force"
nb_execution_in_temp = nb_execution_raise_on_error = nb_execution_show_tb = nb_merge_streams = True
nb_execution_timeout = 600
nb_output_stderr = "error"
os.environ.pop("MPLBACKEND", None)
os.environ["MATPLOTLIBRC"] = str(DOCS / "_site" / "matplotlibrc")
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])

html_theme = "pydata_sphinx_theme"
html_static_path = ["_static"]
html_css_files = ["site.css"]
html_favicon = html_logo = "_static/logo.svg"
html_copy_source = html_show_copyright = html_use_index = html_domain_indices = False
html_sidebars = {"index": []}
html_theme_options = {
    "logo": {"text": project},
    "header_links_before_dropdown": 6,
    "navbar_align": "left",
    "navbar_persistent": ["search-button"],
    "secondary_sidebar_items": {"**": ["page-toc"]},
    "show_toc_level": 2,
    "footer_start": [],
}
