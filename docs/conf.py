"""The manual's source is the top of the repository, so that its links work there too."""

import hawkes_ppl

project = "hawkes-ppl"
release = hawkes_ppl.__version__
author = copyright = "The hawkes-ppl developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx-mathjax-offline"]
root_doc = "docs/index"
include_patterns = ["*.md", "docs/**", "models/**", "inference/**", "notebooks/**"]
exclude_patterns = ["**/.ipynb_checkpoints"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
nb_execution_mode = "off"  # `make notebooks` stores the outputs
autodoc_member_order = "bysource"
autodoc_typehints = "none"
default_role = "literal"
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_copy_source = html_show_copyright = False
html_extra_path = ["site"]
html_css_files = ["../manual.css"]
