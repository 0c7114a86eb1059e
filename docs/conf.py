"""Sphinx settings."""

import sys
from pathlib import Path

from brainiak_matnormal import __version__

sys.path.append(str(Path(__file__).parent / "_extensions"))

project = "brainiak_matnormal"
release = __version__
extensions = [
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "numpydoc",
    "matplotlib.sphinxext.plot_directive",
    "myst_nb",
    "sphinx_copybutton",
    "command_help",
    "demo_study",
    "gallery",
]
exclude_patterns = ["_build"]
default_role = "literal"
highlight_language = "text"
smartquotes_action = "qe"  # Keep the two hyphens of a command's options.

autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator"}
numpydoc_show_class_members = False

nb_execution_mode = "off"  # The extension `gallery` runs the notebooks, two at a time.
plot_formats = [("png", 110)]
plot_html_show_formats = False
plot_html_show_source_link = False
plot_rcparams = {"savefig.bbox": "tight"}
plot_apply_rcparams = True

html_theme = "furo"
html_title = "brainiak_matnormal"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False


def _skip_scikit_learn_plumbing(_app, _what, name, _member, skip, _options):
    return skip or name.endswith("_request") or name in ("set_output", "get_metadata_routing")


def setup(app):
    app.connect("autodoc-skip-member", _skip_scikit_learn_plumbing)
