"""A fit as a self-contained HTML page, and as a notebook display."""

import base64
import io
from html import escape
from typing import Any

import pandas as pd

from ..data._atomic import atomic_path
from ..inference._methods import CHAIN_METHODS
from ..results import _tables as tables
from ..results._checks import expected_events
from ..results._posterior import Posterior
from . import _text
from ._answers import Questions, burn_ins
from ._export import as_csv
from ._findings import finding_lines
from ._plots import kinds_for, plot
from ._priors import prior_lines
from ._words import Words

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
    "survival": "Fitted survival over the Kaplan-Meier estimate, or Turnbull's for interval data.",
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


def _warning_box(words: Words) -> str:
    return (
        f'<div class="warnings"><strong>Warnings</strong>{_paragraphs(words.warnings)}</div>' if words.warnings else ""
    )


def notebook_html(words: Words) -> str:
    facts = _paragraphs(_text.data_lines(words) + prior_lines(words))
    finding, table = _paragraphs(finding_lines(words, quick=True)), _table(_text.parameter_table(words.fit), True)
    return (
        f"<div>{finding}{table}{_warning_box(words)}<details><summary>Data and priors</summary>{facts}</details></div>"
    )


def _figures(words: Words, kinds: list[str]) -> str:
    from matplotlib.figure import Figure

    parts = []
    for kind in kinds:
        figure, image = Figure((5.6, 3.7), layout="constrained"), io.BytesIO()
        plot(words, kind, figure.subplots())
        figure.savefig(image, format="png", dpi=150, metadata={"Software": None})
        source, caption = base64.b64encode(image.getvalue()).decode(), escape(_CAPTIONS[kind])
        parts.append(
            f'<figure><img alt="{caption}"'
            f' src="data:image/png;base64,{source}"><figcaption>{caption}</figcaption></figure>'
        )
    return f'<div class="plots">{"".join(parts)}</div>'


def _convergence(fit: Posterior) -> str:
    if fit.method not in CHAIN_METHODS:
        return {
            "exact": (
                "The draws are independent and come from the exact posterior, so there is no convergence to check."
            ),
            "mle": "This is a maximum likelihood fit, so there are no chains to check.",
            "sis": f"The weighted paths are worth {fit.extras.get('importance_ess', 0):.0f} independent ones.",
        }[fit.method]
    table = fit.summary.dropna(subset="ess")
    if table.empty:
        return "The chains were checked on the hazard at five times; any doubt is among the warnings."
    return (
        f"The largest R-hat is {table['rhat'].max():.3f} (it should be below 1.01) and the smallest effective"
        f" size {table['ess'].min():.0f} (400 are advised)."
    )


def write_report(words: Words, path: Any, title: str | None) -> None:
    fit = words.fit
    kinds, t, lifetimes = kinds_for(fit), tables.table_times(fit), fit.lifetimes
    checks = [
        kind for kind in kinds if kind in ("cumulative", "ttt", "trace", "rank") and (lifetimes or kind != "cumulative")
    ]
    baseline = " (baseline, with every covariate at 0)" if fit.rows.covariate_names else ""
    sections = {
        "Plots": _figures(words, [kind for kind in kinds if kind not in checks]),
        "Parameters": _table(_text.parameter_table(fit), True),
    }
    for name, curve in (
        {"Hazard": tables.hazard, "Survival": tables.survival} if lifetimes else {"Event rate": tables.hazard}
    ).items():
        sections[name + baseline] = _table(_text.formatted(curve(fit, t).drop(columns="mcse", errors="ignore")))
    if lifetimes:
        sections["Burn-in" + baseline] = _paragraphs(
            "".join(f"Arm {arm}: " for arm in label.values()) + answer.message
            for label, answer in burn_ins(words, Questions(burn_in=0.05))
        )
    explanation = (
        "Observed and expected events. A residual beyond about 2 either way is a stretch that the model misses."
    )
    sections["Checks"] = (
        _paragraphs([_convergence(fit), explanation])
        + _table(_text.formatted(expected_events(fit)))
        + _figures(words, checks)
    )
    if priors := prior_lines(words):
        sections["Priors"] = _paragraphs(priors)
    versions = ", ".join(f"{name} {version}" for name, version in fit.settings["versions"].items())
    table = base64.b64encode(as_csv(fit, None).encode("utf-8-sig")).decode()
    link = f'<p><a download="fit.csv" href="data:text/csv;base64,{table}">Download the tables as CSV</a></p>'
    sections["Data, seed and versions"] = _paragraphs([*_text.data_lines(words), f"Versions: {versions}."]) + link
    heading = escape(title or ("When does the hazard change?" if lifetimes else "When does the event rate change?"))
    body = "".join(f"<h2>{escape(name)}</h2>{content}" for name, content in sections.items())
    finding = f'<div class="finding">{_paragraphs(finding_lines(words))}</div>{_warning_box(words)}'
    page = f"{_HEAD}<title>{heading}</title><style>{_STYLE}</style></head><body><h1>{heading}</h1>"
    page += f"{finding}{body}</body></html>\n"
    with atomic_path(path) as temporary:
        temporary.write_text(page, encoding="utf-8", errors="replace")
