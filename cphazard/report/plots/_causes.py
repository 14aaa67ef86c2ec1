"""Plots with a colour for each cause."""

import textwrap
from typing import Any

import numpy as np

from ...results._known_risks import as_seen
from ...results._reference import arm_weights
from ...results.answers import _tables as tables
from ...results.answers._incidence import aalen_johansen, incidence as incidence_table
from ...results.answers._observed import observed
from .._answers import cases, side_by_side
from .._words import Words
from ._style import DATA, colour_of, literal, time_label

_LINES = ("-", "--", ":", "-.")


def incidence(words: Words, ax: Any, covariates: Any = None) -> None:
    """The risk of each cause, over Aalen and Johansen's estimate. Each arm or row has a style of line."""
    fit = words.fit
    rows, names = side_by_side(words, covariates)
    table = incidence_table(fit, None, None, rows, level=fit.level)
    weights = [weight for _, weight in arm_weights(fit, fit.rows)] if covariates is None else []
    for number, (cause, of_cause) in enumerate(table.groupby("cause", sort=False)):
        key = "group" if "group" in table else "row" if "row" in table else "cause"
        for index, (value, part) in enumerate(of_cause.groupby(key, sort=False)):
            whose = {"group": f", arm {value}", "row": f", {names[index] if names else ''}", "cause": ""}[key]
            style = {"color": colour_of(number), "linestyle": _LINES[index % len(_LINES)]}
            ax.fill_between(
                part["t"], *(part[end] for end in fit.limits), color=colour_of(number), alpha=0.15, linewidth=0
            )
            ax.plot(part["t"], part["mean"], linewidth=2, label=textwrap.fill(literal(f"{cause}{whose}"), 48), **style)
        for weight in [] if fit.speed_places else weights or [fit.rows.weight]:
            seen = aalen_johansen(fit.causes.get(str(cause), fit), weight, fit.times)
            ax.plot(fit.times, seen, drawstyle="steps-post", color=DATA, linewidth=0.7)
    if not fit.speed_places:
        ax.plot([], [], color=DATA, linewidth=0.7, label="Aalen-Johansen")
    ax.set(xlabel=time_label(fit), ylabel="Cumulative incidence", xlim=(0, fit.times[-1]), ylim=(0, None))
    ax.legend(frameon=False, fontsize="small")


def hazard_of_each_cause(words: Words, ax: Any, covariates: Any) -> None:
    """The hazard of each cause, over its crude rates."""
    top = 0.0
    rows, names = cases(words, covariates)
    for number, (cause, fit) in enumerate(words.fit.causes.items()):
        table = tables.hazard(fit, words.fit.times, rows, level=fit.level)
        key = "group" if "group" in table else "row" if len(names) > 1 else None
        for index, (value, part) in enumerate(table.groupby(key, sort=False) if key else [("", table)]):
            whose = f", arm {value}" if key == "group" else f", {names[index]}" if key else ""
            style = {"color": colour_of(number), "linestyle": _LINES[index % len(_LINES)]}
            ax.fill_between(
                part["t"], *(part[end] for end in fit.limits), color=colour_of(number), alpha=0.2, linewidth=0
            )
            ax.plot(part["t"], part["mean"], linewidth=2, label=literal(f"{cause}{whose}"), **style)
        edges, rate = observed(as_seen(fit)).binned_rates()
        ax.stairs(rate, edges, baseline=None, color=colour_of(number), linewidth=0.7, alpha=0.8)
        top = max(top, table[fit.limits[1]].quantile(0.93) * 1.3, np.nanmax(rate) * 1.1)
    ax.plot([], [], color=DATA, linewidth=0.7, label="Observed")
    ax.set(xlabel=time_label(words.fit), ylabel="Hazard" + literal(words.per_unit), xlim=(0, words.fit.times[-1]))
    ax.set(ylim=(0, top if np.isfinite(top) and top > 0 else None))
    ax.legend(frameon=False, fontsize="small")
