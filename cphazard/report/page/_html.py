"""The pieces that a page is made of. All text is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable
from html import escape
from typing import Any

import pandas as pd

from ...data._atomic import write_atomically

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; line-height: 1.2; margin-bottom: .3rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
h3 { font-size: 1rem; margin: 1.3rem 0 .2rem }
h1, h2, h3, p, li { overflow-wrap: anywhere } h2, h3, h3 + .aside { break-after: avoid }
p, li { margin: .35rem 0 }
.aside, figcaption { color: #555; font-size: .9rem }
.finding { background: #eef4fa; border-left: 4px solid #1f6fb2; padding: .7rem 1rem; margin-top: 1rem }
.finding p:first-child { font-size: 1.15rem; font-weight: 600 }
.warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: .7rem 1rem; margin-top: 1rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(22rem, 100%), 1fr)); gap: 1rem }
.small { grid-template-columns: repeat(auto-fill, minmax(min(17rem, 100%), 1fr)) }
figure { margin: 0; max-width: 31rem; break-inside: avoid } img { width: 100% }
.scroll { overflow-x: auto; margin-bottom: 1rem; break-inside: avoid }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e5e5e5; vertical-align: top }
td:first-child, th:first-child { text-align: left; padding-left: 0 }
details { border-top: 1px solid #ddd; padding: .6rem 0 } .plots + details { margin-top: 2rem }
summary { font-size: 1.05rem; font-weight: 600; color: #1c1c1c; cursor: pointer; break-after: avoid }
#technical { color: #333; font-size: .92rem }
@media (max-width: 30rem) {
  body { margin: 1rem auto; padding: 0 .7rem } table { font-size: .85rem } td, th { padding: .2rem .35rem }
  .wide { width: 100% } .wide thead { display: none } .wide tr { display: block; margin-bottom: .8rem }
  .wide td { display: flex; justify-content: space-between; gap: 1rem; padding: .1rem 0 }
  .wide td:first-child { font-weight: 600 }
  .wide td + td::before { content: attr(data-name); color: #555; text-align: left }
}
@media print {
  body { font-size: 10.5pt; margin: 0; max-width: none } .plots { grid-template-columns: 1fr 1fr }
  .scroll { overflow: visible } #technical { break-before: page }
  #technical table { font-size: 8.5pt } a { display: none }
  details::details-content { content-visibility: visible; display: block } summary { list-style: none }
}
"""


def document(title: str, body: str) -> str:
    title = escape(title)
    return f"{_HEAD}<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1>{body}</body></html>\n"


def write_document(path: Any, page: str) -> None:
    write_atomically(path, page.encode("utf-8", "replace"))


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraphs(lines: Iterable[str | None], aside: bool = False) -> str:
    start = '<p class="aside">' if aside else "<p>"
    return "".join(f"{start}{escape(line)}</p>" for line in lines if line)


def table(cells: pd.DataFrame, index: bool = False) -> str:
    return f'<div class="scroll">{cells.rename_axis(None).to_html(escape=True, border=0, index=index)}</div>'


def wide_table(cells: pd.DataFrame) -> str:
    """A table whose rows, on a narrow screen, each become a list under the words of their first cell."""
    names = [escape(str(name)) for name in cells.columns]
    head = "".join(f"<th>{name}</th>" for name in names)
    rows = (
        "".join(f'<td data-name="{name}">{escape(cell)}</td>' for name, cell in zip(names, row, strict=True))
        for row in cells.to_numpy()
    )
    body = "".join(f"<tr>{row}</tr>" for row in rows)
    return f'<div class="scroll"><table class="wide"><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def folded(title: str, content: str) -> str:
    """A part that opens on a click, and in print. Without content it is left out."""
    return f"<details><summary>{escape(title)}</summary>{content}</details>" if content else ""


def warning_box(lines: Iterable[str]) -> str:
    text = paragraphs(lines)
    return f'<div class="warnings"><strong>Warnings</strong>{text}</div>' if text else ""


def figures(drawings: Iterable[tuple[str, Callable[[Any], Any]]], small: bool = False) -> str:
    """A grid of figures. Each drawing has a caption, and draws on the axes that it is given."""
    from matplotlib.figure import Figure

    parts = []
    for caption, draw in drawings:
        figure = Figure((3.6, 2.4) if small else (5.0, 3.5), layout="constrained")
        image = io.BytesIO()
        draw(figure.subplots())
        figure.savefig(image, format="png", dpi=110 if small else 160, metadata={"Software": None})
        source = base64.b64encode(image.getvalue()).decode()
        caption = escape(caption)
        picture = f'<img alt="{caption}" src="data:image/png;base64,{source}">'
        parts.append(f"<figure>{picture}<figcaption>{caption}</figcaption></figure>")
    return f'<div class="plots{" small" * small}">{"".join(parts)}</div>'


def download(name: str, text: str, label: str) -> str:
    content = base64.b64encode(text.encode("utf-8-sig", "replace")).decode()
    return f'<p><a download="{name}" href="data:text/csv;base64,{content}">{escape(label)}</a></p>'
