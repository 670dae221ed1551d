"""Sphinx's settings for `make docs`. The sources are the repository's own Markdown pages and docstrings."""

import sys
from pathlib import Path

from pygments.lexers import TextLexer
from sphinx.highlighting import lexers

import mcengine

sys.path.insert(0, str(Path(__file__).parent))

project = html_title = "mcengine"
release = mcengine.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "contents", "links", "mathml"]

root_doc = "README"
include_patterns = ["README.md", "CONTRIBUTING.md", "scenarios/README.md", "docs/**"]
exclude_patterns = [".*", "build", "*.zarr"]  # not walked
nitpicky = True

# Read the Markdown as GitHub does.
myst_enable_extensions = ["dollarmath"]
myst_dmath_allow_space = myst_dmath_allow_digits = myst_dmath_allow_labels = False
myst_fence_as_directive = ["math"]
myst_heading_anchors = 6
lexers["csv"] = TextLexer()

smartquotes_action = "D"  # dashes, as after a parameter's type, but no curly quotes
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "alphabetical"
napoleon_google_docstring = napoleon_use_param = napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = html_show_sphinx = False
