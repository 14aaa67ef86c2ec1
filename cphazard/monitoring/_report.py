"""What a run of a monitor says: a table, sentences, charts and a page."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..report._time_axis import TimeAxis
from ..report._words import number, percent
from ..report.page import _html as html
from ..report.plots._periods import draw_change, draw_rates
from ..report.plots._style import COLOURS, DATA, literal
from ..report.text._summary import paragraph
from ._observed import EPOCH
from ._storage import Stored

_MOST_TOLD = 20  # groups
_MOST_CHARTS = 100
_YOUNG = 8  # periods, before which only a very large change can show
_CHANGES = {"rise": "a rise", "fall": "a fall", "both": "a change"}


class Run(NamedTuple):
    stored: Stored
    column: str
    is_new: np.ndarray  # for each group: whether this run raised its alarm
    new_periods: int
    refused: dict[str, str]
    notes: tuple[str, ...]

    @property
    def axis(self) -> TimeAxis:
        history = self.stored.history
        reading = self.stored.reading
        return TimeAxis(reading.unit, EPOCH if reading.is_dated else None, history.stop[-1] - history.start[0])


def ranked(run: Run) -> pd.DataFrame:
    """The table of an ``Update``, with times as numbers."""
    history = run.stored.history
    state, margin = run.stored.worked
    has_alarm = state.alarm_period >= 0
    columns = {"alarm": has_alarm, "new": run.is_new, "raised": history.start[state.alarm_period]}
    for name, values in state.estimate._asdict().items():
        columns[name.replace("onset", "since")] = history.start[values] if "onset" in name else values
    table = pd.DataFrame(columns, pd.Index(history.labels, dtype=object, name=run.column))
    table.loc[~has_alarm, "raised":] = np.nan
    table = table.assign(margin=margin[:, -1], periods=np.sum(history.exposure > 0, axis=1))
    return table.sort_values(["alarm", "new", "margin"], ascending=False, kind="stable")


def finding(run: Run, table: pd.DataFrame) -> list[str]:
    axis = run.axis
    alarms = table[table["alarm"]]
    until = axis.when(run.stored.history.stop[-1])
    is_grouped = run.stored.reading.is_grouped
    if alarms.empty:
        among = f" in any of {len(table):,} groups by {run.column}" * is_grouped
        lines = [f"No alarm of {_CHANGES[run.stored.stated['direction']]}{among}, up to {until}."]
        if table["periods"].max() < _YOUNG:
            lines.append("There are few periods so far. The rate is learnt from them, so a change could hardly show.")
        return lines
    if not is_grouped:
        return [f"ALARM: {_alarm(run, next(alarms.itertuples()))}"]
    lead = f"ALARM in {len(alarms):,} of {len(table):,} groups by {run.column}, up to {until}"
    lead += f"; {alarms['new'].sum():,} new."
    told = [f"{row.Index}{' (new)' * row.new}: {_alarm(run, row)}" for row in alarms.head(_MOST_TOLD).itertuples()]
    return [lead, *told, *[f"And {len(alarms) - _MOST_TOLD:,} more."] * (len(alarms) > _MOST_TOLD)]


def _alarm(run: Run, row: Any) -> str:
    axis = run.axis
    what = "failures, against those that the fit expects," if run.stored.reading.is_against_fit else "the rate"
    interval = axis.interval(row.since_q025, row.since_q975)
    sunk = " The evidence has since sunk below the limit." * bool(row.margin <= 0)
    return (
        f"{what} {'rose' if row.ratio > 1 else 'fell'} to {number(row.ratio, 2)} times the earlier level"
        f" ({number(row.ratio_q025, 2)} to {number(row.ratio_q975, 2)}), from {axis.when(row.since)}{interval}."
        f" The alarm came with the period from {axis.when(row.raised)}.{sunk}"
    )


def notes(run: Run, table: pd.DataFrame) -> list[str]:
    stated = run.stored.stated
    anywhere = " in any group" * run.stored.reading.is_grouped
    if stated["mean_time"] is None:
        promise = f"a false alarm{anywhere} has a chance of at most {percent(stated['false_alarm'])}"
        promise += f" in {stated['horizon']:g} periods"
    else:
        promise = f"a false alarm{anywhere} takes at least {stated['mean_time']:g} periods on average"
    lines = [
        f"Periods: {run.stored.history.start.size:,}, of which {run.new_periods:,} new. With no change, {promise}."
    ]
    if table["alarm"].any():
        lines.append(
            "In brackets are approximate 95% intervals. A ratio at a fresh alarm tends to overstate the change. An"
            " alarm stays until you clear it with `restart`."
        )
    left_out = [f"Not read: {label}. {reason}" for label, reason in run.refused.items()]
    return [*lines, *left_out[:_MOST_TOLD], *run.notes]


def as_text(run: Run, table: pd.DataFrame, warnings: tuple[str, ...]) -> str:
    parts = [finding(run, table), [f"Warning: {message}" for message in warnings], notes(run, table)]
    return "\n\n".join(paragraph(lines) for lines in parts if lines)


def draw_counts(run: Run, table: pd.DataFrame, label: str, ax: Any) -> None:
    history = run.stored.history
    series = history.of_group(history.labels.index(label))
    draw_rates(ax, series, run.axis, "Observed over expected" if run.stored.reading.is_against_fit else None)
    row = table.loc[label]
    if row["alarm"]:
        began = max((time for own, time in run.stored.restarts if own == label), default=-np.inf)
        draw_change(ax, series.where(series.stop > began), run.axis, row["since"], row["since_q025"], row["since_q975"])
    if run.stored.reading.is_grouped:
        ax.set_title(literal(label))


def draw_evidence(run: Run, label: str, ax: Any) -> None:
    history = run.stored.history
    group = history.labels.index(label)
    is_watched = history.exposure[group] > 0
    margin = run.stored.worked.margin[group, is_watched]
    middle = run.axis.drawn((history.start + history.stop)[is_watched] / 2)
    ax.plot(middle[1:], margin[1:], color=DATA)
    ax.axhline(0, color=COLOURS[1])
    ax.set_yscale("symlog", linthresh=10)
    ax.set_ylim(-15, max(margin.max(initial=0) * 1.3, 5))
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylabel("Log evidence, less its limit")
    run.axis.mark(ax)


def as_page(
    run: Run, table: pd.DataFrame, warnings: tuple[str, ...], title: str, csv: str, reword: Callable[[str], str]
) -> str:
    body = [
        f'<div class="finding">{html.paragraphs(finding(run, table))}</div>',
        html.warning_box(tuple(map(reword, warnings))),
        html.paragraphs(map(reword, notes(run, table)), aside=True),
        html.download("monitor.csv", csv, "The table, as CSV"),
    ]
    for label, row in table.head(int(np.clip(table["alarm"].sum(), 1, _MOST_CHARTS))).iterrows():
        drawings = [
            ("Each period, and after an alarm the mean on each side.", partial(draw_counts, run, table, label)),
            ("An alarm comes when the evidence crosses the line.", partial(draw_evidence, run, label)),
        ]
        if run.stored.reading.is_grouped:
            body.append(html.heading(str(label) if row["alarm"] else f"Nearest to an alarm: {label}"))
        body.append(html.figures(drawings))
    return html.document(title, "".join(body))
