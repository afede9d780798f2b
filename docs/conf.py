"""The site that `make docs` builds. The pages are written to read well in the repository too."""

import re
from pathlib import Path

from sphinx.application import Sphinx

ROOT = Path(__file__).parents[1]

project = html_title = "jaxes"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
html_show_copyright = False
default_role = "code"
toc_object_entries_show_parents = "hide"
myst_enable_extensions = ["colon_fence"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
autodoc_typehints = "none"
napoleon_use_ivar = True


def _complete(app: Sphinx, page: str, source: list[str]) -> None:
    """Begin the home page with the README, and show the examples' code on their page."""
    if page == "index":
        readme = (ROOT / "README.md").read_text(encoding="utf-8")
        from_docs = re.sub(r"\]\((?!https?:|#)", "](../", readme).replace("](../docs/", "](")
        from_docs = from_docs.replace("](../CHANGELOG.md", "](changelog.md")
        source[0] = f"{from_docs}\n{source[0]}"
    elif page == "examples":
        for path in sorted(ROOT.glob("examples/*.py")):
            source[0] += f"\n## {path.name}\n\n```{{literalinclude}} ../examples/{path.name}\n```\n"
    source[0] = re.sub(r"\]\(\.\./examples/(\w+)\.py\)", r"](examples.md#\1py)", source[0])


def setup(app: Sphinx) -> None:
    app.connect("source-read", _complete)
