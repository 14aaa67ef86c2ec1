"""Sphinx's settings for ``make site``.

The pages are plain Markdown that also reads well in a repository. So the source is the whole checkout, the README is
the front page, and the order of the menu is taken from docs/README.md.
"""

import re
import shutil
from pathlib import Path
from typing import Any

from cphazard import __version__

project = "cphazard"
release = __version__
extensions = ["myst_parser"]
root_doc = "README"
include_patterns = ["*.md", "docs/**"]
exclude_patterns = [".*", "build", "cphazard*", "dist", "experiments", "out", "site", "tests"]
nitpicky = True
myst_heading_anchors = 4
smartquotes = False  # they would turn an option's two hyphens into a dash
html_theme = "furo"
html_title = f"cphazard {release}"
html_copy_source = False
html_show_copyright = False

_CONTENTS = "docs/README"


def _menu(contents: str) -> str:
    """A hidden table of contents for each heading, with the pages in the first column of its table."""
    blocks = [f"```{{toctree}}\n:hidden:\n{_CONTENTS}\n```"]
    for part in contents.split("\n## ")[1:]:
        caption = part.partition("\n")[0]
        pages = [f"{title} <docs/{page}>" for title, page in re.findall(r"(?m)^\| \[(.+?)\]\((.+?)\.md\)", part)]
        blocks.append("\n".join(["```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```"]))
    return "\n\n".join(blocks)


def _add_menu(app: Any, name: str, source: list[str]) -> None:
    if name == root_doc:
        source[0] += "\n" + _menu(Path(app.srcdir, f"{_CONTENTS}.md").read_text("utf-8"))


def _add_index(app: Any, error: Exception | None) -> None:
    if error is None:
        shutil.copy(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def setup(app: Any) -> None:
    app.connect("source-read", _add_menu)
    app.connect("build-finished", _add_index)
