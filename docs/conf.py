"""Sphinx's settings. The pages are Markdown that also reads well without the site."""

import re

import pajax

project, release, copyright = "pajax", pajax.__version__, "The pajax authors"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title = "furo", f"pajax {release}"

myst_enable_extensions, myst_fence_as_directive, myst_heading_anchors = ["dollarmath"], ["math"], 3

default_role = "code"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar, napoleon_attr_annotations = True, False


def _keep_bars(app, what, name, thing, options, lines):
    """In a docstring |m| is a modulus, where reStructuredText would take it for a substitution."""
    lines[:] = [re.sub(r"(`[^`]*`)|\|", lambda found: found[1] or r"\|", line) for line in lines]


def setup(app):
    app.connect("autodoc-process-docstring", _keep_bars)
