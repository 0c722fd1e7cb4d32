"""Sphinx's settings. The snippets are run by tests/test_docs.py."""

import os
from importlib.metadata import version as installed_version

os.environ["STACKFUL_PURE"] = "1"  # the Python twin has the signatures and the full docstrings

project = "stackful"
release = installed_version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc"]
exclude_patterns = ["_build"]
default_role = "code"
myst_heading_anchors = 3

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_preserve_defaults = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = project
html_show_copyright = False


def setup(app):
    # These are made by a function, and their constructors are not for users.
    made_for_you = {"Chain", "Continuation", "Host", "Listener", "Nursery", "Stream", "Task"}

    def hide_constructor(app, what, name, obj, options, signature, returns):
        if what == "class" and name.rpartition(".")[2] in made_for_you | {"State", "Cancelled"}:
            return "", None

    app.connect("autodoc-process-signature", hide_constructor)
