"""A scan as sentences, a table, a page and JSON."""

from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd

from ..report._json import strict_json
from ..report._words import number, percent
from ..report.page import _html as html
from ..report.plots._periods import draw_change, draw_rates
from ..report.plots._style import literal
from ..report.text._summary import paragraph
from ._facts import Facts

_ROWS_IN_TEXT = 25
_RUNNERS_UP = 5
_MOST_PLOTS = 200
_NOISY = 0.1  # a dispersion that is worth a sentence
_CHANGES = {1: "rose", -1: "fell", 0: "changed"}


def finding(table: pd.DataFrame, facts: Facts) -> list[str]:
    flagged = table[table["flagged"]]
    scanned = f"{len(facts.scanned):,} group{'s' * (len(facts.scanned) > 1)} by {facts.column}"
    changed = f"{facts.noun} {_CHANGES[facts.sign]}"
    if flagged.empty:
        return [
            f"None of {scanned} is flagged as one whose {changed}, at a false discovery rate of {percent(facts.fdr)}.",
            "That does not show that none did: in a group with few events a change can hide.",
            *_common_date(facts),
        ]
    rises = int((flagged["ratio"] > 1).sum())
    lines = [
        f"Of {scanned}, {len(flagged):,} {'is' if len(flagged) == 1 else 'are'} flagged: the {facts.noun} rose in"
        f" {rises:,} and fell in {len(flagged) - rises:,}.",
        f"The expected number of false flags is {(1 - flagged['prob_change']).sum():.1f}, within the false discovery"
        f" rate of {percent(facts.fdr)}.",
        *_common_date(facts),
    ]
    if len(flagged) < len(facts.scanned):
        lines.append("Others may have changed too, by less than their events can show.")
    return lines


def _common_date(facts: Facts) -> list[str]:
    if facts.common_date is None:
        return []
    tau, groups = facts.common_date
    together = f"About {groups:,.0f} groups changed together, at {facts.axis.when(tau)}."
    if facts.are_lifetimes:
        return [f"{together} That age may matter to all of them, so fit them as one, with `strata`."]
    if tau == facts.series.start.max():
        return [f"{together} Only the last period follows, so check that it is complete."]
    return [f"{together} Look for one cause, such as a shared supplier or a change in how events are recorded."]


def notes(table: pd.DataFrame, facts: Facts) -> list[str]:
    lines = [
        "The time, the ratio and the excess hold if there is a change. In brackets are 95% intervals. The excess is the"
        f" events since the change, less those that the earlier {facts.noun} would have given. One step is looked for,"
        " and a steady drift also shows as one."
    ]
    if (dispersion := table["dispersion"].median()) > _NOISY:
        lines.append(f"A typical group's rate varies by {dispersion:.0%} between periods, and that is allowed for.")
    return [*lines, *facts.notes]


def _shown(table: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """The rows as text."""
    axis = facts.axis
    rows = [
        {
            facts.column: str(row.Index),
            "flag": "yes" if row.flagged else "no",
            "probability": percent(row.prob_change),
            "change at": axis.label(row.tau) + axis.interval(row.tau_q025, row.tau_q975),
            "ratio": f"{number(row.ratio)} ({number(row.ratio_q025)} to {number(row.ratio_q975)})",
            "excess": f"{row.excess:+,.0f}",
            "events": f"{row.events:,.0f}",
        }
        for row in table.itertuples()
    ]
    return pd.DataFrame(rows)


def _leading(table: pd.DataFrame) -> pd.DataFrame:
    """The flagged groups, and the next few."""
    return table.dropna(subset="tau").head(int(table["flagged"].sum()) + _RUNNERS_UP)


def _left_out(table: pd.DataFrame) -> list[str]:
    return [f"{label}: {note}" for label, note in table["note"].items() if note]


def as_text(table: pd.DataFrame, facts: Facts, warnings: bool) -> str:
    leading = _leading(table)
    parts = [paragraph(finding(table, facts))]
    if warnings and facts.warnings:
        parts.append(paragraph([f"Warning: {message}" for message in facts.warnings]))
    if not leading.empty:
        more = int(table["flagged"].sum()) - _ROWS_IN_TEXT
        rest = f"\n... and {more:,} more that are flagged; `export` writes all." if more > 0 else ""
        parts.append(_shown(leading.head(_ROWS_IN_TEXT), facts).to_string(index=False) + rest)
    if left_out := _left_out(table):
        lines = left_out[:_ROWS_IN_TEXT] + ["..."] * (len(left_out) > _ROWS_IN_TEXT)
        parts.append(f"Not scanned ({len(left_out):,}):\n{paragraph(lines, '  ')}")
    return "\n\n".join([*parts, paragraph(notes(table, facts))])


def draw_group(table: pd.DataFrame, facts: Facts, label: str, ax: Any) -> Any:
    row = table.loc[label]
    series = facts.series.where(facts.series.group == facts.scanned.index(label))
    draw_rates(ax, series, facts.axis)
    if pd.notna(row["tau"]):
        draw_change(ax, series, facts.axis, row["tau"], row["tau_q025"], row["tau_q975"])
    ax.set_title(literal(label))
    return ax


def as_page(table: pd.DataFrame, facts: Facts, title: str, csv: str, reword: Callable[[str], str]) -> str:
    flagged = table[table["flagged"]]
    drawings = [
        (
            f"{row.Index}: {number(row.ratio)} times the {facts.noun} from {facts.axis.when(row.tau)}, with probability"
            f" of a change {percent(row.prob_change)}.",
            partial(draw_group, table, facts, row.Index),
        )
        for row in flagged.head(_MOST_PLOTS).itertuples()
    ]
    key = f"Points are observed {facts.noun}s, lines their means on each side, and the band the interval of the change."
    cut_short = f"The first {_MOST_PLOTS} are drawn." if len(flagged) > _MOST_PLOTS else None
    body = [
        f'<div class="finding">{html.paragraphs(map(reword, finding(table, facts)))}</div>',
        html.warning_box(tuple(map(reword, facts.warnings))),
        html.heading("Ranking"),
        html.wide_table(_shown(_leading(table), facts)),
        html.download("scan.csv", csv, "The whole table, as CSV"),
        html.paragraphs(map(reword, notes(table, facts)), aside=True),
    ]
    if drawings:
        body += [html.heading("Flagged groups"), html.paragraphs([key, cut_short], aside=True)]
        body.append(html.figures(drawings, small=True))
    left_out = _left_out(table)
    body.append(html.folded(f"Not scanned ({len(left_out):,})", html.paragraphs(map(reword, left_out))))
    return html.document(title, "".join(body))


def as_dict(table: pd.DataFrame, facts: Facts) -> dict[str, Any]:
    rows = table.assign(date=table["tau"].map(facts.axis.label).replace("", None)) if "date" in table else table
    common = facts.common_date
    found = {
        "finding": finding(table, facts),
        "fdr": facts.fdr,
        "share_changed": facts.share_changed,
        "common_date": common and {**common._asdict(), "label": facts.axis.label(common.tau)},
        "groups": rows.to_dict("index"),
        "notes": list(facts.notes),
        "warnings": list(facts.warnings),
    }
    return dict(strict_json(found))
