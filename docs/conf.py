"""How `make docs` builds the site. Its source is the whole repository, so that the relative links
between the README, the manual and the notebooks hold both there and on the site.
"""

import sys
from pathlib import Path

import bayestts

sys.path.insert(0, str(Path(__file__).parent / "_tools"))

project = "bayestts"
release = bayestts.__version__

extensions = [
    "myst_nb",
    "sphinx_copybutton",
    "sphinx_external_toc",
    "mathml",
    "reference",
]
include_patterns = ["*.md", "docs/*.md", "docs/reference/*", "notebooks/*.md", "notebooks/*.ipynb"]
external_toc_path = "docs/_toc.yml"
nitpicky = True

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# The notebooks are committed with their outputs, and the tests run them.
nb_execution_mode = "off"

toc_object_entries_show_parents = "hide"
html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_show_copyright = False
html_math_renderer = "mathml"
html_sidebars = {"README": [], "CHANGELOG": []}
html_theme_options = {"header_links_before_dropdown": 7, "navbar_align": "left"}
copybutton_selector = "div:not(.highlight-text):not(.output) > div.highlight > pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True
