"""Sphinx settings."""

from brainiak_matnormal import __version__

project = "brainiak_matnormal"
release = __version__
extensions = ["sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build"]
default_role = "literal"
autodoc_typehints = "none"
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator"}
numpydoc_show_class_members = False
html_theme = "alabaster"
html_theme_options = {"page_width": "1100px"}


def _skip_scikit_learn_plumbing(_app, _what, name, _member, skip, _options):
    return skip or name.endswith("_request") or name in ("set_output", "get_metadata_routing")


def setup(app):
    app.connect("autodoc-skip-member", _skip_scikit_learn_plumbing)
