"""MkDocs hooks that bring in what the manual links to outside docs/.

The links are written for the repository, so that the same pages read well there. On the site the
README is the home page, each example has a page, and notebooks and tables can be downloaded.
"""

import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
_DOWNLOADS = ("LICENSE", "notebooks/*.ipynb", "benchmarks/results/*.csv")
_LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#]+")


def _on_site(path: str) -> str:
    """Of a path in the repository."""
    renamed = {"README.md": "index.md", "LICENSE": "LICENSE.txt"}.get(path, path)
    return re.sub(r"\.py$", ".md", renamed.removeprefix("docs/"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in ("README.md", "examples/*.py", *_DOWNLOADS):
        for path in sorted(ROOT.glob(pattern)):
            name, text = path.relative_to(ROOT).as_posix(), path.read_text(encoding="utf-8")
            if path.suffix == ".py":
                text = f"# {name}\n\n```python\n{text}```\n"
            files.append(File.generated(config, _on_site(name), content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    here = posixpath.dirname(page.file.src_uri)
    folder = "" if page.file.src_uri == "index.md" else posixpath.join("docs", here)

    def moved(link: re.Match) -> str:
        target = posixpath.normpath(posixpath.join(folder, link[0]))
        return posixpath.relpath(_on_site(target), here or ".")

    return markdown if here == "examples" else _LINK.sub(moved, markdown)
