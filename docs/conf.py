"""Sphinx settings. Build with: sphinx-build -W docs docs/_build"""

import spatialendog

project, author, release = "spatialendog", "The spatialendog developers", spatialendog.__version__
copyright = author
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
exclude_patterns = ["_build"]
myst_heading_anchors = 3
autodoc_typehints = "none"
autodoc_member_order = "bysource"
# The docstrings describe several names at once, which only these styles keep together.
napoleon_use_param = napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
smartquotes = False  # a straight quote in a formula or a prime in an equation must stay one
html_theme = "furo"
html_title = f"spatialendog {release}"
html_static_path, html_css_files = ["_static"], ["tables.css"]
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:\n"


def keep_colons(app, what, name, obj, options, lines):
    """Napoleon would take the words before a colon in a property's first line for its type."""
    if what == "property" and lines:
        lines[0] = lines[0].replace(": ", " |colon| ")


def setup(app):
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
