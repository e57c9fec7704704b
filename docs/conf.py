"""Sphinx's settings: sphinx-build -W docs build/html"""

from dipy_sc import __version__

project, release = "dipy-sc", __version__
author = "The dipy-sc developers"
extensions = ["myst_parser", "sphinx_copybutton"]
myst_heading_anchors = 3
smartquotes_action = "D"  # dashes only: quotes are often Python's

html_theme = "furo"
html_title = f"dipy-sc {release}"
html_show_copyright = html_show_sourcelink = html_copy_source = False
html_static_path, html_css_files = ["manual.css"], ["manual.css"]
