"""The reliability engineer's plots: failures on cohort by age, and Weibull paper."""

from typing import Any

import numpy as np

from ...data._periods import recorded
from ...data.field._clocks import CALENDAR, COHORT
from ...results._known_risks import as_seen
from ...results._reference import strata
from ...results.answers import _tables as tables
from ...results.answers._observed import Observed, observed
from ...results.clocks._changes import changes, picture, place_on
from ...results.evidence._average import SURE_CHANGE
from .._answers import side_by_side
from .._words import Words
from ..text._clocks import cohort_phrase
from ._style import DATA, colour_of, literal, time_label

_FURTHEST_RATIO = 4.0
_PRIOR_EVENTS = 2.0  # added to both counts, so that a cell with few events stays pale
_MOST_POINTS = 400
_SHARES = np.array([1e-6, 1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.02, 0.05, 0.1, 0.2, 0.4, 0.632, 0.9, 0.99, 0.999])


def cohorts(words: Words, ax: Any) -> None:
    """Draw observed over expected events. A cohort's change is upright, one with age level, and a date's slanting."""
    from matplotlib import colors, dates

    fit = words.fit
    found = picture(fit)
    ratio = (found.observed + _PRIOR_EVENTS) / (found.expected + _PRIOR_EVENTS)
    edges = [place_on(fit, COHORT, edge) for edge in found.cohort_edges]
    scale = colors.LogNorm(1 / _FURTHEST_RATIO, _FURTHEST_RATIO)
    mesh = ax.pcolormesh(edges, found.age_edges, np.where(found.expected > 0, ratio, np.nan), cmap="RdBu_r", norm=scale)
    bar = ax.figure.colorbar(mesh, ax=ax, label="Observed over expected at one rate")
    bar.set_ticks([0.25, 0.5, 1, 2, 4], labels=["1/4", "1/2", "1", "2", "4"])
    bar.minorticks_off()

    style = {"color": "black", "linestyle": "--", "linewidth": 1.0}
    for change in (change for change in changes(fit) if change.probability >= SURE_CHANGE):
        for cut in change.cut_quantiles(0.5):
            if change.clock == COHORT:
                ax.axvline(place_on(fit, COHORT, cut), **style)
            elif fit.data.cohort is None:  # type: ignore[union-attr]
                ax.plot([edges[0], place_on(fit, CALENDAR, cut)], [cut - found.cohort_edges[0], 0.0], **style)
    if not isinstance(edges[0], float):
        ax.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=3, maxticks=7))
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
    cohort = literal(cohort_phrase(words).removeprefix("with ").capitalize())
    ax.set(xlabel=cohort, ylabel=time_label(fit, "Age"), ylim=found.age_edges[[0, -1]], facecolor="#e6e6e6")


def weibull(words: Words, ax: Any, covariates: Any = None) -> None:
    """Draw the share failed on Weibull paper, on which a Weibull is straight and its shape is the slope."""
    from matplotlib import ticker

    fit = words.fit
    fit.need_lifetimes("A Weibull plot")
    rows = as_seen(fit)
    groups = strata(fit, rows) if covariates is None else [("all rows", rows)]
    points = [_plotting_positions(observed(own), recorded(rows)) for _, own in groups]
    times = np.concatenate([*(t for t, _ in points), fit.times[[len(fit.times) // 4, -1]]])
    t = np.geomspace(times.min() / 1.3, times.max(), 100)

    shown, names = side_by_side(words, covariates)
    table = tables.cumulative_hazard(fit, t, shown, level=fit.level)
    key = "group" if "group" in table else "row" if "row" in table else None
    for index, (value, part) in enumerate(table.groupby(key, sort=False) if key else [("", table)]):
        name = f"Fit, arm {value}" if key == "group" else f"Fit, {names[index]}" if key else f"Fit and {words.band}"
        ax.fill_between(t, *(part[limit] for limit in fit.limits), color=colour_of(index), alpha=0.2, linewidth=0)
        ax.plot(t, part[fit.centre], color=colour_of(index), linewidth=2, label=literal(name))
    for index, ((name, _), (at, mass)) in enumerate(zip(groups, points, strict=True)):
        colour = colour_of(index) if len(groups) > 1 else DATA
        ax.plot(
            at, mass, "o", color=colour, markersize=3, alpha=0.7, label="Observed" + (name and f", {literal(name)}")
        )

    masses = np.concatenate([*(mass for _, mass in points), table.groupby("t")[fit.centre].max().to_numpy()[-1:]])
    low, high = masses.min() / 2, masses.max() * 2
    ax.set(xscale="log", yscale="log", xlabel=time_label(fit), ylabel="Share failed (%)", xlim=t[[0, -1]] * [1, 1.1])
    ax.set_yticks(-np.log1p(-_SHARES), [f"{100 * share:g}" for share in _SHARES])
    ax.set_yticks([], minor=True)
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if t[-1] < 300 * t[0] else (1,)))
    ax.xaxis.set(major_formatter=ticker.StrMethodFormatter("{x:g}"), minor_formatter=ticker.NullFormatter())
    ax.set(ylim=(low, high))
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.legend(frameon=False, fontsize="small")


def _plotting_positions(data: Observed, on_intervals: bool) -> tuple[np.ndarray, np.ndarray]:
    """Times, and minus the log of the survival at each. An exact time stands at the middle of its step."""
    survival = data.survival if on_intervals else (data.survival + np.append(1.0, data.survival[:-1])) / 2
    shown = np.flatnonzero((data.table.jumps > 1e-6) & (data.table.knots > 0) & (survival > 1e-9) & (survival < 1))
    if shown.size > _MOST_POINTS:  # the early ones lie furthest apart
        shown = shown[np.unique(np.geomspace(1, shown.size, _MOST_POINTS).round().astype(int)) - 1]
    return np.asarray(data.table.knots)[shown], -np.log(survival[shown])
