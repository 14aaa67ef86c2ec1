"""A fit as a self-contained HTML page, as a notebook display, and as a CSV table."""

import base64
import io
from html import escape
from typing import Any

import numpy as np
import pandas as pd

from ..data._atomic import atomic_path
from ..data._lifetimes import Lifetimes
from ..inference._sample import CHAIN_METHODS
from . import _curves as curves
from . import _text

_HEAD = """<!DOCTYPE html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
"""
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff }
body { max-width: 62rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem; overflow-wrap: anywhere }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #ddd }
p, li { margin: .35rem 0; overflow-wrap: anywhere }
.finding { background: #eef4fa; padding: .7rem 1rem; font-size: 1.08rem }
.warnings { background: #fff4e0; border-left: 4px solid #d55e00; padding: .7rem 1rem; margin-top: 1rem }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr)); gap: 1rem }
figure { margin: 0; max-width: 31rem; break-inside: avoid } img { width: 100% }
figcaption { color: #555; font-size: .9rem }
.scroll { overflow-x: auto; margin-bottom: 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
td, th { padding: .2rem .7rem; text-align: right; border-bottom: 1px solid #e5e5e5 }
"""
_CAPTIONS = {
    "hazard": "The fitted hazard with its pointwise band, over the rate observed in each bin.",
    "survival": "Fitted survival over the Kaplan-Meier estimate.",
    "cumulative": "Cumulative events, fitted and observed. A change of slope is a change of rate.",
    "tau": "Where the change lies.",
    "changes": "How many changes there are, and how that depends on the scale of the rate prior.",
    "ttt": "Total time on test. The curve is flatter than the diagonal where the hazard is above its average.",
    "trace": "The draws of the slowest parameter. The chains should overlap.",
    "rank": "Ranks of the same draws. Chains that agree are level.",
}


def _paragraphs(lines: Any) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines)


def _table(table: pd.DataFrame, index: bool = False) -> str:
    return f'<div class="scroll">{table.rename_axis(None).to_html(escape=True, border=0, index=index)}</div>'


def _warning_box(fit: Any) -> str:
    return f'<div class="warnings"><strong>Warnings</strong>{_paragraphs(fit.warnings)}</div>' if fit.warnings else ""


def notebook_html(fit: Any) -> str:
    facts = _paragraphs(_text.data_lines(fit) + _text.prior_lines(fit))
    finding, table = _paragraphs(_text.finding_lines(fit, quick=True)), _table(_text.parameter_table(fit), True)
    return f"<div>{finding}{table}{_warning_box(fit)}<details><summary>Data and priors</summary>{facts}</details></div>"


def _figures(fit: Any, kinds: list[str]) -> str:
    from matplotlib.figure import Figure

    parts = []
    for kind in kinds:
        figure, image = Figure((5.6, 3.7), layout="constrained"), io.BytesIO()
        fit.plot(kind, figure.subplots())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        source, caption = base64.b64encode(image.getvalue()).decode(), escape(_CAPTIONS[kind])
        parts.append(
            f'<figure><img alt="{caption}"'
            f' src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
        )
    return f'<div class="plots">{"".join(parts)}</div>'


def _expected_events(fit: Any) -> pd.DataFrame:
    """Observed and expected events in stretches of time that hold about equal numbers of them."""
    rows = fit._compact
    events = rows.weight * rows.event
    cuts = rows.time[np.searchsorted(np.cumsum(events), events.sum() * np.arange(1, 6) / 6)]
    edges = np.unique([0.0, *cuts, curves.follow_up(rows)])
    draws = {name: values[:: max(1, len(values) // 100)] for name, values in fit._flat.items()}
    if "estimate" in fit._stats:
        draws = {name: values[None] for name, values in fit._stats["estimate"].items()}
    expected = np.diff(fit._evaluate(curves.expected_events, draws, None, rows, edges).mean(axis=0))
    observed = np.bincount(np.maximum(np.searchsorted(edges, rows.time) - 1, 0), events, edges.size - 1)
    with np.errstate(all="ignore"):
        return pd.DataFrame(
            {
                "from": edges[:-1],
                "to": edges[1:],
                "observed": observed,
                "expected": expected,
                "residual": (observed - expected) / np.sqrt(expected),
            }
        )


def _convergence(fit: Any) -> str:
    if fit.method not in CHAIN_METHODS:
        return {
            "exact": (
                "The draws are independent and come from the exact posterior, so there is no convergence to check."
            ),
            "mle": "This is a maximum likelihood fit, so there are no chains to check.",
            "sis": f"The weighted paths are worth {fit.extras.get('importance_ess', 0):.0f} independent ones.",
        }[fit.method]
    table = fit.summary().dropna(subset="ess")
    if table.empty:
        return "The chains were checked on the hazard at five times; any doubt is among the warnings."
    return (
        f"The largest R-hat is {table['rhat'].max():.3f} (it should be below 1.01) and the smallest effective"
        f" size {table['ess'].min():.0f} (400 are advised)."
    )


def write_report(fit: Any, path: Any, title: str | None) -> None:
    from ._plots import kinds_for

    kinds, t, lifetimes = kinds_for(fit), _text.table_times(fit), isinstance(fit.data, Lifetimes)
    checks = [
        kind for kind in kinds if kind in ("cumulative", "ttt", "trace", "rank") and (lifetimes or kind != "cumulative")
    ]
    baseline = " (baseline, with every covariate at 0)" if fit._rows.covariate_names else ""
    sections = {
        "Plots": _figures(fit, [kind for kind in kinds if kind not in checks]),
        "Parameters": _table(_text.parameter_table(fit), True),
    }
    for name, curve in (
        {"Hazard": fit.hazard, "Survival": fit.survival} if lifetimes else {"Event rate": fit.hazard}
    ).items():
        sections[name + baseline] = _table(_text.formatted(curve(t).drop(columns="mcse", errors="ignore")))
    if lifetimes:
        arms = [label.get("group") for label, _ in fit._inputs(None, None)]
        sections["Burn-in" + baseline] = _paragraphs(
            (f"Arm {arm}: " if arm else "") + fit.burn_in(group=arm).message for arm in arms
        )
    explanation = (
        "Observed and expected events. A residual beyond about 2 either way is a stretch that the model misses."
    )
    sections["Checks"] = (
        _paragraphs([_convergence(fit), explanation])
        + _table(_text.formatted(_expected_events(fit)))
        + _figures(fit, checks)
    )
    if priors := _text.prior_lines(fit):
        sections["Priors"] = _paragraphs(priors)
    versions = ", ".join(f"{name} {version}" for name, version in fit.settings["versions"].items())
    table = base64.b64encode(_csv(fit, None).encode("utf-8-sig")).decode()
    link = f'<p><a download="fit.csv" href="data:text/csv;base64,{table}">Download the tables as CSV</a></p>'
    sections["Data, seed and versions"] = _paragraphs([*_text.data_lines(fit), f"Versions: {versions}."]) + link
    heading = escape(title or ("When does the hazard change?" if lifetimes else "When does the event rate change?"))
    body = "".join(f"<h2>{escape(name)}</h2>{content}" for name, content in sections.items())
    finding = f'<div class="finding">{_paragraphs(_text.finding_lines(fit))}</div>{_warning_box(fit)}'
    page = f"{_HEAD}<title>{heading}</title><style>{_STYLE}</style></head><body><h1>{heading}</h1>"
    page += f"{finding}{body}</body></html>\n"
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")


def _csv(fit: Any, at: Any) -> str:
    t = _text.table_times(fit) if at is None else at
    parts = [fit.summary().rename_axis("quantity").reset_index(), fit.hazard(t).assign(quantity="hazard")]
    parts += [fit.survival(t).assign(quantity="survival")] if isinstance(fit.data, Lifetimes) else []
    table = pd.concat(parts, ignore_index=True)
    table = table[sorted(table.columns, key=lambda name: name not in ("quantity", "group", "t"))]
    # A spreadsheet would run a cell that starts like a formula; a leading apostrophe keeps it text.
    return table.map(lambda v: f"'{v}" if isinstance(v, str) and v.lstrip()[:1] in tuple("=+-@") else v).to_csv(
        index=False, lineterminator="\n"
    )


def write_table(fit: Any, path: Any, at: Any) -> None:
    text = _csv(fit, at)
    with atomic_path(path) as temporary:
        temporary.write_text(text, encoding="utf-8-sig", errors="replace")
