"""The documentation site. `sphinx-build -W docs site` builds it, and fails on a broken link."""

import foliations

project = "foliations"
author = "The foliations developers"
copyright = f"2026, {author}"
release = foliations.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
myst_heading_anchors = 3

default_role = "code"
smartquotes = False  # quoted words are often the values of an option
add_module_names = False
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give each type, with its shape
napoleon_google_docstring = False
napoleon_use_ivar = True
napoleon_use_param = False
napoleon_use_rtype = False
