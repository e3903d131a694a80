"""The site that `make docs` builds from these pages, the README and the docstrings."""

from importlib import metadata

project = html_title = "trsqp"
release = metadata.version("trsqp")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4
highlight_language = "text"

default_role = "code"  # docstrings mark code as Markdown does
autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True
napoleon_use_param = False  # one line may describe several arguments

html_theme = "furo"
html_show_copyright = False
