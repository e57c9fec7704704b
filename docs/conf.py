"""Sphinx's settings: sphinx-build -W docs build/html"""

import sys
from pathlib import Path

from dipy_sc import __version__

sys.path.insert(0, str(Path(__file__).parent))

project, release = "dipy-sc", __version__
author = "The dipy-sc developers"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxarg.ext",
    "references",
]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes are often Python's
default_role = "py:obj"

autodoc_typehints = "none"  # the docstrings say it more plainly
autodoc_class_signature = "separated"  # results are never made by hand
napoleon_use_param = False  # it cannot take several names on one line
napoleon_custom_sections = [("Shared options", "params_style"), ("Attributes", "params_style")]

html_theme = "furo"
html_title = f"dipy-sc {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
