"""Sphinx's settings for the manual, which scripts/docs builds. Nothing here needs a network."""

import inspect
import re

from numpydoc.xref import DEFAULT_LINKS
from sphinx_gallery.sorting import ExplicitOrder

import branchfilter

project = html_title = "branchfilter"
release = branchfilter.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_copybutton",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]

html_theme = "furo"
html_theme_options = {"light_css_variables": {"code-font-size": "75%"}}
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_copy_source = html_show_copyright = False
copybutton_exclude = ".linenos, .gp, .go"

# Headings get the anchors that GitHub gives them, so that one link serves both.
myst_heading_anchors = 4
# Curly quotes would spoil option values such as "auto".
smartquotes = False

# A name in single backticks is code, and a link if the reference has it.
default_role = "py:obj"
add_module_names = False
toc_object_entries_show_parents = "hide"
autodoc_typehints = "none"
autodoc_member_order = "groupwise"
autosummary_ignore_module_all = False
numpydoc_show_class_members = False

# Only our own types are links: those of Python and NumPy would need their manuals fetched.
numpydoc_xref_param_type = True
numpydoc_xref_ignore = "all"
numpydoc_xref_aliases = {word: word for word in DEFAULT_LINKS} | {
    name: f"branchfilter.{name}" for name in branchfilter.__all__
}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(
        [
            "quickstart.py",
            "co2_forecast.py",
            "resume_stream.py",
            "jumps.py",
            "terrain.py",
            "lorenz96.py",
            "compare_filters.py",
            "compare_smoothers.py",
            "fit_volatility.py",
            "epidemic.py",
            "fit_many_series.py",
            "posterior_of_a_population.py",
            "pipeline_search.py",
            "*",
        ]
    ),
    "capture_repr": (),
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": float("inf"),
    "show_signature": False,
}


def skip_member(app, what, name, member, skip, options):
    """Leave out metadata routing, Python's own methods, and the defaults of fields."""
    is_routing = re.fullmatch(r"get_metadata_routing|set_\w+_request", name)
    is_builtin = inspect.ismethoddescriptor(member) and hasattr(member, "__objclass__")
    is_field = not (inspect.isroutine(member) or isinstance(member, property))
    return True if what != "module" and (is_routing or is_builtin or is_field) else None


def drop_foreign_references(app, what, name, member, options, lines):
    """Drop the paragraphs of inherited docstrings that cite scikit-learn's manual or versions."""
    if (getattr(member, "__module__", None) or "").startswith("sklearn."):
        paragraphs = "\n".join(lines).split("\n\n")
        kept = [text for text in paragraphs if not re.search(r":ref:|\.\. version", text)]
        lines[:] = "\n\n".join(kept).split("\n")


def escape_plain_text(app, what, name, member, options, lines):
    """Show |λ|, weights_ and √`n` as they are meant, so that docstrings need no backslashes."""
    code = r"^ *>>>.*(?:\n.+)*|``[^`]+``|`[^`]+`"
    markup = r"\||(?<=[a-z])_(?![A-Za-z0-9_])"
    text = "\n".join(lines).replace("√`", "√\\ `")
    text = re.sub(f"({code})|{markup}", lambda found: found[1] or "\\" + found[0], text, flags=re.M)
    lines[:] = text.split("\n")


def link_within_the_manual(app, *arguments):
    """Link an example's file to its page in the gallery, and the README to the front page."""
    source = arguments[-1]
    for old, new in [
        (r"(?<!\[)`examples/(\w+)\.py`", r"[\g<0>](/gallery/\1.rst)"),
        (r"\]\((?:\.\./)*examples/(\w+)\.py\)", r"](/gallery/\1.rst)"),
        (r"\]\((?:\.\./)*examples/?\)", "](/gallery/index.rst)"),
        (r"\]\((?:\.\./)+README\.md", "](/index.md"),
    ]:
        source[0] = re.sub(old, new, source[0])


def setup(app):
    app.connect("autodoc-skip-member", skip_member)
    # numpydoc's priority is 500. It copies in other docstrings, which need escaping too.
    app.connect("autodoc-process-docstring", drop_foreign_references, priority=400)
    app.connect("autodoc-process-docstring", escape_plain_text, priority=600)
    app.connect("source-read", link_within_the_manual)
    app.connect("include-read", link_within_the_manual)
