"""The output of a replication or an experiment: CSV tables, figures, and one page that shows them all."""

import json
import platform
import re
from collections.abc import Sequence
from html import escape
from pathlib import Path
from typing import Any

import jax
import pandas as pd
from matplotlib.figure import Figure

from ..runtime._compile import cores

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 72rem; margin: 2rem auto; padding: 0 1rem }
img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #ddd }
.overview td, .overview th { text-align: left; vertical-align: top }
.overview td:not(:last-child) { white-space: nowrap }
"""
_RULE = (
    "A printed number agrees if it is within three standard errors of ours, plus its own rounding. The"
    " standard error counts our Monte Carlo error and the one that the paper's stated sample size implies."
)
_NO_KNOWN_REASON = "No cause is known. A few numbers in a thousand differ by chance."


class Section:
    """One paper's or one experiment's part of the page. It is kept in files, so that separate runs add up.

    ``devices`` and ``replicates`` are those that the user asked for, if any.
    """

    def __init__(
        self,
        name: str,
        title: str,
        folder: Path,
        quick: bool,
        devices: Sequence[Any] | None = None,
        replicates: int | None = None,
    ) -> None:
        self.name = name
        self.folder = folder
        self.quick = quick
        self.devices = devices
        self.replicates = replicates
        self._source = title.split(":")[0]
        self._parts = [f'<h2 id="{name}">{escape(title)}</h2>']
        self._overview: list[dict[str, str]] = []
        folder.mkdir(parents=True, exist_ok=True)

    def size(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def devices_for(self, chains: int) -> Sequence[Any] | None:
        """As many of the devices as divide the chains evenly."""
        if self.devices is None:
            return None
        return self.devices[: max(count for count in range(1, len(self.devices) + 1) if chains % count == 0)]

    def text(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def table(self, key: str, caption: str, table: pd.DataFrame, lead: str = "") -> None:
        file = f"{self.name}_{key}.csv"
        table.to_csv(self.folder / file, index=False)
        shown = table.to_html(index=False, border=0, na_rep="", float_format="{:.5g}".format)
        self._parts.append(f'<h3 id="{self.name}_{key}">{escape(caption)} (<a href="{file}">CSV</a>)</h3>')
        if lead:
            self.text(lead)
        self._parts.append(f"<div>{shown}</div>")

    def printed_table(self, key: str, caption: str, table: pd.DataFrame, why: str | None = None) -> None:
        """A table of the paper, with a column of verdicts. ``why`` is said only if some numbers differ."""
        agreeing = int((table["verdict"] == "agrees").sum())
        judged = int(table["verdict"].count())
        line = {
            "anchor": f"{self.name}_{key}",
            "table": f"{self._source}, {caption}",
            "agree": f"{agreeing} of {judged}",
            "why": (why or _NO_KNOWN_REASON) if agreeing < judged else "",
        }
        self._overview.append(line)
        self.table(key, caption, table, f"{line['agree']} agree. {line['why']}")

    def figure(self, key: str, caption: str, figure: Figure) -> None:
        file = f"{self.name}_{key}.png"
        figure.savefig(self.folder / file, dpi=110)
        self._parts.append(f'<h3>{escape(caption)}</h3><img src="{file}" alt="{escape(caption)}">')

    def finish(self, seconds: float) -> None:
        self.text(f"{'Quick' if self.quick else 'Full'} run: {seconds:.0f} s on {describe_machine()}.")
        (self.folder / f".{self.name}.part").write_text("\n".join(self._parts), encoding="utf-8")
        (self.folder / f".{self.name}.overview").write_text(json.dumps(self._overview), encoding="utf-8")


def panels(rows: int, columns: int) -> tuple[Figure, Any]:
    figure = Figure((4.2 * columns, 3.1 * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def write_index(folder: Path, names: Sequence[str], title: str) -> Path:
    """The page of all sections in the folder. It opens with one line for each printed table."""
    parts = _kept(folder, names, "part")
    lines = [line for text in _kept(folder, names, "overview").values() for line in json.loads(text)]
    links = " | ".join(f'<a href="#{name}">{name}</a>' for name in parts)
    page = [
        f'<!DOCTYPE html><html lang="en"><meta charset="utf-8"><title>{title}</title><style>{_STYLE}</style>',
        f"<h1>{title}</h1>",
        _overview(lines) if lines else "",
        f"<p>{links}</p>",
        *parts.values(),
        "</html>",
    ]
    path = folder / "index.html"
    path.write_text("\n".join(page), encoding="utf-8")
    return path


def _kept(folder: Path, names: Sequence[str], kind: str) -> dict[str, str]:
    paths = {name: folder / f".{name}.{kind}" for name in names}
    return {name: path.read_text(encoding="utf-8") for name, path in paths.items() if path.exists()}


def _overview(lines: list[dict[str, str]]) -> str:
    rows = "".join(
        f'<tr><td><a href="#{line["anchor"]}">{escape(line["table"])}</a></td>'
        f"<td>{line['agree']}</td><td>{escape(line['why'])}</td></tr>"
        for line in lines
    )
    head = "<tr><th>In the paper</th><th>Agree</th><th>Why the rest differ</th></tr>"
    return f'<div><table class="overview">{head}{rows}</table></div><p>{_RULE}</p>'


def describe_machine() -> str:
    info = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = name[1] if name else platform.processor() or platform.machine()
    return (
        f"{processor}, {cores()} cores, Python {platform.python_version()}, JAX {jax.__version__} on"
        f" {jax.default_backend()}"
    )
