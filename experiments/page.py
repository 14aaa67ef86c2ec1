"""The output of the experiments: CSV tables, figures, and one page that shows them all."""

from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from .machine import describe

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
"""


class Section:
    """One experiment's part of the page. It is kept as a file, so that runs of single experiments add up."""

    def __init__(self, name: str, title: str, folder: Path, quick: bool) -> None:
        self.name = name
        self.folder = folder
        self.quick = quick
        self._parts = [f'<h2 id="{name}">{escape(title)}</h2>']
        folder.mkdir(parents=True, exist_ok=True)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, key: str, caption: str, table: pd.DataFrame) -> None:
        file = f"{self.name}_{key}.csv"
        table.to_csv(self.folder / file, index=False)
        shown = table.to_html(index=False, border=0, na_rep="", float_format="{:.5g}".format)
        self._parts.append(f'<h3>{escape(caption)} (<a href="{file}">CSV</a>)</h3><div>{shown}</div>')

    def figure(self, key: str, caption: str, figure: Figure) -> None:
        file = f"{self.name}_{key}.png"
        figure.savefig(self.folder / file, dpi=110)
        self._parts.append(f'<h3>{escape(caption)}</h3><img src="{file}" alt="{escape(caption)}">')

    def finish(self, seconds: float) -> None:
        self.text(f"{'Quick' if self.quick else 'Full'} run: {seconds:.0f} s on {describe()}.")
        (self.folder / f".{self.name}.part").write_text("\n".join(self._parts), encoding="utf-8")


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure((4.2 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def write_index(folder: Path, names: Sequence[str]) -> None:
    parts = {name: path.read_text(encoding="utf-8") for name in names if (path := folder / f".{name}.part").exists()}
    links = " | ".join(f'<a href="#{name}">{name}</a>' for name in parts)
    rule = (
        "A printed number agrees if it is within three standard errors of ours, plus its own rounding. The"
        " standard error counts our Monte Carlo error and the one that the paper's stated sample size implies."
    )
    head = (
        '<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>cphazard'
        f" experiments</title><style>{_STYLE}</style>"
    )
    page = f"{head}<h1>cphazard experiments</h1><p>{links}</p><p>{rule}</p>{''.join(parts.values())}</html>"
    (folder / "index.html").write_text(page, encoding="utf-8")
