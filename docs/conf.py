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
